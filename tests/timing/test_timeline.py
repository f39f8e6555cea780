import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from srjax.timing.clock import Clock
from srjax.timing.timeline import LOST, timeline_of

K = np.arange(400)


def samples_of(times, kept=K, **options):
    """For each stretch, the true sample of each of its places. The signal is smooth."""
    timeline = timeline_of(np.asarray(times, float), np.sin(kept / 15)[:, None], **options)
    return [np.where(rows == LOST, np.nan, kept[rows]) for rows, _ in timeline.stretches], timeline


@given(st.integers(0, 10**6), st.floats(0, 0.6), st.floats(0, 0.1), st.booleans(), st.booleans())
def test_rows_are_neighbours_only_if_their_samples_were(seed, lost, jitter, reverse, pause):
    random = np.random.default_rng(seed)
    kept = K[(random.random(400) >= lost) & ~(pause & (K > 100) & (K < 150))][:: -1 if reverse else 1]
    stretches, timeline = samples_of(0.1 * (kept + random.uniform(-jitter, jitter, len(kept))), kept)
    for samples in stretches:
        assert np.nanstd(samples - np.arange(len(samples))) == 0
    assert_array_equal(np.sort(kept), [each for each in np.concatenate(stretches) if each >= 0])
    assert timeline.period == pytest.approx(0.1, rel=0.01) and timeline.is_reversed == reverse


def test_a_few_gaps_split_and_many_are_filled():
    kept = np.delete(K, [10, 50, 51])
    assert [len(each) for each in samples_of(kept, kept)[0]] == [10, 39, 348]
    kept = K[K % 7 != 3]
    assert_array_equal(samples_of(kept, kept)[0], [np.where(K % 7 != 3, K, np.nan)])


@pytest.mark.parametrize("rate", [30, 60, 80])
def test_rounded_times_are_not_lost_rows(rate):
    stretches, timeline = samples_of((K / rate).round(2))
    assert_array_equal(stretches, [K])
    assert timeline.period == pytest.approx(1 / rate, rel=1e-3)


def test_a_stamp_that_came_late_is_no_lost_row():
    assert_array_equal(samples_of(K + 0.8 * (K % 20 == 5))[0], [K])


def test_a_pause_shows_in_a_coarse_clock():
    assert [len(each) for each in samples_of(K // 4 + 9 * (K >= 200))[0]] == [200, 200]


@pytest.mark.parametrize("continuous", [False, True])
def test_uneven_times_are_split_only_at_a_pause(continuous):
    times = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.09, 400))
    assert len(samples_of(times, continuous=continuous)[0]) == 1
    assert [len(each) for each in samples_of(times + (K >= 300), continuous=continuous)[0]] == [300, 100]


def test_a_solvers_growing_steps_are_no_pauses():
    assert len(samples_of(np.geomspace(1e-4, 1e3, 400), continuous=True)[0]) == 1


def test_time_starts_again_only_after_an_empty_row():
    times, states = np.r_[0:4, np.nan, 0:3], np.r_[1:5, np.nan, 1:4][:, None]
    assert [list(each.rows) for each in timeline_of(times, states).stretches] == [[0, 1, 2, 3], [5, 6, 7]]
    with pytest.raises(ValueError, match="backwards at row 4, from 3 to 0"):
        timeline_of(np.delete(times, 4), np.delete(states, 4, 0))


def test_a_sample_without_a_time_lies_between_its_neighbours():
    assert_allclose(timeline_of(np.r_[0, 1, np.nan, 3], np.ones((4, 1))).stretches[0].times, range(4))


def test_a_clock_turns_any_stated_unit_into_its_own():
    clock = Clock.of([pd.Series([0.0, 20, 40], name="time [ms]")])
    for t in (
        pd.Series([0, 0.02], name="t_s"),
        pd.to_timedelta([0, 20], "ms"),
        [0, 20],
        [1.7e15, 1.7e15 + 2e4],
    ):
        assert_allclose(clock.read(t), [0, 20])
        assert clock.doubt(t) is None
    assert clock.read(pd.Timedelta(seconds=2)) == 2000


def test_a_label_that_outlived_a_conversion_is_not_applied_again():
    clock, stale = Clock.of([pd.Series([0, 0.02], name="t [s]")]), pd.Series([0.0, 20], name="t [ms]") / 1000
    assert_allclose(clock.read(stale), [0, 0.02])
    assert "labelled ms" in clock.doubt(stale)


def test_a_clock_without_a_date_passes_midnight_in_either_order():
    clocks = pd.to_timedelta(["23:59:58", "23:59:59", "00:00:00", "00:00:01"])
    assert_allclose(Clock().read(clocks), range(4))
    assert_allclose(Clock().read(clocks[::-1]), range(4)[::-1])
