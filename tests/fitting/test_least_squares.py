import jax
import numpy as np
import pytest

from srjax.expressions.precision import enable_x64
from srjax.fitting.least_squares import least_squares

rng = np.random.default_rng(0)
FEATURES = rng.normal(size=(5, 60))
TARGET = 2 + np.arange(1, 6) @ FEATURES + 0.1 * rng.normal(size=60)
WEIGHTS = rng.uniform(0.1, 3, 60)


def fit(features, target=TARGET, weights=WEIGHTS):
    with enable_x64(True):
        return jax.device_get(jax.jit(least_squares)(features, target, weights))


def numpy_fit(features, target=TARGET, weights=WEIGHTS):
    design = np.vstack([np.ones(len(target)), features]).T * np.sqrt(weights)[:, None]
    solution, (error,), *_ = np.linalg.lstsq(design, target * np.sqrt(weights), rcond=None)
    return solution, error


def test_a_weighted_fit_equals_numpys():
    result, (solution, error) = fit(FEATURES), numpy_fit(FEATURES)
    np.testing.assert_allclose([result.intercept, *result.coefficients], solution, rtol=1e-12)
    assert result.squared_error == pytest.approx(error, rel=1e-12)


@pytest.mark.parametrize("spoiled", [0.0, 0.1, np.inf, np.where(np.arange(60) == 3, np.nan, FEATURES[0])])
def test_constant_and_non_finite_features_get_zero(spoiled):
    features = FEATURES.copy()
    features[0] = spoiled
    result = fit(features)
    assert result.coefficients[0] == 0
    np.testing.assert_allclose(
        [result.intercept, *result.coefficients[1:]], numpy_fit(FEATURES[1:])[0], rtol=1e-11
    )


def test_dependent_features_leave_the_fit_as_it_was():
    features = np.vstack([FEATURES, FEATURES[0], FEATURES[1] - 3 * FEATURES[2] + 1])
    result, (solution, error) = fit(features), numpy_fit(FEATURES)
    assert result.squared_error == pytest.approx(error, rel=1e-9)
    np.testing.assert_allclose(
        result.intercept + result.coefficients @ features, solution[0] + solution[1:] @ FEATURES
    )
    assert np.abs(result.coefficients).max() < 10


def test_scale_and_offset_do_not_matter():
    scales = np.array([1e-200, 1e-2, 1, 1e2, 1e200])
    result = fit(FEATURES * scales[:, None] + np.array([0, 0, 1e6, 0, 0])[:, None], TARGET * 1e23)
    np.testing.assert_allclose(result.coefficients * scales / 1e23, numpy_fit(FEATURES)[0][1:], rtol=1e-8)


def test_a_row_of_zero_weight_may_hold_anything():
    features, weights = FEATURES.copy(), WEIGHTS.copy()
    features[:, 0], weights[0] = np.nan, 0
    expected = numpy_fit(FEATURES[:, 1:], TARGET[1:], WEIGHTS[1:])[0]
    np.testing.assert_allclose(fit(features, weights=weights).coefficients, expected[1:], rtol=1e-11)
