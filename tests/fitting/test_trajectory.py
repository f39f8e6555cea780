"""Simulations of prefix arrays and their derivatives, against NumPy, SciPy and finite differences."""

from dataclasses import replace
from functools import partial
from itertools import islice, pairwise
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from srjax.dynamics.identification.starts import least_squares
from srjax.dynamics.identification.system import System, decoded, encoded
from srjax.dynamics.recordings.lags import Lags
from srjax.dynamics.recordings.recording import Recording
from srjax.expressions.grammar import Grammar
from srjax.expressions.interpreter import ByLevel, Sequential
from srjax.expressions.operators import resolve_operators
from srjax.expressions.prefix import shape_of
from srjax.expressions.tree import Constant, Variable, call, evaluate_numpy
from srjax.fitting import criterion
from srjax.fitting.calibration.reading import read_template
from srjax.fitting.objective import Point
from srjax.fitting.parameters import Free, structure_of
from srjax.fitting.space import Prior, SearchSpace
from srjax.fitting.table import Table
from srjax.fitting.trajectory.error import TrajectoryError, normalised
from srjax.fitting.trajectory.program import EncodedSystem, ExactError, SystemTuner
from srjax.fitting.trajectory.recurrence import propagate
from srjax.model.equation import Equation
from srjax.model.terms import parse_term

GRAMMAR = Grammar.of(resolve_operators(["+", "*", "/", "sin", "tanh", "sign"]))
SCHEDULES = {
    "exact": (ExactError, Sequential(GRAMMAR.operators, True)),
    "sequential": (TrajectoryError, Sequential(GRAMMAR.operators, True)),
    "by level": (TrajectoryError, ByLevel(GRAMMAR.operators, True, (6, 8, 8, 8))),
}
RANDOM = np.random.default_rng(0)
# Two outputs and an input. The term that the user gave is column 6.
LAGS, NAMES = Lags(((1, 2), (1, 3)), ((0, 2),)), ["a1", "a2", "b1", "b3", "u0", "u2", "given"]
GIVEN = parse_term("cos(a1)*b3", NAMES)
RECORDINGS = [Recording(*np.split(RANDOM.normal(size=(n, 3)), [2], 1), np.arange(n)) for n in (70, 45)]


def equations(names, *texts):
    return tuple(
        Equation(0.05, tuple(each.values()), tuple(parse_term(text, names) for text in each))
        for each in texts
    )


NARX = equations(
    NAMES,
    {"a1": -0.6, "sin(0.8*a2 + b1)": 0.3, "u0": 0.5, "given": 0.2},
    {"b3": 0.4, "a1*u2/(2.5 + b1^2)": 0.7},
)


def system_of(lags, X, suggested=(), **fields):
    states, prior = len(lags.outputs), Prior(frozenset(range(X.shape[1])), (), suggested)
    space = SearchSpace(Table.of(X, X[:, :states], np.ones(len(X))), [prior] * states, 10, 7, float)
    return System(
        lags, None, space, spread=np.array([1.0, 2.0]), resolution=np.zeros(2), samples=10**6, **fields
    )


DISCRETE = system_of(LAGS, LAGS.table(RECORDINGS)[0], (GIVEN,), bases=(0, None))


@partial(jax.jit, static_argnames=("flow", "schedule"))
def swept(prefix, path, data, horizon, step, flow, schedule):
    """One sweep for the model moved by `step`: the path, its derivatives, what is scored, and two errors."""
    (kind, interpreter), shape = SCHEDULES[schedule], shape_of(prefix.code, GRAMMAR.operators)
    free, columns = Free.of(prefix, shape), len(data.entry)
    structure = structure_of(prefix.code, shape, free, interpreter, columns, 24, is_system=True)
    objective = kind.of(data, horizon, jnp.ones(()), flow, interpreter.batched)
    prefix = objective.moved(normalised(prefix, structure), structure, step)
    workspace = interpreter.workspace(objective.unfitted(prefix, 24).run.linear.columns, len(prefix.code))
    fit = objective.evaluate(Point(prefix, path), structure, workspace, interpreter, jnp.zeros(()))[0]
    derivatives = jnp.nan_to_num(fit.run.motion / fit.run.weighting.weights.ravel()).at[0].set(0)
    return (
        objective.path_after(fit, 0 * step),
        derivatives,
        objective.scored > 0,
        fit.squared_error,
        fit.settling.error,
    )


def sweeps(system, model, data, horizon=0, step=0.0, schedule="sequential"):
    """From the measurements on."""
    prefix, path, step = encoded(model, GRAMMAR.operators, 64), data.signals[:, :2], np.zeros(24) + step
    while True:
        with jax.enable_x64(True):
            path, *others = jax.device_get(swept(prefix, path, data, horizon, step, system.flow, schedule))
        yield path, *others


