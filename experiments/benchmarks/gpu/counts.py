"""What one generation asks of a GPU, from its compiled program."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax

from srjax.experiments.benchmarks.gpu.cards import CARDS, offline_gpu
from srjax.experiments.benchmarks.gpu.hlo import CompiledProgram, Operation
from srjax.experiments.benchmarks.gpu.trips import count_trips, labelled
from srjax.experiments.benchmarks.gpu.workload import RUNS, calibration_step, first_call
from srjax.expressions.host import on_one
from srjax.expressions.kernels import compiler_options
from srjax.search.algorithm import stacked
from srjax.search.runtime.lanes import tile_function

_USABLE = 0.75 / 2  # JAX may take three quarters of a card's memory, and a search plans with half of that


def count(name: str, card: str, samples: int, precision: str, with_kernels: bool) -> dict[str, Any]:
    """Means over the generations of the first call that a fit makes."""
    if name == "calibration":
        return _of_calibration(card, samples, with_kernels)
    memory = int(_USABLE * (CARDS[card].gigabytes << 30))
    runner, arguments = first_call(name, samples=samples, precision=precision, memory=memory)
    with jax.enable_x64(runner.x64):
        function = labelled(tile_function(runner.algorithm, runner.abreast), arguments)
        compiled = _compiled(function, arguments, card)
        program = CompiledProgram(compiled.as_text())
        unknown = program.unpredictable()
        if len(unknown) == 1:  # only the loop of the generations, so nothing has to run
            groups = -(-runner.size * getattr(runner.algorithm, "members", 1) // runner.abreast)  # type: ignore[operator]
            trips = Counter({(min(unknown), 0): groups * int(arguments[-1])})
        else:
            trips = count_trips(function, arguments, unknown)
    inside, outside, _ = program.per_generation(trips)
    return _counts(
        compiled, inside, outside, getattr(runner.algorithm, "members", 1), runner.abreast or 1, with_kernels
    )


def _of_calibration(card: str, samples: int, with_kernels: bool) -> dict[str, Any]:
    """Its step takes the place of a generation, and its starts that of the members."""
    call = calibration_step(samples)
    arguments, starts = stacked([call.arguments] * RUNS), len(call.arguments[0])
    with jax.enable_x64(True):
        function = labelled(jax.vmap(getattr(call.program, call.method)), arguments)
        compiled = _compiled(function, arguments, card)
        program = CompiledProgram(compiled.as_text())
        trips = (
            count_trips(function, arguments, unknown) if (unknown := program.unpredictable()) else Counter()
        )
    return _counts(
        compiled, *program.per_generation(trips, is_one=True)[:2], starts, RUNS * starts, with_kernels
    )


def _compiled(function: Any, arguments: Sequence[Any], card: str) -> Any:
    place = on_one(offline_gpu(card))
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), arguments)
    return jax.jit(function).lower(*shapes).compile(compiler_options("cuda"))


def _counts(
    compiled: Any,
    inside: list[Operation],
    outside: list[Operation],
    members: int,
    abreast: int,
    with_kernels: bool,
) -> dict[str, Any]:
    def totals(operations: Sequence[Operation]) -> dict[str, float]:
        written = sum(each.times * each.bytes for each in operations)
        return {
            "launches": round(sum(each.times * each.launches for each in operations), 1),
            "host_waits": round(sum(each.times * each.host_waits for each in operations), 2),
            "megabytes_per_model": round(written / 1e6 / abreast, 3),
        }

    return {
        **totals(inside),
        "outside_generation": totals(outside),
        "members": members,
        "models_abreast": abreast,
        "scratch_megabytes": round(compiled.memory_analysis().temp_size_in_bytes / 1e6),
        "atomic_sums": atomic_sums(compiled.as_text()),
        **({"kernels": [each._asdict() for each in inside]} if with_kernels else {}),
    }


def atomic_sums(text: str) -> int:
    """Scatters that add floats to places which may coincide, in an order that varies."""
    scatters = [each for each in re.findall(r"= f\d+\[.* scatter\(.*", text) if "unique_indices" not in each]
    names = (re.findall(r"to_apply=%?([\w.-]+)", each)[0] for each in scatters)
    bodies = (re.findall(rf"^%?{re.escape(name)} .*?^\}}", text, re.M | re.S)[0] for name in names)
    return sum(" add(" in body for body in bodies)


def described(name: str, counts: dict[str, Any]) -> str:
    lines = [
        f"{name}: {counts['members']} member(s) a run, {counts['models_abreast']} models side by side",
        f"{'':28}{'launches':>10}{'host waits':>12}{'MB a model':>12}",
    ]
    for label, row in (
        ("in a generation", counts),
        ("outside, per generation", counts["outside_generation"]),
    ):
        lines.append(f"  {label:26}{row['launches']:10}{row['host_waits']:12}{row['megabytes_per_model']:12}")
    lines.append(f"  scratch memory: {counts['scratch_megabytes']} MB; atomic sums: {counts['atomic_sums']}")
    if "kernels" in counts:
        lines.append(f"\n{'trips':>8}{'launches':>9}{'waits':>6}{'MB a trip':>11}  kernel, result, source")
        lines += [
            f"{each['times']:8.2f}{each['launches']:9}{each['host_waits']:6}{each['bytes'] / 1e6:11.3f}"
            f"  {each['name']}  {each['shape'][:60]}  {each['source']}"
            for each in counts["kernels"]
        ]
    return "\n".join(lines) + "\n"
