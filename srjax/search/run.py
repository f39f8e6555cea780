"""A whole search: from a table and the user's choices to the findings of every run on every output."""

import hashlib
import json
import os
import pkgutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

import jax
import numpy as np

import srjax.search
from srjax.expressions.operators import BASIC_OPERATORS, resolve_operators
from srjax.expressions.prefix import Operators
from srjax.fitting.blas import single_threaded_blas
from srjax.fitting.space import SearchSpace
from srjax.model.model import Model
from srjax.search.algorithm import Algorithm, Finding, Request
from srjax.search.runtime import hosts
from srjax.search.runtime.checkpoint import Checkpoint
from srjax.search.runtime.driver import Lane, generations_left, run_lanes


@dataclass(frozen=True)
class Outcome:
    findings: list[list[list[Finding]]]  # by output, then by run
    interrupted: bool


def planner(name: Any) -> Callable[[Request], Algorithm]:
    """An algorithm is a module of this package that has a function `plan`."""
    modules = [module.name for module in pkgutil.iter_modules(srjax.search.__path__)]

    def plan_of(module: str) -> Any:
        return getattr(import_module(f"srjax.search.{module}"), "plan", None)

    if isinstance(name, str) and name in modules and plan_of(name):
        return plan_of(name)
    raise ValueError(f"Unknown algorithm {name!r}. Choose from {', '.join(filter(plan_of, modules))}.")


def operators_for(algorithm: str, choices: Any) -> Operators:
    """An algorithm's module says in `AUTO_OPERATORS` what "auto" stands for, if not for the basic ones."""
    module = import_module(f"srjax.search.{algorithm}")
    return resolve_operators(choices, getattr(module, "AUTO_OPERATORS", BASIC_OPERATORS))


def search(
    algorithm: Algorithm,
    space: SearchSpace,
    devices: Sequence[Any],
    *,
    runs: int,
    seed: int,
    start: Model | None,
    max_time: float | None,
    verbose: bool,
    checkpoint: str | os.PathLike[str] | None,
    identity: Callable[[], dict[str, Any]],
    while_compiling: Callable[[], None],
) -> Outcome:
    """`identity` describes the fit, for telling whether a checkpoint or another process has the same one."""
    if jax.process_count() > 1:
        seed = hosts.agree(hashlib.sha256(json.dumps(identity()).encode()).digest(), seed)
    outputs = len(space.priors)
    problems = [space.problem(output) for output in range(outputs)]
    lanes = []
    for run, output in np.ndindex(runs, outputs):
        problem = problems[output]
        lane_seed = int(np.random.SeedSequence([seed, run, output]).generate_state(1)[0])
        features = space.terms_of(start.equations[output]) if start else None
        state = algorithm.start(problem, lane_seed, features)
        if not (problem.allowed.any() and problem.target.any()):
            state = state._replace(status=state.status._replace(finished=np.True_))
        lanes.append(Lane(problem, lane_seed, state))

    save = None
    if checkpoint is not None:
        suffix = f".{jax.process_index()}" if jax.process_count() > 1 else ""
        file = Checkpoint(os.fspath(checkpoint) + suffix, identity())
        file.restore(algorithm, lanes)
        if generations_left(algorithm, lanes):  # a finished search can be read from anywhere
            file.require_writable()
        save = partial(file.save, lanes)
    verbose = verbose and jax.process_index() == 0
    with single_threaded_blas():
        interrupted = run_lanes(
            algorithm,
            hosts.own_share(lanes),
            devices,
            max_time=max_time,
            verbose=verbose,
            save=save,
            while_compiling=while_compiling,
        )
    interrupted = hosts.gather(lanes, interrupted)
    findings = [
        [algorithm.findings(lane.state) for lane in lanes[output::outputs]] for output in range(outputs)
    ]
    return Outcome(findings, interrupted)