def run(system, model, data, *arguments, **options):
    """The errors once the path has converged, their derivatives by the parameters, and what is scored."""
    # Each sweep settles one more step at least.
    for (before, *_), last in islice(pairwise(sweeps(system, model, data, *arguments, **options)), 256):
        if np.allclose(last[0], before, rtol=0, atol=1e-13):
            break
    path, derivatives, scored, *_ = last
    return np.where(scored, data.signals[:, :2] - path, 0), derivatives, scored


def free_run_errors(model, recording):
    signals = np.hstack([recording.y, recording.u])
    for k in range(3, len(signals)):
        X = LAGS.regressors(signals, np.array([k]))
        X = np.c_[X, evaluate_numpy(GIVEN, X)]
        signals[k, :2] = [evaluate_numpy(each.expression(), X)[0] for each in model] + np.array([X[0, 0], 0])
    return (recording.y - signals[:, :2])[3:]


leaves = st.builds(Variable, st.integers(0, 6))
numbers = st.builds(Constant, st.floats(0.1, 0.9))
arguments = leaves | st.builds(lambda c, a, b: call("+", call("*", c, a), b), numbers, leaves, leaves)
bounded = st.builds(call, st.sampled_from(["sin", "tanh"]), arguments)
features = st.lists(bounded | st.builds(partial(call, "*"), bounded, bounded), max_size=2)
systems = st.tuples(*[features.map(lambda each: Equation(0.1, (0.3, -0.2)[: len(each)], tuple(each)))] * 2)


@given(systems)
def test_a_system_survives_its_encoding(model):
    X, back = RANDOM.normal(size=(5, 7)), decoded(encoded(model, GRAMMAR.operators, 64), GRAMMAR.operators)
    for ours, theirs in zip(back, model, strict=True):
        np.testing.assert_allclose(
            evaluate_numpy(ours.expression(), X), evaluate_numpy(theirs.expression(), X)
        )


@pytest.mark.parametrize("schedule", SCHEDULES)
@given(model=systems | st.just(NARX))
def test_a_free_run_is_that_of_a_numpy_loop(model, schedule):
    wide = replace(DISCRETE, spread=np.array([10.0, 20.0]))  # These runs drift far from the random data.
    errors, _, scored = run(wide, model, wide.trajectory(RECORDINGS, 128), schedule=schedule)
    expected = np.vstack([free_run_errors(model, each) for each in RECORDINGS])
    np.testing.assert_allclose(errors[scored].reshape(-1, 2), expected, atol=1e-9)


def test_a_run_too_far_off_to_follow_counts_as_no_better_than_it_is():
    drifting, data = (Equation(0.5, (), ()),) * 2, DISCRETE.trajectory(RECORDINGS, 128)
    exact = next(sweeps(DISCRETE, drifting, data, schedule="exact"))
    assert np.abs(exact[0]).max() > 30
    for path, _, _, error, _ in islice(sweeps(DISCRETE, drifting, data), 4):
        assert np.abs(path).max() < 10 and error > exact[3]


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("horizon", [1, 7, 1000])
def test_the_derivatives_are_those_of_finite_differences(horizon, schedule):
    as_started = SimpleNamespace(
        flow=replace(DISCRETE.flow, pieces=0)
    )  # A solved start takes its share away.
    model = partial(run, as_started, NARX, DISCRETE.trajectory(RECORDINGS, 128), horizon, schedule=schedule)
    derivatives = model()[1]
    assert derivatives.any(1).sum() == 10  # two intercepts, six coefficients and two inner constants
    for step, slope in zip(1e-6 * np.eye(24), derivatives, strict=True):
        np.testing.assert_allclose((model(-step)[0] - model(step)[0]).ravel() / 2e-6, slope, atol=1e-6)


STATES = Lags.of_state_space(2, 1)


@pytest.mark.parametrize("schedule", ["sequential", pytest.param("by level", marks=pytest.mark.slow)])
def test_the_derivatives_pass_through_a_template(schedule):
    texts = {"a": "k*tanh(?) + 0.3*b", "b": "?*sin(a) - k*k*b"}
    template = read_template(texts, {"k": (0.5, 0, 1)}, ["a", "b", "u"], ["a", "b"], ())
    system = system_of(STATES, STATES.table(RECORDINGS)[0], bases=(None, None), template=template)
    holes = equations(["a", "b", "u"], {"a*u": 0.7, "b": 0.2}, {"u": -0.4})
    model = partial(
        run, system, (*holes, Equation(0.5, (), ())), system.trajectory(RECORDINGS, 128), schedule=schedule
    )
    (a, b), (u,) = RECORDINGS[0].y[0], RECORDINGS[0].u[0]
    expected = 0.5 * np.tanh(0.05 + 0.7 * a * u + 0.2 * b) + 0.3 * b, (0.05 - 0.4 * u) * np.sin(a) - 0.25 * b
    errors, derivatives, _ = model()
    np.testing.assert_allclose(errors[1], RECORDINGS[0].y[1] - expected)
    assert derivatives.any(1).sum() == 6
    for step, slope in zip(1e-6 * np.eye(24), derivatives, strict=True):
        np.testing.assert_allclose((model(0, -step)[0] - model(0, step)[0]).ravel() / 2e-6, slope, atol=1e-6)


