"""What holds for both of the paper's algorithms."""

from functools import cache, partial

import jax
import numpy as np
import pytest

from srjax import SymbolicRegressor
from srjax.expressions.operators import resolve_operators
from srjax.expressions.tree import Variable, depth, evaluate_numpy, walk
from srjax.fitting.space import Prior, SearchSpace
from srjax.fitting.table import Table
from srjax.model.equation import Equation
from srjax.model.model import Model
from srjax.search.algorithm import Request, planned
from srjax.search.genetic.fitting import LinearFit, centred, findings_of, refit
from srjax.search.mggp.settings import MGGPSettings
from srjax.search.runtime import lanes
from srjax.search.runtime.devices import Hardware
from srjax.search.sngp.settings import SNGPSettings

COMMON = {"operators": ("+", "-", "*", "sin"), "max_features": 4, "max_depth": 4}
OWN = {
    "sngp": {
        "population_size": 120,
        "settings": SNGPSettings(transformed_variables=2, epoch_length=130, tuning_steps=20),
    },
    "mggp": {"population_size": 30, "settings": MGGPSettings(tournament_size=3)},
}
STRIDE = {"sngp": 70, "mggp": 2}  # cuts SNGP's blocks, trials and epochs at odd places
X = np.random.default_rng(0).uniform(-2, 2, (60, 3))
LAW = 2 * X[:, 0] * np.sin(X[:, 1]) - 0.5 * X[:, 2] + 1
OUT_OF_REACH = np.exp(X[:, 0] * X[:, 1] / 3) + np.abs(X[:, 2])
WEIGHTS = np.random.default_rng(1).uniform(0.2, 2, len(X))
TABLE = Table.of(X, np.column_stack([OUT_OF_REACH, LAW]), WEIGHTS)
SPACE = SearchSpace(TABLE, [Prior(frozenset(range(3)))] * 2, 4, 4, "float64")

both = pytest.mark.parametrize("name", list(OWN))


def estimator(name, **changes):
    return SymbolicRegressor(name, random_state=0, verbose=False, **(COMMON | OWN.get(name, {}) | changes))


@cache
def runner(name, count):
    """One lane with real branches, or `count` under vmap."""
    request = Request(
        resolve_operators(COMMON["operators"]),
        COMMON["max_features"],
        COMMON["max_depth"],
        generations=None,
        has_required_terms=False,
        has_warm_start=False,
        variables=3,
        columns=len(SPACE.columns),
        rows=SPACE.rows,
        batched=count > 1,
        **OWN[name],
    )
    algorithm, problem = planned(name, request), SPACE.problem(0)
    tiles = lanes.TileRunner(algorithm, count, problem, Hardware(tuple(jax.devices()[:1]), count > 1))
    tiles.compile(algorithm.start(problem, 0, None), problem, meanwhile=lambda: None)
    return tiles


def history(name, seeds, stops, output=0):
    """The lanes' states at each stop."""
    tiles, problem = runner(name, len(seeds)), SPACE.problem(output)
    states = [tiles.algorithm.start(problem, seed, None) for seed in seeds]
    for first, last in zip([0, *stops], stops, strict=False):
        states = tiles(states, [problem] * len(seeds), seeds, first, last)
        yield states


def numpy_error(values, target, weights):
    """Of weighted least squares with an intercept, as a share of the target's variance."""
    design, root = np.column_stack([np.ones(len(target)), *values]), np.sqrt(weights)
    design /= np.abs(design).max(0)
    residual = target - design @ np.linalg.lstsq(design * root[:, None], target * root, rcond=1e-9)[0]
    return np.sum(weights * residual**2) / np.sum(
        weights * (target - np.average(target, weights=weights)) ** 2
    )


def error_of(finding):
    return numpy_error(
        [evaluate_numpy(each, TABLE.X) for each in finding.features], TABLE.Y[:, 0], TABLE.weights
    )


