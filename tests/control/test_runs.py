import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

from srjax.control import SimulatedPlant, fuzzy_v_iteration, run_closed_loop, run_open_loop, stack_transitions
from srjax.dynamics.narx import NARX
from srjax.dynamics.state_space import StateSpace
from srjax.systems import Pendulum


class Tank:
    """Written as a driver would be: it reuses its buffer, and must be switched off."""

    def __init__(self, fault=None):
        self.level, self.inputs, self.stops, self.fault = np.zeros(1), [], 0, fault

    def reset(self):
        self.level[:] = 1
        return self.level

    def apply(self, u):
        if len(self.inputs) == 3 and self.fault:
            return self.fault()
        self.inputs.append(u[0])
        self.level[:] = 0.5 * self.level + u
        return self.level

    def stop(self):
        self.stops += 1


def test_a_run_is_what_a_fit_takes():
    tank = Tank()
    run = run_open_loop(tank, [1.0, 0.0, 2.0, -1.0])
    assert run.x[:, 0].tolist() == [1, 1.5, 0.75, 2.375, 0.1875]
    assert tank.stops == 1
    np.testing.assert_allclose(StateSpace(LinearRegression()).fit(*run).predict([[4.0]], [[1.0]]), 3)


def test_stacked_transitions_stay_true_and_start_within_one_turn():
    u = np.array([5.0, 5.0, -5.0])
    runs = [(Pendulum().simulate(x0, u), u) for x0 in ([-3.5, 9.0], [20.0, -3.0])]
    x, inputs, x_next = stack_transitions(runs, periodic={0: (-np.pi, np.pi)})
    assert x.shape == (6, 2) and abs(x[:, 0]).max() <= np.pi
    np.testing.assert_allclose(x_next, Pendulum().predict(x, inputs))
    assert runs[1][0][0, 0] == 20
    with pytest.raises(ValueError, match="one more row"):
        stack_transitions([(u, u)])
    with pytest.raises(ValueError, match="same states"):
        stack_transitions([runs[0], (u, u[1:])])
    with pytest.raises(ValueError, match="states 0 to 1"):
        stack_transitions(runs, periodic={2: (0, 1)})


def test_exploration_is_seeded_clipped_and_recorded_as_applied():
    tank = Tank()
    run = run_closed_loop(tank, lambda x: 0.0, 2000, exploration=0.5, limits=[(-9, 0.5)], seed=1)
    assert run.u[:, 0].tolist() == tank.inputs
    assert run.u.max() == 0.5
    assert np.quantile(run.u, 0.16) == pytest.approx(-0.5, abs=0.05)
    np.testing.assert_array_equal(
        run_closed_loop(Tank(), lambda x: 0.0, 1, exploration=0.5, seed=1).u, run.u[:1]
    )


def test_exploration_stays_within_a_policys_actions():
    policy = fuzzy_v_iteration(lambda x, u: x + u, lambda x, u, _: -abs(x[0]), [np.arange(5.0)], [-1, 0, 1])
    run = run_closed_loop(Tank(), policy, 50, exploration=5, seed=0)
    assert (run.u.min(), run.u.max()) == (-1, 1)


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("fault", "kind"),
    [(interrupt, KeyboardInterrupt), (lambda: [np.nan], ValueError), (lambda: [1, 2], ValueError)],
)
def test_a_fault_stops_the_plant_and_keeps_the_data(fault, kind):
    tank = Tank(fault)
    with pytest.raises(kind) as caught:
        run_closed_loop(tank, lambda x: 0.0, 10)
    assert tank.stops == 1
    assert caught.value.run.x[:, 0].tolist() == [1, 0.5, 0.25, 0.125]
    assert caught.value.run.u.shape == (3, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda tank: run_closed_loop(tank, lambda x: np.nan, 5), "policy's input at step 0"),
        (lambda tank: run_closed_loop(tank, lambda x: 0, 0), "at least 1"),
        (lambda tank: run_closed_loop(tank, lambda x: 0, 5, limits=(1, -1)), "low, high"),
        (lambda tank: run_closed_loop(tank, lambda x: 0, 5, limits=[(0, 1)] * 2), "2 pairs"),
        (lambda tank: run_closed_loop(tank, lambda x: 0, 5, exploration=-1), "exploration"),
        (lambda tank: run_closed_loop(tank.apply, lambda x: 0, 5), "SimulatedPlant"),
        (lambda tank: run_open_loop(tank, [0, np.inf]), "row 1"),
    ],
)
def test_bad_settings_never_reach_the_plant(call, message):
    tank = Tank()
    with pytest.raises(ValueError, match=message):
        call(tank)
    assert not tank.inputs


def test_a_simulated_plant_adds_noise_and_rounds_only_what_it_reports():
    plant = SimulatedPlant(lambda x, u: x + u, [0.0, 0.0], noise=[0, 0.3], resolution=[0.25, 0], seed=0)
    run = run_open_loop(plant, np.full(2000, 0.1015625))
    np.testing.assert_allclose(plant.true_states[:, 1], 0.1015625 * np.arange(2001), atol=1e-9)
    assert not (run.x[:, 0] % 0.25).any()
    assert abs(run.x - plant.true_states)[:, 0].max() <= 0.125
    assert (run.x - plant.true_states)[:, 1].std() == pytest.approx(0.3, rel=0.05)
    with pytest.raises(ValueError, match="one for each state"):
        SimulatedPlant(lambda x, u: x, [0.0, 0.0], noise=[1, 2, 3])


class Oscillator:
    """Second order, with only its position measured."""

    def reset(self):
        self.y, self.u = [0.0, 0.0], 0.0
        return 0.0

    def apply(self, u):
        self.y, self.u = [1.2 * self.y[0] - 0.7 * self.y[1] + 0.4 * u[0] + 0.1 * self.u, self.y[0]], u[0]
        return self.y[0]


@pytest.mark.parametrize("delay", [0, 1])
def test_a_narx_model_steers_a_plant_whose_state_is_hidden(delay):
    y, u = run_open_loop(Oscillator(), np.random.default_rng(0).uniform(-1, 1, 50))
    narx = NARX(2, 2, LinearRegression(), delay=delay).fit(y[1:] if delay == 0 else y, u)
    axis = np.linspace(-2, 2, 5)
    policy = fuzzy_v_iteration(
        narx.step, lambda x, u, x_next: -jnp.abs(x_next[0] - 1), [axis] * 3, np.linspace(-2, 2, 21)
    )
    states = []
    run = run_closed_loop(Oscillator(), lambda x: policy(states.append(x) or x), 20, observer=narx)
    assert states[0].tolist() == [0, 0, 0]
    assert states[5].tolist() == [run.x[5, 0], run.x[4, 0], run.u[4, 0]]
    np.testing.assert_allclose(run.x[3:], 1, atol=0.08)
