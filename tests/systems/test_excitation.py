import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import kstest

from srjax.systems import binary_noise, uniform_noise

LIMITS = [(-5, 5), (0, 1)]


def test_uniform_noise_is_uniform_within_each_pair_of_limits():
    for signal, (low, high) in zip(uniform_noise(5000, LIMITS).T, LIMITS, strict=True):
        assert kstest(signal, "uniform", (low, high - low)).pvalue > 0.01


@pytest.mark.parametrize("probability", [0.05, 0.5, 1.0])
def test_binary_noise_switches_between_the_limits_as_often_as_asked(probability):
    signals = binary_noise(20_000, LIMITS, switch_probability=probability)
    assert [tuple(np.unique(signal)) for signal in signals.T] == LIMITS
    np.testing.assert_allclose((np.diff(signals, axis=0) != 0).mean(axis=0), probability, rtol=0.1)


@given(st.sampled_from([uniform_noise, binary_noise]), st.integers(0, 50), st.integers(0, 1000))
def test_a_shorter_signal_starts_a_longer_one(signal, steps, seed):
    np.testing.assert_array_equal(signal(steps, LIMITS, seed=seed), signal(50, LIMITS, seed=seed)[:steps])


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="low, high"):
        uniform_noise(10, [(1, -1)])
    with pytest.raises(ValueError, match="whole number"):
        uniform_noise(2.5, LIMITS)
    with pytest.raises(ValueError, match="switch_probability"):
        binary_noise(10, LIMITS, switch_probability=0)
