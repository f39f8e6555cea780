"""The yardsticks of the two benchmarks."""

import numpy as np
import pytest
import sympy

from srjax.experiments.benchmarks import free_run
from srjax.experiments.benchmarks.free_run_systems import SYSTEMS
from srjax.experiments.benchmarks.ode_recovery import is_recovered


@pytest.mark.parametrize(
    ("found", "truth", "expected"),
    [
        ("1.01*x*(27.9 - z)", "28*x - x*z", True),
        ("28*x - x*z + 0.0001", "28*x - x*z", False),
        ("28*x - 1.1*x*z", "28*x - x*z", False),
        ("1.5*sin(1.997*x)", "3*sin(x)*cos(x)", True),
        ("sin(x + 0.02)", "sin(x)", False),
        ("0.451/(x + 0.301) - 0.9", "0.6 - 1.5*x/(0.3 + x)", True),
        ("0.6 - x", "0.6 - 1.5*x/(0.3 + x)", False),
    ],
)
def test_a_recovery_needs_the_true_terms_in_any_form(found, truth, expected):
    assert is_recovered([sympy.sympify(found)], [sympy.sympify(truth)]) is expected


def test_the_linear_peer_is_near_the_published_linear_error(shared_data):
    system = SYSTEMS["tanks"]
    split = system.read(shared_data / "benchmarks")
    (run,), (y, _) = free_run.run_narx("arx", system, split, 0).runs, split.tests["test"]
    np.testing.assert_array_equal(run[:50], y[:50])
    assert free_run.rmse(y, run, system.window) == pytest.approx(0.588, rel=0.25)
