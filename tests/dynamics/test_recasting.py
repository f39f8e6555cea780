import pickle

import numpy as np
import pytest

import srjax
from srjax.dynamics.recasting.circles import Circles

NAMES = ("cos", "rate", "sin")


def resolved(x):
    return np.column_stack([np.cos(x[:, 0]), x[:, 1], np.sin(x[:, 0])])


def search(**settings):
    return srjax.SymbolicRegressor(random_state=0, verbose=False, **settings)


@pytest.mark.parametrize("rows", [False, True])
def test_small_swings_in_float32_give_the_law_for_the_whole_circle(swing, rows, tmp_path):
    u = np.random.default_rng(0).uniform(-0.5, 0.5, (200, 1))
    x, model = resolved(swing(u)).astype(np.float32), srjax.StateSpace(search())
    model.fit_transitions(x[:-1], u, x[1:], state_names=NAMES) if rows else model.fit(x, u, state_names=NAMES)
    turning = resolved(swing(np.full(50, 3.0), (2.0, 5.0)))
    assert x[:, 0].min() > 0.5 and turning[:, 0].min() < -0.99
    model.save(tmp_path / "model.json")
    for each in (
        model,
        model.runs_[0],
        pickle.loads(pickle.dumps(model)),
        srjax.load(tmp_path / "model.json"),
    ):
        np.testing.assert_allclose(each.simulate(turning[0], np.full(50, 3.0)), turning, atol=2e-3)
    assert "cos[k+1] = cos[k]*cos(0.05*rate[k]) - sin[k]*sin(0.05*rate[k])" in str(model)
    assert all(each.output_names == NAMES for each in model.front_) and not model.diagnoses_


@pytest.mark.slow
def test_a_noisy_resolver_is_fitted_through_its_free_run(swing):
    random = np.random.default_rng(0)
    u = random.uniform(-1, 1, 40).repeat(10)
    x = resolved(swing(u))
    model = srjax.StateSpace(search()).fit(x + random.normal(0, 0.01, x.shape), u)
    np.testing.assert_allclose(model.simulate(x[0], -u), resolved(swing(-u)), atol=0.05)
    assert model.model_.size < 50 and len(model.front_[0].rmse) == 3 and model.plot_front()


def test_only_a_true_pair_is_taken_for_an_angle():
    random, angle = np.random.default_rng(0), np.linspace(0, 4, 200)
    pair, noise = np.column_stack([np.cos(angle), np.sin(angle)]), random.normal(0, 0.01, (200, 2))

    def pairs(x, **settings):
        circles = Circles.of(x, tuple("abcde"[: x.shape[1]]), search(**settings))
        return circles and circles.pairs

    assert pairs(np.column_stack([angle, pair + noise, pair[::-1]])) == ((1, 2), (3, 4))
    assert pairs(pair * (1 + 0.05 * np.exp(-angle))[:, None]) is None  # It nears a limit cycle.
    assert pairs([1, 0] + noise) is None and pairs(2 * pair) is None
    assert pairs(np.eye(2)[random.integers(2, size=200)]) is None  # a switch
    for settings in ({"operators": ["+", "*"]}, {"required_terms": ["a"]}, {"algorithm": "sngp"}):
        assert pairs(pair, **settings) is None
