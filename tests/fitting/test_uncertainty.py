import numpy as np
import pytest
from scipy.signal import lfilter

from srjax.fitting.calibration.noise import is_correlated
from srjax.fitting.calibration.uncertainty import confounding, uncertainty
from srjax.fitting.warning import FitWarning, report

pytestmark = pytest.mark.filterwarnings("error")
X = np.linspace(0.1, 2, 80)
NOISE = np.random.default_rng(0).normal(size=80)


def standard_errors(jacobians, residuals, names, **options):
    errors, groups = uncertainty(jacobians, residuals, **options)
    report(confounding(groups, names))
    return errors[: len(names)]


def autoregressive(random, rows, *coefficients):
    return lfilter([1], [1, *np.negative(coefficients)], random.normal(size=rows + 500))[500:]


def textbook(J, r, spent=0):
    inverse = np.linalg.inv(np.linalg.qr(J, mode="r"))
    return np.linalg.norm(inverse, axis=1) * np.sqrt(r @ r / (len(r) - J.shape[1] - spent))


def errors_of(J, r, names="abcdef", **options):
    return standard_errors(J[:, None], r[:, None], names[: J.shape[1]], **options)


@pytest.mark.parametrize(
    "J",
    [
        np.c_[X * 1e-9, np.sin(X) * 1e12],
        np.vander(300 + 50 * X, 5),
        np.c_[np.exp(-6000 / (300 + 10 * X)), np.exp(-6000 / (300 + 10 * X)) / (300 + 10 * X)],
    ],
    ids=["units", "polynomial", "arrhenius"],
)
def test_independent_rows_get_the_textbook_errors_however_correlated_the_estimates(J):
    np.testing.assert_allclose(errors_of(J, NOISE), textbook(J, NOISE), rtol=1e-6)
    np.testing.assert_allclose(errors_of(J, NOISE, "a", spent=20), textbook(J, NOISE, 20)[:1], rtol=1e-6)


def test_one_warning_names_each_group_and_the_rest_keep_their_errors():
    J = np.c_[X, 3 * X, X**2, 0 * X, np.sin(X), 0 * X, -np.sin(X)]
    with pytest.warns(FitWarning) as caught:
        errors = errors_of(J, NOISE, fixed=np.arange(6) == 5)
    (message,) = (str(each.message) for each in caught)
    for part in ("'a' and 'b' apart", "'d' has no effect", "'e' and the numbers in '?'", "equal bounds"):
        assert part in message
    assert "'c'" not in message and "'f'" not in message
    kept = textbook(J[:, [0, 2, 4]], NOISE)[1]
    np.testing.assert_allclose(errors, [np.inf, np.inf, kept, np.inf, np.inf, 0])


def test_a_shared_parameter_leans_on_the_quieter_output():
    noise = np.random.default_rng(1).normal(size=(4000, 2)) * [1.0, 300.0]
    errors = standard_errors(np.ones((4000, 2, 1)) * [[1], [100]], noise, "a")
    np.testing.assert_allclose(errors, (4000 * (1 + 1 / 9)) ** -0.5, rtol=0.03)


def test_outputs_with_the_same_noise_count_as_one():
    errors = standard_errors(np.ones((80, 2, 1)), np.c_[NOISE, NOISE], "a")
    np.testing.assert_allclose(errors, textbook(np.ones((80, 1)), NOISE), rtol=0.01)


def test_an_exact_output_leaves_the_errors_of_another_alone():
    J = np.zeros((80, 2, 2))
    J[:, 0, 0] = J[:, 1, 1] = X
    errors = standard_errors(J, np.c_[0 * X, NOISE], "ab")
    np.testing.assert_allclose(errors, [0, textbook(X[:, None], NOISE)[0]], atol=1e-12)


@pytest.mark.parametrize("lengths", [[40_000], [4000] * 10])
def test_a_long_record_gets_the_long_run_variance(lengths):
    noise = autoregressive(np.random.default_rng(0), 40_000, 0.9)
    errors = errors_of(np.ones((40_000, 1)), noise - noise.mean(), lengths=lengths)
    np.testing.assert_allclose(errors, 1 / (1 - 0.9) / 200, rtol=0.1)


def test_independent_rows_seldom_pass_for_correlated_even_if_their_noise_grows():
    random, basis = np.random.default_rng(0), np.linalg.qr(np.vander(np.linspace(0, 1, 200), 3))[0]
    noises = random.standard_t(4, (1000, 200)) * np.linspace(0.2, 3, 200)
    assert sum(is_correlated(each - basis @ (each @ basis), basis, [200]) for each in noises) < 10


NOISES = {
    "0.5": lambda random, rows: autoregressive(random, rows, 0.5),
    "0.95": lambda random, rows: autoregressive(random, rows, 0.95),
    "drift": lambda random, rows: 0.3 * autoregressive(random, rows, 0.95) + random.normal(size=rows),
    "ringing": lambda random, rows: autoregressive(random, rows, 1.6, -0.9),
}


@pytest.mark.parametrize(
    ("noise", "rows", "sets"),
    [
        ("0.95", 200, 100),
        ("drift", 400, 100),
        *(pytest.param(each, rows, 400, marks=pytest.mark.slow) for each in NOISES for rows in (200, 1000)),
    ],
)
def test_intervals_cover_the_truth_when_noise_is_correlated(noise, rows, sets):
    random, t, hits = np.random.default_rng(0), np.linspace(0, 1, rows), []
    J = np.c_[np.ones(rows), t, np.sin(20 * t), random.normal(size=rows)]
    for _ in range(sets):
        y = NOISES[noise](random, rows)
        estimate = np.linalg.lstsq(J, y)[0]
        hits.append(np.abs(estimate) < 1.96 * errors_of(J, y - J @ estimate))
    assert 0.9 <= np.mean(hits) <= 0.99 and np.mean(hits, 0).min() > 0.86
