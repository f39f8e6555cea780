"""What a value says, as far as the signals alone show it."""

import numpy as np
import pytest
from scipy.signal import lfilter

from srjax.dynamics.diagnoses.growing_noise import weighted_by_noise
from srjax.dynamics.diagnoses.repeats import without_repeats
from srjax.dynamics.recasting.stops import stops_of
from srjax.dynamics.recordings.reading import read_recordings
from srjax.dynamics.recordings.resolution import step_of

RANDOM = np.random.default_rng(0)
U = np.repeat(RANDOM.uniform(-1, 1, 60), RANDOM.integers(8, 30, 60))[:500]
CLEAN, NOISE = lfilter([0, 0.2], [1, -0.9], U), RANDOM.normal(size=500)
NOISY, ROWS = CLEAN + 0.01 * NOISE, np.arange(500)
SLOW = lfilter([0, 0.01], [1, -0.995], U)


def recordings(y):
    return read_recordings(y, U, letter="y").recordings


def left_out(y):
    (mended,), found = without_repeats(recordings(y), ["y"], 1)
    rows = np.flatnonzero(~mended.present).tolist()
    assert sorted(row for each in found for row in each.rows) == rows
    return [each.cause for each in found], rows


@pytest.mark.parametrize("y", [CLEAN, NOISY, (NOISY / 0.05).round()], ids=["clean", "noisy", "coarse"])
def test_values_that_are_held_between_updates_are_missing(y):
    assert left_out(y[::5].repeat(5)) == (["held-values"], ROWS[ROWS % 5 > 0].tolist())


def test_updates_may_come_at_uneven_intervals():
    updates = np.r_[0, np.cumsum(np.random.default_rng(1).integers(1, 5, 500) + 1)]
    held = NOISY[updates[np.searchsorted(updates, ROWS, "right") - 1]]
    assert left_out(held) == (["held-values"], np.setdiff1d(ROWS, updates).tolist())


@pytest.mark.parametrize(("y", "stop"), [(CLEAN, 152), (NOISY, 155)], ids=["by its leap", "by its silence"])
def test_a_frozen_stretch_is_missing(y, stop):
    frozen = np.where((ROWS >= 110) & (stop > ROWS), y[109], y)
    assert left_out(frozen) == (["frozen-values"], list(range(110, stop)))


@pytest.mark.parametrize(
    "y",
    [
        (SLOW / 0.02).round(),
        ((SLOW + 0.005 * NOISE) / 0.02).round(),
        np.tanh(np.roll(U, 1)),
        np.cumsum(U - np.clip(U, -0.5, 0.5)),
        np.maximum(CLEAN, 0) * (1 + 0.02 * NOISE),
        np.minimum(NOISY, 0.8),
    ],
    ids=["coarse", "coarse and noisy", "no memory", "sticking", "at rest", "clipped"],
)
def test_a_system_may_repeat_its_values_by_itself(y):
    assert left_out(y) == ([], [])


def test_the_resolution_is_the_step_of_the_sensor():
    assert step_of((0.3223 * (10 * NOISY / 0.3223).round()).round(2)) == pytest.approx(0.3223, rel=0.02)
    assert step_of((1000 + NOISY).astype(np.float32).astype(float)) == pytest.approx(2.0**-14)
    assert step_of(NOISY) == step_of(np.sign(NOISY)) == 0


def test_noise_in_proportion_to_the_value_gets_weights_that_even_it_out():
    law = 1e9 / (1 + 1e5 * np.exp(-ROWS / 28))
    (weighted,) = weighted_by_noise(recordings(law * (1 + 0.03 * NOISE)))
    sizes = (0.03 * law * NOISE * weighted.root_weights[:, 0]).reshape(5, -1).std(1)
    assert sizes.max() < 3 * sizes.min()
    assert (weighted_by_noise(recordings(law + 1e7 * NOISE))[0].root_weights == 1).all()


def test_a_noisy_sensor_that_clips_is_no_end_stop():
    def stops(x):
        x = np.minimum(x, np.quantile(x, 0.93))[:, None]
        return stops_of(x[:-1], U[:-1, None], x[1:])

    assert len(stops(CLEAN)) == 1 and stops(NOISY) == ()
