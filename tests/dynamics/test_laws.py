"""Whole fits with no settings that must give a known law. Each compiles programs of its own."""

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

from srjax import NARX, ODE, SymbolicRegressor
from srjax.experiments.benchmarks.ode_recovery import is_recovered

pytestmark = pytest.mark.slow


def regressor(**settings):
    return SymbolicRegressor(random_state=0, verbose=False, **settings)


def recorded(laws, start, t, noise=0.0):
    rates = sympy.lambdify([sympy.symbols(list(laws))], sympy.sympify(list(laws.values())))
    x = solve_ivp(lambda _, x: rates(x), t[[0, -1]], start, "DOP853", t, rtol=1e-11, atol=1e-11).y.T
    return x + noise * x.std(0) * np.random.default_rng(0).normal(size=x.shape)


def assert_found(model, laws):
    assert is_recovered(model.model_.to_sympy(), sympy.sympify(list(laws.values()))), str(model)


def test_an_epidemic_whose_states_sum_to_a_constant():
    laws, t = {"s": "-4e-7*s*i", "i": "4e-7*s*i - 0.1*i", "r": "0.1*i"}, np.arange(0, 130.1, 0.5)
    x = recorded(laws, [999_000, 1000, 0], t, noise=0.01)
    assert_found(ODE(regressor()).fit(x, t=t, state_names=list(laws)), laws)


def test_growth_and_uptake_share_one_denominator():
    laws, t = {"x": "0.5*x*s/(2 + s) - 0.05*x", "s": "-x*s/(2 + s)"}, np.linspace(0, 20, 101)
    batches = [recorded(laws, start, t) for start in ([0.1, 10], [0.5, 5], [0.2, 15], [1, 8])]
    model = ODE(regressor()).fit(batches, t=0.2, state_names=list(laws))
    assert_found(model, laws)
    assert len({sympy.denom(sympy.together(each)) for each in model.model_.to_sympy()}) == 1


def test_a_required_sine_gets_no_spare_term():
    laws, t = {"a": "w", "w": "-9.81*sin(a) - 0.2*w"}, np.linspace(0, 10, 251)
    model = ODE(regressor(required_terms={"w": ["sin(a)"]}))
    assert_found(model.fit(recorded(laws, [0.8, 0], t, noise=0.01), t=t, state_names=list(laws)), laws)


def test_a_quotient_is_found_among_noisy_lags():
    def plant(u):
        return lfilter([0, 0.3], [1, -1.2, 0.5], u / (0.5 + u))

    random = np.random.default_rng(0)
    u = random.uniform(0, 4, 500)
    model = NARX(2, 1, regressor()).fit(plant(u) + 0.002 * random.normal(size=500), u)
    beyond = random.uniform(0, 20, 500)
    np.testing.assert_allclose(model.simulate([0, plant(beyond)[1]], beyond), plant(beyond), atol=0.01)