def assert_same(state, other):
    for ours, theirs in zip(jax.tree.leaves(state), jax.tree.leaves(other), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("batched", [False, True])
def test_least_squares_equals_numpys_without_the_constant_invalid_and_duplicate_features(batched):
    problem, rng = SPACE.problem(0), np.random.default_rng(2)
    good = rng.normal(size=(5, 3, SPACE.rows)) * [[1e-6], [1], [1e9]] + [[0], [100], [0]]
    values = np.concatenate([good, np.ones((5, 4, SPACE.rows))], axis=1)
    values[:, 3], values[:, 4, 7], values[:, 5] = 3 * good[:, 1] - 2, np.nan, 1e200 * good[:, 1]

    def fit(values, gram, changed):
        vectors = jax.numpy.vstack(
            [centred(values, problem.root_weights), problem.target * problem.root_weights]
        )
        return refit(vectors, gram, changed, problem, batched)

    with jax.enable_x64(True):
        fit_all = jax.jit(jax.vmap(fit, (0, 0, None)))
        first = fit_all(values[::-1], np.zeros((5, 8, 8)), np.ones(7, bool))
        values[:, [1, 3]], good[:, 1] = values[::-1, [1, 3]], good[::-1, 1]
        second = fit_all(values, first.gram, np.isin(np.arange(7), [0, 2]))
    weights = problem.root_weights**2
    np.testing.assert_allclose(
        second.error, [numpy_error(each, problem.target, weights) for each in good], rtol=1e-6
    )
    assert (np.diagonal(second.gram, axis1=1, axis2=2)[:, 4:7] == 0).all()


def test_pruning_drops_the_least_useful_feature_first_and_predicts_the_error():
    target = X @ [3, 0.01, 1] + np.random.default_rng(3).normal(0, 0.1, len(X))
    vectors = np.vstack([X.T, np.zeros(len(X)), target])
    vectors -= vectors.mean(1, keepdims=True)
    error = partial(numpy_error, target=target, weights=np.ones(len(X)))
    findings = findings_of([*map(Variable, range(4))], LinearFit(vectors @ vectors.T, error(X.T)))
    columns = [[feature.column for feature in finding.features] for finding in findings]
    assert columns == [[0, 1, 2], [0, 2], [0]]
    np.testing.assert_allclose([each.score for each in findings], [error(X.T[kept]) for kept in columns])


@both
def test_the_best_error_never_rises_and_is_numpys(name):
    stops, algorithm = [STRIDE[name] * k for k in range(1, 13)], runner(name, 1).algorithm
    for seed in range(4):
        states = [state for (state,) in history(name, [seed], stops)]
        errors = [state.status.error for state in states]
        assert errors == sorted(errors, reverse=True) and errors[-1] < errors[0]
        for state in states:
            best = min(algorithm.findings(state), key=lambda finding: finding.score)
            assert state.status.error == pytest.approx(error_of(best), rel=1e-5)
            assert len(best.features) <= 4 and max(map(depth, best.features)) <= 3 + 4 * (name == "sngp")


@both
def test_a_run_does_not_depend_on_where_it_was_paused(name):
    stops = [STRIDE[name] * k for k in range(1, 7)]
    assert_same(list(history(name, [5], stops))[-1], next(history(name, [5], stops[-1:])))


@both
@pytest.mark.slow
def test_a_run_is_the_same_alone_as_in_a_batch_of_thirty(name):
    stops, algorithm = [2 * STRIDE[name], 4 * STRIDE[name]], runner(name, 1).algorithm
    together = list(history(name, range(30), stops))[-1]
    alone = [list(history(name, [seed], stops))[-1][0] for seed in range(30)]
    assert len({state.status.error for state in together}) > 20

    def same_model(ours, theirs):
        first, second = (algorithm.findings(state)[0] for state in (ours, theirs))
        return first.features == second.features and first.score == pytest.approx(second.score, rel=1e-5)

    # Rounding may tip a tie, and the run then goes another way.
    assert sum(map(same_model, together, alone)) >= 27


@both
@pytest.mark.slow
def test_a_finished_lane_stays_as_it_is_while_others_go_on(name):
    tiles, problem, stop = runner(name, 30), SPACE.problem(0), STRIDE[name]
    states = next(history(name, range(30), [stop]))
    states[0] = states[0]._replace(status=states[0].status._replace(finished=np.True_))
    later = tiles(states, [problem] * 30, range(30), stop, 2 * stop)
    assert_same(later[0], states[0])
    assert sum(new.status.error < old.status.error for new, old in zip(later, states, strict=True)) > 10


@both
def test_a_lane_that_never_ran_offers_the_mean(name):
    algorithm = runner(name, 1).algorithm
    assert [each.features for each in algorithm.findings(algorithm.start(SPACE.problem(0), 0, None))] == [()]


@both
def test_an_exact_law_is_found_and_ends_the_search(name):
    fitted = estimator(name, generations=10**9, max_time=60, n_runs=1).fit(X, LAW)
    wide = 3 * X
    np.testing.assert_allclose(
        fitted.predict(wide), 2 * wide[:, 0] * np.sin(wide[:, 1]) - 0.5 * wide[:, 2] + 1, atol=1e-6
    )
    *_, (state,) = history(name, [0], [400 * STRIDE[name]], output=1)
    assert state.status.finished and state.status.error < 1e-15


@both
def test_the_chosen_model_has_the_least_training_error_of_all_runs_and_ends_the_front(name):
    fitted = estimator(name, generations=10 * STRIDE[name], n_runs=3).fit(X, OUT_OF_REACH)
    assert fitted.model_.rmse[0] == pytest.approx(min(run.rmse[0] for run in fitted.runs_))
    assert len(fitted.front_) > 3 and str(fitted.front_[-1]) == str(fitted.model_)


@both
def test_only_allowed_variables_appear(name):
    fitted = estimator(name, generations=10 * STRIDE[name], n_runs=3, allowed_variables=["x0", "x2"]).fit(
        X, LAW
    )
    features = [each for run in fitted.runs_ for each in run.equations[0].features]
    assert {node.column for each in features for node in walk(each) if isinstance(node, Variable)} == {0, 2}


@both
def test_a_fit_resumes_from_a_checkpoint(name, tmp_path):
    for generations in (3 * STRIDE[name], 7 * STRIDE[name]):
        resumed = estimator(name, generations=generations, checkpoint=tmp_path / "fit").fit(X, OUT_OF_REACH)
    assert str(resumed.model_) == str(estimator(name, generations=generations).fit(X, OUT_OF_REACH).model_)


@both
def test_another_seed_budget_or_data_needs_no_compilation(name):
    estimator(name, generations=3).fit(X, LAW)
    before = lanes._shared_program.cache_info().misses
    estimator(name, generations=5, n_runs=2).set_params(random_state=1).fit(X[:50] + 1, OUT_OF_REACH[:50])
    assert lanes._shared_program.cache_info().misses == before


START = Model([Equation(0.0, (1.0,), (Variable(0),))], ["x0", "x1", "x2"], ["y"])
REFUSED = [
    ("sngp", {"settings": MGGPSettings()}, "takes settings=srjax.SNGPSettings"),
    ("mggp", {"settings": SNGPSettings()}, "takes settings=srjax.MGGPSettings"),
    ("mggp", {"settings": {"tournament_size": 3}}, "takes settings=srjax.MGGPSettings"),
    ("exchange", {"settings": SNGPSettings()}, "no settings of its own"),
    ("sngp", {"population_size": 20}, "population_size=20 .* max_features=4. Use at least 22"),
    ("sngp", {"max_features": 200}, "population_size=120 .* max_features=200"),
    ("mggp", {"population_size": 1}, "no room for children"),
    ("mggp", {"settings": MGGPSettings(elite_fraction=1)}, "no room for children"),
    *((name, {"max_depth": 0}, "max_depth must be") for name in OWN),
    *((name, {"required_terms": ["x0"]}, "does not support required_terms") for name in OWN),
    *((name, {"warm_start": START}, "does not support warm_start") for name in OWN),
]


@pytest.mark.parametrize(("name", "changes", "message"), REFUSED)
def test_impossible_settings_are_refused_before_any_compilation(name, changes, message, monkeypatch):
    monkeypatch.setattr(lanes, "_shared_program", None)
    with pytest.raises(ValueError, match=message):
        estimator(name, **changes).fit(X, LAW)


@pytest.mark.parametrize(
    ("kind", "values", "message"),
    [
        (SNGPSettings, {"trials": 0}, "trials must be a whole number of at least 1"),
        (SNGPSettings, {"tuning_steps": 2.5}, "tuning_steps must be a whole number"),
        (SNGPSettings, {"transformed_variables": True}, "transformed_variables must be a whole number"),
        (SNGPSettings, {"leaf_probability": float("nan")}, "leaf_probability must be a number from 0 to 1"),
        (SNGPSettings, {"head_probability": 0.9}, "add up to 1.1"),
        (MGGPSettings, {"mutation_probability": 0.3}, "add up to 1.14"),
        (MGGPSettings, {"constant_limit": -1}, "constant_limit must be a finite number"),
        (MGGPSettings, {"max_gene_nodes": 10**5}, "max_gene_nodes .* limit of 1,000"),
    ],
)
def test_settings_check_their_values(kind, values, message):
    with pytest.raises(ValueError, match=message):
        kind(**values)
