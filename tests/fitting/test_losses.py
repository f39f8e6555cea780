"""Losses against NumPy and SciPy. A template without a `?` runs no search, and so compiles none."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares, linprog
from sklearn.base import clone

from srjax import FitWarning, SymbolicRegressor
from srjax.fitting.losses import Loss, noise_size

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RANDOM = np.random.default_rng(0)
X = RANDOM.uniform(0.2, 4, (101, 2))
DESIGN = np.c_[X, np.ones(101)]
NOISE = RANDOM.standard_t(2, 101)
Y = DESIGN @ [1.7, -0.6, 3.3] + 0.3 * NOISE
WEIGHTS = RANDOM.uniform(0.3, 3, 101)


def pinball(residual):
    return jnp.mean(jnp.maximum(0.8 * residual, -0.2 * residual))


def huber(residual):
    return jnp.sum(jnp.where(jnp.abs(residual) < 0.1, residual**2 / 2, 0.1 * (jnp.abs(residual) - 0.05)))


def fit(loss, y=Y, weights=None, template="a*x0 + b*x1 + c", names="abc", X=X):
    search = SymbolicRegressor(template=template, parameters=dict.fromkeys(names, 1.0), loss=loss)
    return search.set_params(random_state=0).fit(X, y, weights)


def quantile_fit(y, level, weights):
    costs = np.r_[0, 0, 0, level * weights, (1 - level) * weights]
    both = np.c_[DESIGN, np.eye(101), -np.eye(101)]
    return linprog(costs, A_eq=both, b_eq=y, bounds=[(None, None)] * 3 + [(0, None)] * 202).x[:3]


@pytest.mark.parametrize(
    ("loss", "level", "unit"), [(jnp.abs, 0.5, 1), (pinball, 0.8, 1), (jnp.abs, 0.5, 1e9)]
)
def test_a_kinked_loss_ends_at_the_linear_programs_optimum(loss, level, unit):
    fitted = fit(loss, unit * Y, WEIGHTS)
    np.testing.assert_allclose(fitted.parameters_.value / unit, quantile_fit(Y, level, WEIGHTS), atol=1e-3)
    errors = fitted.predict(X) - unit * Y
    assert fitted.model_.rmse[0] == pytest.approx(np.sqrt(np.average(errors**2, weights=WEIGHTS)))


def test_huber_agrees_with_scipy_on_a_curve():
    s, y = X[:, 0], 3 * X[:, 0] / (0.7 + X[:, 0]) + 0.1 * NOISE
    truth = least_squares(
        lambda p: y - p[0] * s / (p[1] + s), [1, 1], loss="huber", f_scale=0.1, ftol=1e-14
    ).x
    np.testing.assert_allclose(
        fit(huber, y, template="a*x0/(b + x0)", names="ab").parameters_.value, truth, 1e-4
    )


def test_the_square_as_a_function_gives_the_values_and_errors_of_least_squares():
    np.testing.assert_allclose(fit(jnp.square).parameters_, fit("squared").parameters_, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:The model explains only")
def test_the_error_of_a_median_is_the_textbooks():
    y = np.random.default_rng(1).normal(size=2000)
    table = fit(jnp.abs, y, template="c", names="c", X=np.zeros((2000, 1))).parameters_
    assert table.standard_error["c"] == pytest.approx(np.sqrt(np.pi / 2 / 2000), rel=0.15)


def test_relative_weights_are_each_outputs_own_and_multiply_the_users():
    both = np.c_[np.exp(2 * X[:, 0]), np.exp(-X[:, 1])] * (1 + 0.05 * np.tanh(NOISE))[:, None]
    fitted = fit("relative", both, WEIGHTS, {"y0": "a*exp(2*x0)", "y1": "b*exp(-x1)"}, "ab")
    ratios = np.c_[np.exp(2 * X[:, 0]), np.exp(-X[:, 1])] / both
    np.testing.assert_allclose(fitted.parameters_.value, WEIGHTS @ ratios / (WEIGHTS @ ratios**2), rtol=1e-5)


@pytest.mark.filterwarnings("ignore::srjax.FitWarning")
@pytest.mark.parametrize("shift", [1.0, 3.0, 1e4])
def test_robust_bears_a_quarter_of_faulty_rows(shift):
    y = DESIGN @ [1.7, -0.6, 3.3] + 0.1 * np.random.default_rng(2).normal(size=101)
    clean = np.linalg.lstsq(DESIGN[25:], y[25:])[0]
    y[:25] += shift
    assert np.abs(fit("robust", y).predict(X) - DESIGN @ clean).max() < 0.06


def test_the_noise_is_measured_past_a_quarter_of_wild_rows():
    residuals = np.random.default_rng(3).normal(size=4000) + 50 * (np.arange(4000) < 1000)
    assert noise_size(residuals) == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        ("huber", "loss must be one of 'auto', 'squared'"),
        (None, "loss must be one of"),
        (lambda r: np.abs(np.asarray(r)), "cannot trace"),
        (lambda r: r**2 if r > 0 else -r, "cannot trace"),
        (lambda y, predicted: y - predicted, "cannot trace.*argument"),
        (lambda r: jnp.abs(r) > 1, "differentiate"),
        (lambda r: jnp.sign(r) ** 2, "no slope"),
        (lambda r: jnp.maximum(r, 0), "no slope to follow at negative"),
        (lambda r: r, "not least at 0"),
        (lambda r: (r - 1) ** 2, "not least at 0"),
        (lambda r: jnp.log(r**2), "not finite"),
        (lambda r: jnp.max(jnp.abs(r)), "may depend on another row"),
    ],
)
def test_a_bad_loss_is_refused_and_the_fit_before_it_stays(loss, message, fitted):
    before = fitted.model_
    with pytest.raises(ValueError, match=message):
        fitted.set_params(loss=loss).fit(X, 2 * Y)
    assert fitted.model_ is before


@pytest.fixture(scope="module")
def fitted():
    return fit("squared")


def test_a_function_survives_pickle_and_clone():
    fitted = fit(huber)
    copy = pickle.loads(pickle.dumps(fitted))
    assert clone(copy).fit(X, Y).model_ == copy.model_ == fitted.model_
    loss = pickle.loads(pickle.dumps(Loss.of(huber)))
    np.testing.assert_allclose(
        loss.weights(np.array([[0.05], [-0.2], [0.05], [0.4]]))[:, 0] * 2.75 / 4, [1, 0.5, 1, 0.25]
    )


def test_a_loss_that_overflows_says_so():
    with pytest.warns(FitWarning, match="not finite at a residual of 'y'"):
        fit(lambda residual: jnp.log(jnp.cosh(residual)), 1e6 * Y)
