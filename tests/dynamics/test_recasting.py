import pickle

import numpy as np
import pytest

import srjax
from srjax.dynamics.recasting.recast import Recast
from srjax.dynamics.recasting.stops import confirmed, stops_of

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


def stops_in(x):
    return stops_of(x[:-1], x[1:, :0], x[1:])


def test_only_a_true_pair_is_taken_for_an_angle():
    random, angle = np.random.default_rng(0), np.linspace(0, 4, 200)
    pair, noise = np.column_stack([np.cos(angle), np.sin(angle)]), random.normal(0, 0.01, (200, 2))

    def pairs(x, **settings):
        circles = Recast.of(
            (x[:-1], x[1:, :0], x[1:]), tuple("abcde"[: x.shape[1]]), search(**settings)._spec(None)
        ).circles
        return circles and circles.pairs

    assert pairs(np.column_stack([angle, pair + noise, pair[::-1]])) == ((1, 2), (3, 4))
    assert pairs(pair * (1 + 0.05 * np.exp(-angle))[:, None]) is None  # It nears a limit cycle.
    assert pairs([1, 0] + noise) is None and pairs(2 * pair) is None
    assert pairs(np.eye(2)[random.integers(2, size=200)]) is None  # a switch
    for settings in ({"operators": ["+", "*"]}, {"required_terms": ["a"]}, {"algorithm": "sngp"}):
        assert pairs(pair, **settings) is None


@pytest.mark.parametrize("rows", [False, True])
def test_a_limit_that_is_seldom_reached_leaves_the_law_whole(rows):
    u, x = np.random.default_rng(0).uniform(-1, 1, (200, 1)), [0.0]
    for each in u[:, 0]:
        x.append(min(0.8 * x[-1] + each, 1.7))
    model = srjax.StateSpace(search())
    model.fit_transitions(x[:-1], u, x[1:]) if rows else model.fit(x, u)
    assert 2 <= x.count(1.7) < 15 and model.model_.size == 7
    np.testing.assert_allclose(
        model.runs_[0].predict([[1], [2], [-9]], [[0], [1], [0]])[:, 0], [0.8, 1.7, -7.2]
    )


def test_rest_a_coarse_sensor_and_a_tie_by_chance_are_no_limit():
    rising = np.r_[np.zeros(5), np.random.default_rng(0).uniform(1, 2, 200)][:, None]
    assert stops_in(rising) == stops_in(rising[5:].round(2)) == ()
    rising[[50, 90]] = 2
    (stop,) = stops_in(rising)
    assert (stop.side, stop.level) == (1, 2) and confirmed((stop,), rising + 0.01, rising) == ()
