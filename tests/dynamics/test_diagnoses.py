"""The checks that need no search: what they find in recordings, and what they leave alone."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from sklearn.linear_model import LinearRegression

from srjax import NARX, FitWarning, StateSpace
from srjax.dynamics.diagnoses.outliers import diagnosed
from srjax.dynamics.diagnoses.screening import screened
from srjax.dynamics.diagnoses.wrapping import unwrapped_window
from srjax.dynamics.recordings.gaps import runs_of
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.reading import read_recordings
from srjax.fitting.losses import Loss

RANDOM = np.random.default_rng(0)
U, OTHER = RANDOM.uniform(-1, 1, (2, 68)).repeat(10, 1)
NOISE = 0.01 * RANDOM.normal(size=680)

pytestmark = pytest.mark.filterwarnings("ignore::srjax.FitWarning")


def lag(u, delay=1):
    return lfilter([*[0] * delay, 0.2], [1, -0.9], u)


def linear(y, u, **settings):
    return NARX(regressor=LinearRegression(), **settings).fit(y, u)


def screen(y, u, loss="auto"):
    data = screened(read_recordings(y, u, letter="y", number_single=False), Loss.of(loss))
    return data, diagnosed(data.outliers, data.output_names + data.input_names, data.count)


def causes(model):
    return {each.cause: each for each in model.diagnoses_}


def with_values(y, rows, values):
    y = y.copy()
    y[rows] = values
    return y


def test_sound_data_get_no_diagnosis():
    model = linear(lag(U) + NOISE, U)
    assert model.diagnoses_ == () and model.input_lags_[0][0] == 1


@pytest.mark.parametrize("delay", [7, 25, 68])
def test_a_dead_time_of_up_to_a_tenth_of_the_recording_is_found(delay):
    model = linear(lag(U, delay) + NOISE, U)
    assert model.input_lags_[0][0] == delay
    np.testing.assert_allclose(model.simulate(lag(OTHER, delay)[:90], OTHER), lag(OTHER, delay), atol=0.05)


def test_each_input_has_its_own_dead_time_or_feedthrough():
    model = linear(lag(U, 30) + lag(OTHER, 0) + NOISE, np.c_[U, OTHER])
    assert [lags[0] for lags in model.input_lags_] == [30, 0]


@pytest.mark.parametrize("settings", [{"delay": 1}, {"nu": 2}])
def test_lags_that_are_given_stand(settings):
    assert linear(lag(U, 25) + NOISE, U, **settings).input_lags_[0][0] == 1


def test_an_unknown_delay_is_refused():
    with pytest.raises(ValueError, match='delay must be "auto"'):
        linear(lag(U), U, delay="long")


@pytest.mark.parametrize("value", [40.0, 0.0, -999.0])
@pytest.mark.parametrize("unit", [1e-3, 1.0])
def test_wild_samples_are_named_and_poison_no_lag(value, unit):
    y, rows = unit * (5 + lag(U)), [50, 51, 300, 600]
    data, (found,) = screen(with_values(y, rows, value * (unit if value > 0 else 1)), U)
    assert found.rows == tuple(rows) and "rows 50, 51, 300 and 600" in found.evidence
    X, targets = Lags(((1,),), ((1,),)).table(data.recordings)
    np.testing.assert_allclose(targets[:, 0], 0.9 * X[:, 0] + unit * (0.2 * X[:, 1] + 0.5))
    assert len(X) == 679 - 7


def test_a_marker_in_an_input_is_named_with_its_recording():
    _, (found,) = screen([lag(U) + NOISE, lag(OTHER) + NOISE], [U, with_values(OTHER, [24, 25], -9999)])
    assert "'u'" in found.evidence and "rows 24 and 25 of recording 1" in found.evidence


def test_a_squared_loss_keeps_every_sample():
    assert screen(with_values(lag(U), [300], -999), U, "squared")[1] == []


def test_peaks_that_an_input_causes_are_no_outliers():
    kicks = with_values(np.zeros(680), [90, 333, 500], [9, 7, 8])
    assert screen(lag(U) + kicks + NOISE, np.c_[U, kicks])[1] == []
    assert screen(lag(U) + kicks + NOISE, U)[1][0].rows == (90, 333, 500)


def test_a_step_that_stays_is_no_outlier():
    assert screen(lag(U) + 30 * (np.arange(680) > 400) + NOISE, U)[1] == []


def test_a_controller_is_told_from_feedthrough():
    disturbance, y, u, x = lfilter([5], [1, -0.98], NOISE), np.zeros(680), np.zeros(680), 0
    for k in range(680):
        y[k] = x + disturbance[k]
        u[k] = 1.5 * (U[k // 4] - y[k])
        x = 0.9 * x + 0.2 * u[k]
    model = linear(y, u)
    assert list(causes(model)) == ["feedback"] and 0 not in model.input_lags_[0]
    assert causes(linear(lag(U) - 1.5 * U + NOISE, U)) == {}


@pytest.mark.parametrize(("turn", "below"), [(2 * np.pi, np.pi), (2 * np.pi, 0), (360, 180), (360, 0)])
def test_an_angle_is_unwrapped(turn, below):
    angle = lfilter([0, turn / 50], [1, -1], U + 0.5)
    model = StateSpace(LinearRegression()).fit((angle + below) % turn - below, U)
    assert list(causes(model)) == ["wrapping"]
    np.testing.assert_allclose(model.simulate([0], U[:-1])[:, 0], angle, atol=1e-6)


def test_a_spike_that_is_a_turn_high_is_no_wrap():
    data, (found,) = screen(lag(U) + NOISE + 2 * np.pi * np.isin(np.arange(680), [99, 400]), U)
    assert data.turns == (None,) and found.rows == (99, 400)


def test_a_switch_between_levels_a_turn_apart_is_no_angle():
    assert "wrapping" not in causes(StateSpace(LinearRegression()).fit(360.0 * (np.roll(U, 1) > 0), U))


@given(st.lists(st.floats(-3, 3), min_size=1, max_size=30))
def test_a_window_unwraps_as_in_numpy(changes):
    logged = np.cumsum(changes)[:, None] % (2 * np.pi)
    np.testing.assert_allclose(unwrapped_window(logged, (2 * np.pi,)), np.unwrap(logged, axis=0), atol=1e-9)


@given(st.lists(st.booleans(), max_size=30))
def test_runs_cover_a_mask_and_do_not_touch(mask):
    runs = runs_of(np.array(mask, bool))
    assert [row for start, stop in runs for row in range(start, stop)] == np.flatnonzero(mask).tolist()
    assert (np.diff(runs.ravel()) > 0).all()


def test_single_missing_values_do_not_split_a_recording():
    y = with_values(lag(U), np.s_[5::7], np.nan)
    model = linear(y, U, ny=1, nu=1)
    assert "was not split" in causes(model)["missing-values"].advice
    report = model.validate(y, U)
    assert report.free_run.rmse[0] < 1e-9 and "missing-values" in str(report)


@pytest.mark.parametrize(
    ("u", "evidence"),
    [
        (np.ones(680), "is constant"),
        (1.0 * (np.arange(680) > 99), "just one step"),
        (np.sin(0.1 * np.arange(680)), "single sine wave"),
        (np.c_[U, 3 - 2 * U], "linear function of other signals"),
    ],
)
def test_a_poor_input_is_named(u, evidence):
    model = linear(lag(u.reshape(680, -1)[:, 0]) + NOISE, u)
    assert evidence in causes(model)["poor-input"].evidence


def test_a_warning_that_is_raised_loses_no_fit():
    model, y = NARX(1, 1, LinearRegression()), with_values(lag(U), [300], np.nan)
    with pytest.raises(FitWarning), warnings.catch_warnings(action="error"):
        model.fit(y, U)
    assert model.score(lag(OTHER), OTHER) > 0.999
