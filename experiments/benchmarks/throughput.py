"""The default search's hot loops, against the plain interpreter and against the device's own limits.

    python -m srjax.experiments.benchmarks.throughput [--precision float32]

It runs on JAX's default device, which it names. Times are the best of several calls, without compilation.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from srjax.expressions.grammar import Grammar
from srjax.expressions.interpreter import ByLevel, Interpreter, Sequential, Workspace
from srjax.expressions.kernels import compiler_options
from srjax.expressions.operators import resolve_operators
from srjax.expressions.population import repeat
from srjax.expressions.prefix import ONE, PADDING, Operators, Prefix, arities, leaf_code, pick, shape_of
from srjax.fitting.least_squares import product

OPERATOR_SETS = (("+", "-", "*", "sin"), ("+", "-", "*", "sin", "cos", "tanh", "sign"))
_NODES, _VARIABLES, _LEVELS = 32, 3, 6  # the default depth allows that many nested operators
_WIDTHS = (1, 2, 4, 8, 8, 8)
_STACK = _NODES // 2 + 1


class Throughput(NamedTuple):
    """Rates in real nodes times rows a second."""

    srjax: float
    plain: float
    with_slopes: float  # a forward and a reverse sweep, as in each step of tuning

    @property
    def ratio(self) -> float:
        return self.srjax / self.plain


def random_population(count: int, operators: Operators, seed: int = 0) -> Prefix:
    """Trees of up to 25 nodes, padded to 32. A fifth of the leaves are constants."""
    rng = np.random.default_rng(seed)

    def grown(size: int, levels: int) -> list[int]:
        fitting = [k for k, operator in enumerate(operators) if levels and operator.arity < size]
        if not fitting:
            return [ONE if rng.random() < 0.2 else leaf_code(int(rng.integers(_VARIABLES)) + 1)]
        k = fitting[rng.integers(len(fitting))]
        if operators[k].arity == 1:
            return [k + 1, *grown(size - 1, levels - 1)]
        left = int(rng.integers(1, size - 1))
        return [k + 1, *grown(left, levels - 1), *grown(size - 1 - left, levels - 1)]

    code = np.full((count, _NODES), PADDING, np.int32)
    for row in code:
        tree = grown(int(rng.integers(1, 26)), _LEVELS)
        row[: len(tree)] = tree
    scale = np.where(code == ONE, rng.uniform(-2, 2, code.shape), 1)
    fields: list[Any] = [code, scale, np.zeros(code.shape), np.ones(code.shape)]
    return Prefix(*fields)


def interpreted(trees: Prefix, columns: jax.Array, interpreter: Interpreter, slopes: bool) -> jax.Array:
    """Each tree's values by the default search's interpreter, or else its slope by its last leaf."""

    def evaluate(workspace: Workspace, tree: Prefix) -> tuple[Workspace, jax.Array]:
        schedule = interpreter.schedule(tree.code, shape_of(tree.code, interpreter.operators), len(columns))
        workspace = (interpreter.sweep if slopes else interpreter.forward)(tree, schedule, workspace)
        if slopes:
            last = jnp.count_nonzero(tree.code) - 1
            return workspace, pick(workspace.adjoints, pick(schedule.adjoint_row, last))
        return workspace, pick(workspace.values, schedule.value_row[0]) * tree.scale[0]

    blank = interpreter.workspace(columns, _NODES)
    if interpreter.batched:
        return jax.vmap(lambda tree: evaluate(blank, tree)[1])(trees)
    return lax.scan(evaluate, blank, trees)[1]


def plain_interpreter(trees: Prefix, columns: jax.Array, operators: Operators) -> jax.Array:
    """The baseline: `vmap` over a `scan` with a `switch` and a stack, and the true functions."""

    def step(carry: tuple[jax.Array, jax.Array], node: Prefix) -> tuple[tuple[jax.Array, jax.Array], None]:
        stack, top = carry
        operands = stack[top], stack[top - 1]
        branches = [lambda: columns[jnp.maximum(leaf_code(node.code), 0)]]
        branches += [partial(operator.function, *operands[: operator.arity]) for operator in operators]
        value = lax.switch(node.code, branches) * node.scale + node.shift
        top += 1 - arities(node.code, operators)
        # Padding comes first, and what it writes to slot 0 is never read.
        top = jnp.where(node.code == PADDING, 0, top)
        return (stack.at[top].set(value), top), None

    def evaluate(tree: Prefix) -> jax.Array:
        stack = jnp.zeros((_STACK, columns.shape[1]), columns.dtype)
        return lax.scan(step, (stack, jnp.int32(0)), tree, reverse=True)[0][0][1]

    return jax.vmap(evaluate)(trees)


def _timed(function: Callable[..., Any], *arguments: Any, tuned: bool = True) -> tuple[float, np.ndarray]:
    """The best time of at least three calls and half a second, and the result."""
    device = jax.local_devices()[0]
    arguments = jax.device_put(arguments, device)
    compiled = jax.jit(function).lower(*arguments).compile(compiler_options(device.platform) if tuned else {})
    times: list[float] = []
    while len(times) < 3 or sum(times) < 0.5:
        started = time.perf_counter()
        result = jax.block_until_ready(compiled(*arguments))
        times.append(time.perf_counter() - started)
    return min(times), np.asarray(result)


def evaluation_throughput(
    rows: int, operators: Sequence[str] = OPERATOR_SETS[0], precision: str = "float64", trees: int = 2000
) -> Throughput:
    """Both evaluators, from prefix arrays to values, on the same random trees. Their results must agree."""
    table = Grammar.of(resolve_operators(operators)).operators
    code, *constants = random_population(trees, table)
    population = Prefix(code, *jax.tree.map(lambda each: np.asarray(each, precision), constants))
    columns = np.random.default_rng(1).uniform(-2, 2, (_VARIABLES + 1, rows)).astype(precision)
    columns[0] = 1
    batched = jax.default_backend() != "cpu"
    interpreter = ByLevel(table, False, _WIDTHS) if batched else Sequential(table, False)
    with jax.enable_x64(precision == "float64"):
        (seconds, values), (sweep_seconds, _) = (
            _timed(partial(interpreted, interpreter=interpreter, slopes=slopes), population, columns)
            for slopes in (False, True)
        )
        plain = partial(plain_interpreter, operators=table)
        plain_seconds, expected = _timed(plain, population, columns, tuned=False)
    # Rounding decides the sign of a difference that should be zero, so a few values may differ.
    if (agreeing := np.isclose(values, expected, rtol=1e-3, atol=1e-3).mean()) < 0.99:
        raise RuntimeError(f"The two evaluators agree on only {agreeing:.1%} of the values.")
    work = np.count_nonzero(population.code) * rows
    return Throughput(work / seconds, work / plain_seconds, work / sweep_seconds)


def elementwise_rate(operators: Sequence[str], precision: str = "float64") -> float:
    """Values a second of the bare operators in equal shares, on vectors that stay in the device's cache.

    It is scaled to the evaluator's unit, in which leaves count as nodes though they cost nothing.
    """
    table, passes = Grammar.of(resolve_operators(operators)).operators, 500
    length = 2**20 if jax.default_backend() != "cpu" else 2**11
    inputs = np.random.default_rng(0).uniform(-2, 2, (3, length)).astype(precision)

    def seconds(operator: Any) -> float:
        # The result goes to a vector of its own: a kernel that works in place is not vectorised.
        def passed(inputs: jax.Array) -> jax.Array:
            def once(count: jax.Array, _: jax.Array) -> jax.Array:
                return operator.in_search(*(pick(inputs, count & 1), inputs[2])[: operator.arity])

            return repeat(passes, once, inputs[0])

        return min(_timed(passed, inputs, tuned=each)[0] for each in (True, False)) / (passes * length)

    code = random_population(2000, table).code
    with jax.enable_x64(precision == "float64"):
        total = sum(seconds(operator) * np.sum(code == k + 1) for k, operator in enumerate(table))
    return float(np.count_nonzero(code) / total)


def product_rate(left: int, inner: int, right: int, precision: str = "float64") -> float:
    """Floating-point operations a second in a (left x inner) by (inner x right) product, inside a loop."""
    operations = 2 * left * inner * right
    passes = max(1, 2**30 // operations)
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(left, inner)).astype(precision), rng.normal(size=(inner, right)).astype(precision)

    def products(a: jax.Array, b: jax.Array) -> jax.Array:
        # Each product feeds one number of the next, or the compiler would compute only one.
        return repeat(passes, lambda _, b: b.at[0, 0].set(jnp.tanh(product(a, b).max())), b)

    with jax.enable_x64(precision == "float64"):
        return operations * passes / _timed(products, a, b)[0]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--precision", choices=("float64", "float32"), default="float64")
    precision = parser.parse_args(arguments).precision
    device = jax.local_devices()[0]
    schedule = "batched" if device.platform != "cpu" else "sequential"
    print(f"{device.device_kind} ({device}), JAX {jax.__version__}, {precision}, {schedule} schedule\n")
    print("2,000 trees, in G nodes x rows / s")
    headings = "".join(f"{each:>8}" for each in ("srjax", "plain", "ratio", "limit"))
    print(f"{'operators':26}{'rows':>6}{headings}{'of limit':>10}{'with slopes':>13}")
    for operators in OPERATOR_SETS:
        limit = elementwise_rate(operators, precision)
        for rows in (100, 1000):
            rates = evaluation_throughput(rows, operators, precision)
            print(
                f"{' '.join(operators):26}{rows:6}{rates.srjax / 1e9:8.2f}{rates.plain / 1e9:8.3f}"
                f"{rates.ratio:8.1f}{limit / 1e9:8.2f}{rates.srjax / limit:10.0%}"
                f"{rates.with_slopes / 1e9:13.2f}",
                flush=True,
            )
    scoring = product_rate(160, 1024, 32, precision)
    best = max(scoring, *(product_rate(size, size, size, precision) for size in (512, 1024, 2048)))
    print(f"\nScoring product, (160 x 1024) by (1024 x 32): {scoring / 1e9:.0f} GFLOP/s")
    print(f"Best matrix product: {best / 1e9:.0f} GFLOP/s, of which scoring reaches {scoring / best:.0%}")


if __name__ == "__main__":
    main()
