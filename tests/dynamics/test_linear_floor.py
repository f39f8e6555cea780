"""Output-error models, against the plants that made the data and against SciPy."""

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.signal import lfilter, lfiltic

from srjax.dynamics.linear.dead_times import revised_onsets
from srjax.dynamics.linear.floor import output_error_models
from srjax.dynamics.linear.ridges import bends_of
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Recording
from srjax.expressions.tree import evaluate_numpy

U = np.random.default_rng(0).uniform(-1, 1, (24, 2)).repeat(25, 0)
NOISE = np.random.default_rng(1).normal(size=600)
TWO_LAGS = np.poly([0.97, 0.8])


def best(*recordings):
    widest = Lags((tuple(range(1, 13)),), (tuple(range(1, 13)),) * recordings[0].u.shape[1])
    return output_error_models(recordings, widest, 0.0)[0][0]


def recording(y, u, weights=None):
    return Recording(y[:, None], u.reshape(len(u), -1), np.arange(len(y)), weights=weights)


def test_it_finds_the_order_the_dead_time_and_the_input_that_acts():
    model = best(recording(5 + lfilter([0] * 7 + [0.01], TWO_LAGS, U[:, 0]) + 0.005 * NOISE, U))
    assert model.terms == pytest.approx({(0, 1): 1.77, (0, 2): -0.776, (1, 7): 0.01}, rel=0.02)
    assert model.intercept == pytest.approx(5 * TWO_LAGS.sum(), rel=0.03)


def test_its_numbers_are_those_of_scipys_least_squares_with_a_free_start():
    u = U[:, 0]
    y = lfilter([0, 0.1], [1, -0.95], u, zi=[3.0])[0] + 0.2 * NOISE

    def errors(numbers):
        a, b, c, start = numbers
        return y[12:] - lfilter([1], [1, -a], b * u[11:-1] + c, zi=lfiltic([1], [1, -a], [start]))[0]

    model, (a, b, c, _) = best(recording(y, u)), least_squares(errors, [0.9, 0.1, 0, 0]).x
    assert model.terms == pytest.approx({(0, 1): a, (1, 1): b}, rel=1e-2)
    assert model.intercept == pytest.approx(c, abs=1e-3)


def test_each_recording_has_its_own_start_and_a_missing_value_no_say():
    weights = (np.arange(600) % 3 == 0)[:, None] * 1.0
    runs = [lfilter([0, 0.1], [1, -0.9], u, zi=[start])[0] for u, start in zip(U.T, (40, -25), strict=True)]
    parts = [recording(np.where(weights[:, 0], y, 7), u, weights) for y, u in zip(runs, U.T, strict=True)]
    assert best(parts[0], parts[1][:300]).terms == pytest.approx({(0, 1): 0.9, (1, 1): 0.1}, rel=1e-4)


def test_a_plant_that_grows_gets_a_model_that_does_not():
    terms = best(recording(lfilter([0, 0.1], [1, -1.004], U[:, 0]) + 0.01 * NOISE, U[:, 0])).terms
    denominator = [1, *(-value for (signal, _), value in terms.items() if signal == 0)]
    assert np.abs(np.roots(denominator)).max() < 1 + 1e-6


@pytest.mark.parametrize(("delay", "seemed", "onsets"), [(1, 9, (1,)), (35, 1, (1, 33)), (12, 12, (12,))])
def test_a_free_run_revises_a_dead_time(delay, seemed, onsets):
    y = lfilter([0] * delay + [0.01], TWO_LAGS, U[:, 0]) + 0.002 * NOISE
    assert revised_onsets([recording(y, U[:, 0])], ((seemed,),)) == (onsets,)


@pytest.mark.parametrize("bend", [0, 0.5])
def test_a_knee_between_two_filters_is_a_start_that_is_far_better_than_the_linear_model(bend):
    u, lags = np.random.default_rng(0).normal(size=3000), Lags(((1,),), ((1, 2, 3, 4, 5),))
    x = lfilter([0, 0.6, 0.7, -0.4], 1, u)
    log = recording(lfilter([0.2], [1, -0.8], x - bend * np.abs(x - 0.7)) + 0.001 * NOISE.repeat(5), u)
    linear, (X, y) = output_error_models([log], lags, 0.0)[0][0], lags.table([log])
    misses = y[:, 0] - X @ [linear.terms.get(each, 0) for each in lags.columns] - linear.intercept
    left = [np.std(misses - evaluate_numpy(each.expression(), X)) for each in bends_of(linear, log, lags)]
    assert min(left) < 0.2 * misses.std() if bend else not left
