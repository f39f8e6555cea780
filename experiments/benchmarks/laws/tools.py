"""How each tool is fitted to a law's rows: this srjax, a released one in its own interpreter, and Operon."""

import ast
import json
import re
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from srjax.experiments.benchmarks.laws import formulas, worker
from srjax.experiments.benchmarks.laws.collection import Rows
from srjax.experiments.benchmarks.laws.verdict import Predict
from srjax.experiments.benchmarks.reference_tasks import OPERON_EVALUATIONS, fit_operon

TOOLS = ("srjax", "operon", "release")
_OPERON_SYMBOLS = "add,sub,mul,div,pow,sqrt,square,exp,log,sin,cos,tanh,abs,fmin,fmax"
_OPERON_DECIMALS = 54  # it prints in fixed point, and the least float32 is 1e-45


class Fit(NamedTuple):
    predict: Predict  # valid until the tool's next fit
    size: int
    equation: str
    seconds: float


Tool = Callable[[Rows, list[str], int], Fit]  # from the rows, the names of their columns, and a seed


@contextmanager
def open_tool(name: str, release_python: str) -> Iterator[Tool]:
    if name == "operon":
        yield operon
    elif name == "srjax":
        local = worker.Worker()
        yield lambda rows, names, seed: Fit(local.predict, **local.fit(*rows, names, seed))
    else:
        with _released(release_python) as tool:
            yield tool


def operon(rows: Rows, names: list[str], seed: int, evaluations: int = OPERON_EVALUATIONS) -> Fit:
    """Its model is counted as a law is, so the weights on the variables of a product are one constant."""
    fit = fit_operon(*rows, _OPERON_SYMBOLS, seed, evaluations)
    text = fit.estimator.get_model_string(fit.tree, _OPERON_DECIMALS, names)
    formula = formulas.parse(re.sub(r"\d+\.\d+", lambda number: f"{float(number[0]):.9g}", text))
    equation = "y = " + ast.unparse(formula).replace(" ** ", "^")
    return Fit(fit.predict, formulas.count_nodes(formula), equation, fit.seconds)


@contextmanager
def _released(python: str) -> Iterator[Tool]:
    # -I keeps this checkout off the other interpreter's path.
    command = [python, "-I", worker.__file__]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def ask(*request: Any) -> Any:
            assert process.stdin and process.stdout
            try:
                print(json.dumps(request, default=np.ndarray.tolist), file=process.stdin, flush=True)
                return json.loads(process.stdout.readline())
            except (BrokenPipeError, json.JSONDecodeError) as error:
                raise SystemExit(
                    f"{python} gave no answer. Name a Python that has srjax, or see its error above."
                ) from error

        yield lambda rows, names, seed: Fit(lambda X: ask("predict", X), **ask("fit", *rows, names, seed))
