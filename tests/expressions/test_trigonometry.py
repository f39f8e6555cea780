import jax
import numpy as np
import pytest

from srjax.expressions.precision import enable_x64
from srjax.expressions.trigonometry import fast_cos, fast_sin


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("fast", "true", "slope"), [(fast_sin, np.sin, np.cos), (fast_cos, np.cos, lambda x: -np.sin(x))]
)
def test_the_stated_error_bound_and_range_hold(dtype, fast, true, slope):
    eps = float(np.finfo(dtype).eps)
    magnitudes = np.concatenate([np.linspace(0, 20, 20_001), np.geomspace(1e-12, 0.99 * eps**-0.5, 20_000)])
    x = np.concatenate([magnitudes, -magnitudes]).astype(dtype)
    with enable_x64(True):
        values, slopes = jax.device_get(jax.jvp(fast, (x,), (np.ones_like(x),)))
        beyond = np.asarray(fast(np.array([2 * eps**-0.5, np.inf, np.nan], dtype)))
    x = x.astype(np.float64)
    assert values.dtype == dtype
    assert (np.abs(values - true(x)) <= 16 * eps * (1 + np.abs(x))).all()
    assert (np.abs(slopes - slope(x)) <= 16 * eps * (1 + np.abs(x))).all()
    assert np.isnan(beyond).all()
