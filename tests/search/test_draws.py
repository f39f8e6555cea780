import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from srjax.search.draws import uniform_draws


def draws(seed, generation):
    return np.asarray(
        uniform_draws(jax.random.key(seed), jnp.int32(generation), (16, 1000)), np.float64
    ).ravel()


def test_draws_are_uniform_and_strictly_inside():
    values = draws(0, 0)
    assert stats.kstest(values, "uniform").pvalue > 0.01
    assert 0 < values.min() < values.max() < 1


def test_neighbouring_draws_seeds_and_generations_are_unrelated():
    base = draws(1, 1)
    others = [draws(2, 1), draws(1, 2), draws(0, 0), np.roll(base, 1), np.roll(base, 1000)]
    assert np.abs(np.corrcoef([base, *others])[0, 1:]).max() < 4 / np.sqrt(len(base))
    np.testing.assert_array_equal(base, draws(1, 1))
