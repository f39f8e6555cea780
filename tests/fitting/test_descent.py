import numpy as np
import pytest
from scipy.optimize import least_squares

from srjax.fitting.calibration import descent
from srjax.fitting.calibration.descent import Iterate, Limits, Normal
from srjax.fitting.calibration.starts import scattered
from srjax.fitting.steps import on_host
from srjax.search.runtime.calls import Caller
from srjax.search.runtime.clock import Clock
from srjax.search.runtime.scheduler import Scheduler

T = np.linspace(0, 3, 40)
NOISE = 0.02 * np.random.default_rng(0).normal(size=(3, len(T)))
# Three runs of x' = -k x + b, each from its own initial state.
Y = 0.5 + (np.array([[2.0], [-1.0], [4.0]]) - 0.5) * np.exp(-1.4 * T) + NOISE
OPEN = np.full(2, np.inf)


def residuals(unknowns):
    k, b, *initial = unknowns
    return (Y - b / k - (np.array(initial)[:, None] - b / k) * np.exp(-k * T)).ravel() / 0.02


def descend(linearise, start, limits, seconds=np.inf):
    clock = Clock()
    return Scheduler(clock, None, Caller(clock)).run(
        descent.descend(on_host(linearise), start, limits), seconds
    )


def linearise(point, _):
    normals = []
    for unknowns in np.hstack([point.values, point.initial[..., 0]]):
        with np.errstate(all="ignore"):
            r = residuals(unknowns)
            J = -np.array([residuals(unknowns + 1e-30j * each).imag for each in np.eye(5)]).T * 1e30
            gram, gradient = J.T @ J, J.T @ r
        own = np.diag(gram)[2:, None, None], gram[2:, None, :2], gradient[2:, None]
        normals.append((r @ r, gram[:2, :2], gradient[:2], *own))
    return Normal(*map(np.array, zip(*normals, strict=True)))


def point_at(*values):
    return Iterate(np.array(values, float), np.zeros((len(values), 3, 1)))


@pytest.mark.parametrize(
    ("lower", "upper"),
    [(-OPEN, OPEN), ([0.1, 0], [1.0, 5]), ([0.1, 0.9], [5, 5]), ([1.6, -1], [5, 0.6]), ([0.1, -5], [9, 9])],
)
def test_every_start_ends_where_scipy_does(lower, upper):
    start = point_at([0.5, 1.0], [3.0, 0.2], [1.0, 4.0])
    bounds = np.r_[lower, [-np.inf] * 3], np.r_[upper, [np.inf] * 3]
    expected = least_squares(residuals, np.clip(np.ones(5), *bounds), bounds=bounds, xtol=1e-14, ftol=1e-14)
    end, loss = descend(linearise, start, Limits(np.array(lower), np.array(upper)))
    np.testing.assert_allclose(loss, 2 * expected.cost, rtol=1e-6)
    np.testing.assert_allclose(np.hstack([end.values, end.initial[..., 0]]), [expected.x] * 3, atol=1e-4)
    assert ((lower <= end.values) & (end.values <= upper)).all()


def test_equal_bounds_hold_a_value():
    expected = least_squares(lambda rest: residuals([2.0, *rest]), np.ones(4)).x
    end, _ = descend(linearise, point_at([1.0, 1.0]), Limits(np.array([2, -np.inf]), np.array([2, np.inf])))
    np.testing.assert_allclose([*end.values[0], *end.initial.ravel()], [2, *expected], atol=1e-4)


@pytest.mark.filterwarnings("error")
def test_a_start_that_is_not_finite_does_not_disturb_the_others():
    end, loss = descend(linearise, point_at([-900.0, 1.0], [1.0, 1.0]), Limits(-OPEN, OPEN))
    assert loss[0] == np.inf
    np.testing.assert_allclose(end.values[1], [1.4, 0.7], atol=0.02)


def test_a_deadline_that_has_passed_leaves_the_start():
    end, _ = descend(linearise, point_at([1.0, 1.0]), Limits(-OPEN, OPEN), seconds=0)
    assert end.values.tolist() == [[1.0, 1.0]]


def test_scattered_starts_cover_signs_and_decades_within_the_bounds():
    given = [3, 0, 5, 2, -1], [-np.inf, 0, 1, 2, -np.inf], [np.inf, np.inf, 100, 2, -1]
    starts = scattered(*given, 16, np.random.default_rng(0))
    assert starts[0].tolist() == given[0] and ((given[1] <= starts) & (starts <= given[2])).all()
    assert (starts[:, 0] < 0).any() and np.ptp(np.log10(np.abs(starts[:, 0]))) > 2
    assert [len(set(column)) for column in starts.T] == [16, 8, 16, 1, 16]
    assert (starts[:, 1] == 0).sum() == 9  # Half of the others leave a correction that starts at 0 alone.
    np.testing.assert_array_equal(starts, scattered(*given, 16, np.random.default_rng(0)))