def test_each_recordings_hidden_start_is_solved_for():
    recordings = []
    for each, x in zip(RECORDINGS, ([1.0, 3.0], [0.0, -2.0]), strict=True):
        states = [x := [0.9 * x[0] + x[1] + 0.05, 0.8 * x[1] + u + 0.05] for u in (0, *each.u[:-1, 0])]
        recordings.append(Recording(np.array(states) * [1, 0], each.u, each.t))  # The guess is 0.
    system = system_of(STATES, STATES.table(recordings)[0], bases=(None, None), hidden=1)
    data, interpreter = system.trajectory(recordings, 128), SCHEDULES["exact"][1]
    program = jax.jit(SystemTuner(GRAMMAR, interpreter, 24, system.flow).simulated)
    models = [equations(["a", "b", "u"], {"a": 0.9, "b": 1}, {"b": pole, "u": 1}) for pole in (0.8, 0.7)]
    with jax.enable_x64(True):
        arrays = (encoded(each, GRAMMAR.operators, 64) for each in models)
        systems = [
            EncodedSystem(each.code, np.stack(each[1:]), np.zeros((3, 64), bool), np.ones(3, bool))
            for each in arrays
        ]
        as_guessed, solved = (
            [program(each, data, horizon, system.plain_columns).squares[0, 0] for each in systems]
            for horizon in (0, 1000)
        )
    assert solved[0] < 1e-12 and min(as_guessed[0], solved[1]) > 0.1


def test_of_long_recordings_there_are_excerpts_that_each_start_from_measurements():
    ramp = np.arange(30_000.0)
    data = DISCRETE.trajectory([Recording(np.c_[ramp, ramp], ramp[:, None], ramp)], 2048)
    assert len(data.signals) == 2048 and data.values == 2 * (2048 - 8 * 3)  # 8 excerpts
    values, (steps,) = data.signals[:, 0], np.nonzero(data.live)
    assert values.min() < 7_500 and values.max() > 22_500
    np.testing.assert_array_equal(values[steps - 3], values[steps] - 3)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(("steps", "states", "depth"), [(48, 2, 1), (160, 1, 20), (32, 3, 20)])
def test_the_recurrence_is_that_of_a_numpy_loop(batched, steps, states, depth):
    random = np.random.default_rng(0)
    feedback = random.normal(size=(steps, states, depth * states)) / (depth * states) ** 0.5
    forcing, z = random.normal(size=(steps, states, 3)), np.zeros((depth * states, 3))
    for matrix, force in zip(feedback, forcing, strict=True):
        z = np.vstack([z, matrix @ z[-depth * states :] + force])
    with jax.enable_x64(True):
        ours = jax.jit(propagate, static_argnums=3)(feedback, forcing, np.int32(steps), batched)
    np.testing.assert_allclose(ours, z[depth * states :].reshape(forcing.shape), atol=1e-10)


def test_on_an_accelerator_no_loop_has_a_trip_for_each_step():
    def operations(program):
        inner = (
            operations(each) * equation.params.get("length", 1)
            for equation in program.eqns
            for each in (getattr(value, "jaxpr", None) for value in equation.params.values())
            if each is not None
        )
        assert "while" not in {equation.primitive.name for equation in program.eqns}  # or the host would wait
        return len(program.eqns) + sum(inner)

    def counted(steps):
        data, prefix = DISCRETE.trajectory(RECORDINGS, steps), encoded(NARX, GRAMMAR.operators, 64)
        with jax.enable_x64(True):
            arguments = prefix, data.signals[:, :2], data, 7, np.zeros(24), DISCRETE.flow, "by level"
            return operations(swept.trace(*arguments).jaxpr)

    assert counted(128) < counted(32768) < 1.5 * counted(128)


FRICTION = equations("abu", {"a": 1, "b": 0.1}, {"b": 0.9, "sin(a)": -0.4, "u": 0.2, "sign(b)": -0.04})
X_NEXT, Y_NEXT = equations("abu", {"a*a": -1.4, "b": 1}, {"a": 0.3})
HENON = replace(X_NEXT, intercept=1.0), replace(Y_NEXT, intercept=0.0)


