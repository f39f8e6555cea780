"""The command `python -m srjax.experiments`."""

import argparse
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from srjax.cli.cache import use_compile_cache

_EXAMPLES = """examples:
  python -m srjax.experiments c1 --runs 3 --samples 100 --out trial
  python -m srjax.experiments all --data symbolic-regression --out results
  python -m srjax.experiments c2 --methods sngp mggp baselines --runs 10 --noise 0 --out results

Each finished cell is saved. After a kill, the same command resumes."""


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    _check(parser, options)
    try:
        _run(options)
    except (ValueError, ImportError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted. Finished cells are saved, and the same command resumes.", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m srjax.experiments",
        description="Run the experiments of Derner et al. (2020), and write the results beside the paper's.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("experiments", nargs="+", metavar="EXPERIMENT", help="a, b1, b2, c1, c2, c3 or all")
    add("--out", required=True, metavar="DIR", help="the folder for the results")
    add(
        "--data",
        metavar="DIR",
        help="a clone of github.com/erik-derner/symbolic-regression (default: simulate)",
    )
    add(
        "--methods",
        "--algorithm",
        nargs="+",
        default=["exchange"],
        metavar="NAME",
        help="exchange (the default), sngp, mggp, dnn-a, dnn-b, llr, lm-net, linear, baselines or all",
    )
    add("--runs", type=int, default=30, metavar="N", help="seeds for each cell (default: 30)")
    add("--seed", type=int, default=0, metavar="N", help="decides those seeds (default: 0)")
    add("--generations", type=int, metavar="N", help="of each search (default: the algorithm's own)")
    add("--no-swing-up", action="store_true", help="leave out the closed-loop part of c3")
    add("--list", action="store_true", help="print the chosen cells, and run nothing")
    add("--quiet", action="store_true", help="show no progress")
    add = parser.add_argument_group("picking cells (default: all of them)").add_argument
    add("--variables", nargs="+", metavar="NAME", help="such as alpha_dot")
    add("--features", nargs="+", type=int, metavar="N", help="numbers of features")
    add("--samples", nargs="+", type=int, metavar="N", help="numbers of training rows")
    add("--noise", nargs="+", type=float, metavar="LEVEL", help="noise levels; only c2 has any but 0")
    add = parser.add_argument_group("several hosts (start the same command on each)").add_argument
    add("--coordinator", metavar="HOST:PORT", help="where the others reach process 0")
    add("--processes", type=int, metavar="N", help="how many there are")
    add("--process-id", type=int, metavar="I", help="which this one is, from 0")
    add("--bind", metavar="ADDRESS:PORT", help="where process 0 listens (default: as --coordinator)")
    return parser


def _check(parser: argparse.ArgumentParser, options: argparse.Namespace) -> None:
    for name in ("runs", "generations", "processes"):
        if getattr(options, name) is not None and getattr(options, name) < 1:
            parser.error(f"--{name} must be at least 1")
    cluster = (options.coordinator, options.processes, options.process_id)
    if any(value is not None for value in (*cluster, options.bind)):
        if None in cluster:
            parser.error("several hosts need all of --coordinator, --processes and --process-id")
        if not 0 <= options.process_id < options.processes:
            parser.error(f"--process-id must be from 0 to {options.processes - 1}")
        if not options.coordinator.rpartition(":")[2].isdigit() or ":" not in options.coordinator:
            parser.error("--coordinator must be HOST:PORT, such as node1:29500")


def _run(options: argparse.Namespace) -> None:
    # JAX reads its cache settings on import, and must join a cluster before it computes anything.
    use_compile_cache()
    import jax

    if options.coordinator and not options.list:
        jax.distributed.initialize(
            options.coordinator,
            options.processes,
            options.process_id,
            coordinator_bind_address=options.bind or options.coordinator,
            cluster_detection_method="deactivate",
        )
    from srjax.experiments import datasets, paper, report
    from srjax.experiments.cells import jobs_of
    from srjax.experiments.records import Folder
    from srjax.experiments.runner import run_sweep

    cells = paper.select(
        options.experiments,
        options.methods,
        variable=options.variables,
        n_features=options.features,
        n_samples=options.samples,
        noise=options.noise,
    )
    if options.list:
        print(*cells, sep="\n")
        return
    folder = Folder(options.out)
    results = run_sweep(
        jobs_of(cells, paper.JOINT),
        lambda cell: datasets.load(cell.experiment, cell.variable, cell.n_samples, cell.noise, options.data),
        partial(paper.estimator, generations=options.generations),
        folder,
        options.runs,
        options.seed,
        {"data": "simulated" if options.data is None else "authors", "generations": options.generations},
        not options.quiet,
        report.render,
    )
    if results is not None:
        print(f"The results are in {folder.path}. Start with summary.md.")
    whole_c3 = set(paper.select(["c3"])) <= set(cells) and options.generations is None
    if whole_c3 and not options.no_swing_up:
        _swing_up(folder.path / "swing-up", options.seed, options.quiet)


def _swing_up(folder: Path, seed: int, quiet: bool) -> None:
    """The closed-loop part of C3, on a simulated rig. Its folder appears whole or not at all."""
    import jax

    from srjax.experiments import swing_up
    from srjax.search.runtime import hosts

    leads = jax.process_index() == 0
    if hosts.from_first(folder.exists()):
        return
    outcome = swing_up.run_experiment(
        seed, report=lambda text: leads and not quiet and print(text, file=sys.stderr)
    )
    if leads:
        with TemporaryDirectory(prefix=".", dir=folder.parent) as temporary:
            (draft := Path(temporary, folder.name)).mkdir()
            swing_up.save(outcome, draft)
            if not folder.exists():
                draft.rename(folder)
        print(f"The simulated swing-up is in {folder}.")
