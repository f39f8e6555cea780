"""What a GPU needs of each algorithm, checked without one."""

import functools
import re
import warnings
from collections import defaultdict

import jax
import jax.export
import numpy as np
import pytest

from srjax import NARX, ODE, FitWarning, StateSpace, SymbolicRegressor
from srjax.experiments.benchmarks.gpu.workload import first_call
from srjax.expressions.host import host
from srjax.search.exchange import search
from srjax.search.exchange.effort import WITH_VIEWS
from srjax.search.runtime import lanes
from srjax.search.runtime.devices import Hardware

pytestmark = pytest.mark.usefixtures("compiled_quickly")

ALGORITHMS = [
    pytest.param("exchange", marks=pytest.mark.slow),
    "sngp",
    pytest.param("mggp", marks=pytest.mark.slow),
]
X = np.random.default_rng(0).uniform(-2, 2, (100, 3))
y = np.tanh(X @ np.random.default_rng(1).normal(size=(3, 5))).sum(1)  # too long to find, so that seeds differ
TILE_FUNCTION = functools.cache(lanes.tile_function)  # the same function is traced once

AS_A_GPU = Hardware((host(),), batched=True)


def fit(algorithm, **others):
    """The default search goes past its first epoch, where scouts are written back and places change."""
    with_views = {
        "operators": ("+", "*", "/", "exp"),
        "max_features": 4,
        "max_depth": 5,
        "population_size": 64,
    }
    settings = (
        {**with_views, "generations": WITH_VIEWS.epoch + 2, "n_members": 8}
        if algorithm == "exchange"
        else {"generations": 6}
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "_LEVELS", (5, 5))  # the batched program repeats its code for every level
        return SymbolicRegressor(
            algorithm, **settings, **others, n_runs=3, random_state=0, verbose=False
        ).fit(X, y)


def host_calls(module):
    targets = re.findall(r"custom_call @([\w.]+)", module)
    on_host = [target for target in targets if re.search("callback|lapack|python", target)]
    return on_host + re.findall(r"stablehlo\.(?:send|recv|infeed|outfeed)\b", module)


@pytest.fixture(scope="module")
def as_on_accelerator():
    """Fits with the accelerator's schedule under a transfer guard, and keeps what the fit compiled."""
    fits, compile_tile = {}, lanes._shared_program

    def fitted(algorithm):
        if algorithm not in fits:
            compiled = []
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(
                    lanes, "_shared_program", lambda *tile: compiled.append(tile) or compile_tile(*tile)
                )
                patch.setattr(lanes, "tile_function", TILE_FUNCTION)
                # The context manager would guard this thread alone, and the search runs in others.
                before = jax.config.jax_transfer_guard
                jax.config.update("jax_transfer_guard", "disallow")
                try:
                    with pytest.raises(jax.errors.JaxRuntimeError, match="Disallowed host-to-device"):
                        jax.numpy.sin(np.ones(3))
                    fits[algorithm] = fit(algorithm, device=AS_A_GPU), compiled
                finally:
                    jax.config.update("jax_transfer_guard", before or "allow")
        return fits[algorithm]

    return fitted


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_batched_search_runs_under_a_transfer_guard(as_on_accelerator, algorithm):
    estimator, _ = as_on_accelerator(algorithm)
    assert len({str(run) for run in estimator.runs_}) > 1
    assert estimator.score(X, y) > 0.3


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_generation_loop_lowers_for_cuda_and_never_calls_the_host(as_on_accelerator, algorithm):
    _, [(plan, abreast, _, structure, leaves)] = as_on_accelerator(algorithm)
    assert abreast
    with jax.enable_x64(True):
        shapes = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*leaf) for leaf in leaves])
        exported = jax.export.export(jax.jit(TILE_FUNCTION(plan, abreast)), platforms=["cuda"])(*shapes)
    module = exported.mlir_module()
    assert exported.platforms == ("cuda",)
    assert {result.shape[0] for result in exported.out_avals} == {3}
    assert "stablehlo.while" in module
    assert not exported.ordered_effects and not exported.unordered_effects
    assert host_calls(module) == []