@pytest.mark.parametrize(("model", "horizon"), [(FRICTION, 24), (HENON, 2)], ids=["dry friction", "chaos"])
def test_a_few_sweeps_reach_the_error_of_the_exact_simulation(model, horizon):
    random = np.random.default_rng(1)
    u, x = random.normal(size=(128, 1)).clip(-2, 2), [np.zeros(2)]
    for each in u[:-1]:
        x.append([evaluate_numpy(own.expression(), np.r_[x[-1], each][None])[0] for own in model])
    y = x + 0.01 * np.std(x, 0) * random.normal(size=(128, 2))
    system = system_of(STATES, np.c_[y, u], bases=(None, None))
    data = system.trajectory([Recording(y, u, np.arange(128))], 128)
    exact = next(sweeps(system, model, data, horizon, schedule="exact"))[3]
    first, *_, last = (each[3:] for each in islice(sweeps(system, model, data, horizon), 6))
    assert first[1] > 0.1 * exact and first[0] > exact  # An unsettled path counts against a model.
    assert last[0] == pytest.approx(exact, rel=1e-3) and last[1] < 1e-3 * exact


def swing(x, u):
    return [x[1] + 0.05, 0.05 - 4 * np.sin(x[0]) - 0.3 * x[1] + u]


PENDULUM = equations(["a", "w", "u"], {"w": 1.0}, {"sin(a)": -4.0, "w": -0.3, "u": 1.0})
TIMES, TORQUE = np.cumsum(RANDOM.uniform(0.02, 0.1, 30)), RANDOM.normal(size=30)
CONTINUOUS = system_of(
    Lags.of_state_space(2, 1), RANDOM.normal(size=(30, 3)), bases=(None, None), hold="zero", max_step=0.02
)


def swung(hold):
    x = [np.array([2.0, 0.0])]
    for k in range(29):
        ends = TORQUE[[k, k + (hold == "linear")]]

        def rates(t, x, k=k, ends=ends):
            return swing(x, np.interp(t, TIMES[k : k + 2], ends))

        x.append(solve_ivp(rates, TIMES[k : k + 2], x[-1], rtol=1e-11, atol=1e-12).y[:, -1])
    return replace(CONTINUOUS, hold=hold).trajectory([Recording(np.array(x), TORQUE[:, None], TIMES)], 128)


@pytest.mark.parametrize(
    "schedule", ["exact", "sequential", pytest.param("by level", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_an_ode_follows_scipy_over_uneven_intervals_and_has_its_derivatives(hold, schedule):
    model = partial(run, CONTINUOUS, PENDULUM, swung(hold), schedule=schedule)
    errors, derivatives, scored = model()
    assert scored.sum() == 58 and np.abs(errors).max() < 1e-6
    for step, slope in zip(1e-6 * np.eye(24), derivatives, strict=True):
        np.testing.assert_allclose((model(0, -step)[0] - model(0, step)[0]).ravel() / 2e-6, slope, atol=2e-3)


def test_a_value_that_is_missing_is_neither_scored_nor_fed_back():
    data = swung("zero")
    data.root_weights[1:, 1], data.signals[1:, 1] = 0, 3.0
    errors, _, scored = run(CONTINUOUS, PENDULUM, data, horizon=3)
    assert scored.sum(0).tolist() == [29, 0] and np.abs(errors).max() < 1e-6


def test_a_measured_state_forgets_a_wrong_start():
    data = swung("zero")
    data.signals[0, 0] += 0.1
    corrected, free = (
        np.abs(run(CONTINUOUS, PENDULUM, data, horizon)[0][40:]).max() for horizon in (1000, 0)
    )
    assert corrected < free / 10


def test_a_subexpression_that_equations_share_is_priced_once():
    def cost(*texts):
        prefix = jax.tree.map(jnp.asarray, encoded(equations(["x", "s"], *texts), GRAMMAR.operators, 32))
        shape = shape_of(prefix.code, GRAMMAR.operators)
        equation = jnp.cumsum(shape.is_root & (prefix.code == -1), dtype=jnp.int32) - 1
        return float(criterion.node_costs(prefix, shape, GRAMMAR, equation).sum())

    alone = cost({"x*tanh(s)": 2}, {})
    assert cost({"x*tanh(s)": 2}, {"tanh(s)*x": -3}) == pytest.approx(alone + criterion.SHARED_COST)
    assert cost({"x*tanh(s)": 2}, {"s*tanh(x)": -3}) > alone + 4 * criterion.NODE_COST


def test_a_start_leaves_out_a_term_whose_squares_underflow():
    X = np.random.default_rng(0).uniform(4, 9, (50, 3))
    system = system_of(Lags.of_state_space(2, 1), X, bases=(None, None))
    steep = call("pow", Variable(0), Constant(-384.0))
    first, _ = least_squares(system, [[steep, Variable(0)], []])
    assert first.features == (Variable(0),) and first.coefficients == pytest.approx((1,))
