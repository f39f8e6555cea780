"""srjax on a GPU, with 30 seeds.

    python -m srjax.experiments.benchmarks.gpu --measure    real fits, checked and timed beside the CPU
    python -m srjax.experiments.benchmarks.gpu              what a generation asks of a card
    python -m srjax.experiments.benchmarks.gpu --compile    how long a dynamic fit compiles for one

Only the first needs a GPU. The others use XLA's compiler alone, and their counts are not a speed.
"""

import argparse
import json
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from srjax.examples import PENDULUM
from srjax.experiments.benchmarks.gpu import counts, measure
from srjax.experiments.benchmarks.gpu.cards import CARDS, offline_gpu
from srjax.experiments.benchmarks.gpu.fits import KINDS
from srjax.experiments.benchmarks.gpu.workload import RUNS, SAMPLES, SYSTEMS

_COUNTED = ("exchange", "sngp", "mggp", *SYSTEMS, "calibration")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        f"python -m {__package__}", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--measure", action="store_true", help="run, check and time real fits")
    mode.add_argument("--compile", action="store_true", help="time the compilation of the README's example")
    parser.add_argument("--json", action="store_true", help="print one JSON object")

    add = parser.add_argument_group("with --measure").add_argument
    add("--fit", choices=[*KINDS, "measured"], action="append", help="default: all")
    add("--data", help="the paper's data, for its measured pendulum")
    add("--runs", type=int, default=RUNS)
    add("--minutes", type=float, default=7.5, help="after which it stops (default: 7.5)")
    add("--on-cpu", action="store_true", help="run the accelerator's programs on the CPU, which is slow")
    add("--once", action="store_true", help="do not repeat each fit once it is compiled")

    add = parser.add_argument_group("without a GPU").add_argument
    add("--card", choices=CARDS, default="A100")
    add("--precision", choices=("float64", "float32"), default="float64")
    add("--algorithm", choices=_COUNTED, action="append", help="what to count (default: all)")
    add("--samples", type=int, choices=[2**k for k in range(8, 16)], default=SAMPLES, help="of the recording")
    add("--kernels", action="store_true", help="list every kernel of a generation")
    add("--release-python", help="with --compile: an interpreter that has the release to compare with")
    return parser


def _measure(parser: argparse.ArgumentParser, options: argparse.Namespace) -> None:
    kinds = options.fit or [*KINDS, *["measured"] * bool(options.data)]
    if "measured" in kinds and not options.data:
        parser.error("The measured pendulum needs --data, the folder of the paper's data.")
    if not options.on_cpu and jax.default_backend() != "gpu":
        parser.error("JAX finds no GPU. Install srjax with its 'cuda' extra, or add --on-cpu.")
    settings, results = (options.runs, options.on_cpu, options.once, options.data), {}
    for kind, result in measure.measured(kinds, 60 * options.minutes, *settings):
        results[kind] = result
        if not options.json:
            print(measure.described(kind, result, options.runs), flush=True)
    if options.json:
        print(json.dumps(results, indent=2))
    if unsound := [kind for kind, result in results.items() if not measure.is_sound(result)]:
        parser.exit(1, f"Wrong, or not finished: {', '.join(unsound)}.\n")


def _compile(options: argparse.Namespace) -> None:
    tools = {"srjax": sys.executable} | (
        {"release": options.release_python} if options.release_python else {}
    )
    arguments = Path(__file__).with_name("compiling.py"), PENDULUM, options.card, options.precision
    results = {
        tool: json.loads(
            subprocess.run([python, "-P", *arguments], stdout=subprocess.PIPE, check=True).stdout
        )
        for tool, python in tools.items()
    }
    if options.json:
        print(json.dumps(results, indent=2))
        return
    print("| Tool | Program | For | CPU seconds to trace | To compile |\n" + "|---" * 5 + "|")
    for tool, rows in results.items():
        total = {key: sum(each[key] for each in rows) for key in ("trace", "compile")}
        for row in (*rows, {"name": "All", "for": "", **total}):
            print(f"| {tool} | {row['name']} | {row['for']} | {row['trace']:.1f} | {row['compile']:.1f} |")


def _count(options: argparse.Namespace) -> None:
    results = {}
    for name in options.algorithm or _COUNTED:
        results[name] = counts.count(name, options.card, options.samples, options.precision, options.kernels)
        if not options.json:
            print(counts.described(name, results[name]), flush=True)
    print(json.dumps(results, indent=2) if options.json else "These are counts, and not a speed.")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.measure:
        _measure(parser, options)
        return
    jax.config.update("jax_platforms", "cpu")  # or the CUDA plugin would look for a real GPU
    try:
        offline_gpu(options.card)
    except ModuleNotFoundError as error:
        parser.exit(1, f"{error}\n")
    (_compile if options.compile else _count)(options)


if __name__ == "__main__":
    main()