@pytest.mark.slow
def test_the_search_on_trajectories_lowers_for_cuda_and_never_calls_the_host():
    """It has every step of the default search's generation too."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "_LEVELS", (3, 3))
        runner, arguments = first_call("state-space")
    with jax.enable_x64(True):
        program = jax.jit(TILE_FUNCTION(runner.algorithm, runner.abreast))
        exported = jax.export.export(program, platforms=["cuda"])(*arguments)
    assert "stablehlo.while" in exported.mlir_module() and host_calls(exported.mlir_module()) == []


def bilinear(samples):
    u, x = np.random.default_rng(0).uniform(-2, 2, samples), [0.0]
    for each in u[:-1]:
        x.append(0.8 * x[-1] + 0.3 * each + 0.1 * each * x[-1])
    return x + 0.02 * np.random.default_rng(1).normal(size=samples), u


def small(**settings):
    return SymbolicRegressor(operators=("+", "*"), n_runs=2, random_state=0, verbose=False, **settings)


def assert_is_the_law(model, tolerance):
    np.testing.assert_allclose(
        model.model_.predict([[1, 0], [0, 1], [1, 1]]).ravel(), [0.8, 0.3, 1.2], atol=tolerance
    )
    assert model.model_.size <= 13


def lanes_of(problems, seeds):
    """A seed searches in each basis of the hidden states."""
    return [(seed, each.trajectory.signals.tobytes()) for each, seed in zip(problems, seeds, strict=True)]


@pytest.fixture
def first_scores(monkeypatch):
    """Those of each seed's archive after one epoch on trajectories, by the models that ran side by side.

    The starts of that search are often right already, so the equations alone would hide a broken one.
    """
    monkeypatch.setattr(search, "_LEVELS", (3, 3))
    scores, advance = {}, lanes.TileRunner.__call__

    def recorded(runner, states, problems, seeds, first, last):
        states = advance(runner, states, problems, seeds, first, last)
        if problems[0].trajectory is not None and first == 0:
            for lane, state in zip(lanes_of(problems, seeds), states, strict=True):
                scores.setdefault(runner.abreast, {}).setdefault(lane, state.archive.scores)
        return states

    monkeypatch.setattr(lanes.TileRunner, "__call__", recorded)
    return scores


def assert_agree(first_scores):
    on_cpu = first_scores.pop(None)
    assert on_cpu.keys() == {seed for each in first_scores.values() for seed in each}
    for seed, scores in (pair for each in first_scores.values() for pair in each.items()):
        np.testing.assert_allclose(scores, on_cpu[seed], atol=0.05)


def test_a_dynamic_fit_on_the_accelerators_programs_gives_the_cpus_equations(first_scores):
    """There is room for two of a run's three members at a time."""
    fitted, expected = (
        StateSpace(small(max_depth=3, n_members=3, device=each)).fit(*bilinear(200))
        for each in (Hardware((host(),), batched=True, memory=6 * 10**6), "cpu")
    )
    assert first_scores.keys() == {2, None}
    assert_agree(first_scores)
    for ours, theirs in zip(fitted.runs_, expected.runs_, strict=True):
        np.testing.assert_allclose(ours.model_.predict(X[:, :2]), theirs.model_.predict(X[:, :2]), atol=1e-4)
    assert_is_the_law(fitted, 0.01)


@pytest.fixture
def in_step(first_scores, monkeypatch):
    """The CPU goes on from the accelerator's states. Rounding would else give later searches other starts."""
    reached, advance = defaultdict(list), lanes.TileRunner.__call__

    def followed(runner, states, problems, seeds, first, last):
        states = list(advance(runner, states, problems, seeds, first, last))
        for k, seed in enumerate(lanes_of(problems, seeds) if problems[0].trajectory is not None else ()):
            if runner.abreast is not None:
                reached[seed, first].append(states[k])
            else:
                states[k] = reached[seed, first].pop(0)
        return states

    monkeypatch.setattr(lanes.TileRunner, "__call__", followed)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lags", "continuous", "hidden", "template"])
def test_each_kind_of_system_is_searched_as_on_the_cpu(first_scores, in_step, kind):
    y, u = bilinear(200)
    y[[50, 51, 120]] = np.nan
    for device in (AS_A_GPU, "cpu"):
        search = small(max_depth=3, n_members=2, generations=20, device=device)
        if kind == "template":
            search.set_params(template="a*y + ?", parameters={"a": 0.5})
        models = {
            "lags": NARX(3, 2, search),
            "continuous": ODE(search),
            "hidden": StateSpace(search, hidden=1),
        }
        names = {} if kind == "lags" else {"state_names": ["y"]}
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            models.get(kind, StateSpace(search)).fit(
                y, u, **names, **({"t": 0.1} if kind == "continuous" else {})
            )
    assert_agree(first_scores)


@pytest.mark.slow
def test_an_accelerator_searches_all_of_a_long_recording_in_float32(monkeypatch):
    monkeypatch.setattr(search, "_LEVELS", (3, 3))
    seen, advance = [], lanes.TileRunner.__call__
    monkeypatch.setattr(lanes.TileRunner, "__call__", lambda *call: seen.append(call[2][0]) or advance(*call))
    settings = {"max_depth": 3, "n_members": 1, "precision": "float32", "device": AS_A_GPU}
    fitted = NARX(1, 1, small(**settings).set_params(n_runs=1)).fit(*bilinear(43_000))
    assert seen[-1].trajectory.values > 32_000 and seen[-1].trajectory.signals.dtype == np.float32
    assert_is_the_law(fitted, 0.002)


def test_a_host_callback_would_be_noticed():
    def calls_back(x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    assert host_calls(jax.jit(calls_back).lower(np.ones(3, np.float32)).as_text())


@pytest.mark.slow
def test_the_batched_schedule_finds_what_the_sequential_one_finds(as_on_accelerator):
    batched, _ = as_on_accelerator("exchange")
    for ours, theirs in zip(batched.runs_, fit("exchange").runs_, strict=True):
        np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-6)
