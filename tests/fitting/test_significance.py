import numpy as np

from srjax.fitting.significance import is_clear_gain


def test_only_a_gain_that_rests_on_an_outlier_is_doubted():
    errors = np.random.default_rng(1).normal(size=100)
    with_outlier = np.r_[10, errors[1:]]
    assert not is_clear_gain(errors, with_outlier)
    assert is_clear_gain(0.9 * with_outlier, with_outlier)
    assert is_clear_gain(0 * errors, with_outlier)
    assert is_clear_gain(0.99 * errors[::-1], errors)
