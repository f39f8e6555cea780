"""The shapes in the types are true. As a script, this file traces every compiled program under a checker.

The checker has to be there before srjax is imported, and it slows every call, so it has its own process.
"""

import subprocess
import sys

import pytest


@pytest.mark.slow
def test_the_compiled_programs_have_the_shapes_that_their_types_state():
    traced = subprocess.run([sys.executable, __file__], capture_output=True, text=True)
    assert traced.returncode == 0, traced.stderr[-4000:]
    searches = ["exchange", "sngp", "mggp", "ode", "hidden-state", "template", "template"]
    assert traced.stdout.split() == [*searches, "final", "noticed"]


def trace_everything():
    import jax
    import jaxtyping
    import numpy as np

    jax.config.update("jax_enable_x64", True)
    checker = "beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True))"  # an int is a float
    jaxtyping.install_import_hook(["srjax.expressions", "srjax.fitting", "srjax.search"], checker)
    from srjax.experiments.benchmarks.gpu.workload import calibration_step, first_call
    from srjax.expressions.grammar import Grammar
    from srjax.expressions.interpreter import Sequential
    from srjax.expressions.operators import resolve_operators
    from srjax.fitting.final.program import Encoded, RowTuner, SharedRows
    from srjax.fitting.least_squares import whitener
    from srjax.search.runtime.lanes import tile_function

    # The default search's schedules differ in their interpreter.
    for name, batched in (
        ("exchange", False),
        ("sngp", True),
        ("mggp", True),
        ("ode", False),
        ("hidden-state", True),
        ("template", False),
        ("template", True),
    ):
        runner, arguments = first_call(name, batched=batched)
        jax.eval_shape(tile_function(runner.algorithm, runner.abreast), *arguments)
        assert name in ("ode", "hidden-state", "template") or runner.algorithm.findings(
            jax.tree.map(lambda lanes: lanes[0], arguments[0])
        )
        print(name)

    grammar = Grammar.of(resolve_operators(["+", "*", "pow", "sin"]))
    program = RowTuner(grammar, Sequential(grammar.operators, True), parameters=10, tunes=True)
    model = Encoded(
        np.zeros(24, np.int32), np.ones((3, 24)), np.ones((3, 24), bool), np.array(True), np.ones(50)
    )
    rows = SharedRows(np.ones((7, 60)), np.ones(50), np.float64(50), np.ones(7, bool))
    jax.eval_shape(program.tuned, model, rows, np.int32(5))
    step = calibration_step()
    jax.eval_shape(step.program.swept, *step.arguments)
    print("final")

    try:
        whitener(jax.numpy.ones((2, 3)))
    except jaxtyping.TypeCheckError:
        print("noticed")


if __name__ == "__main__":
    trace_everything()
