"""The objective: a simulation's error, from one sweep of Newton's method on a guess of its path."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from srjax.expressions.interpreter import Interpreter, Workspace
from srjax.expressions.kernels import computed_once, transposed
from srjax.expressions.prefix import ONE, Prefix, pick
from srjax.fitting.least_squares import gram_of, on_leading, product, whitener
from srjax.fitting.objective import Fit, Point, Settling, growth, unfitted
from srjax.fitting.parameters import Kind, Structure, jacobian, move_constants
from srjax.fitting.residuals import ACCURACY, independence
from srjax.fitting.space import PROBES
from srjax.fitting.trajectory.data import Flow, Path, Trajectory
from srjax.fitting.trajectory.initial_states import transients, without_transients
from srjax.fitting.trajectory.linearisation import Linearisation, Predictor, before, probe_origins
from srjax.fitting.trajectory.recurrence import propagate

_START_WEIGHT = 2.0  # a state's gain falls as this over its age. With 1 it would be the mean of all errors
# Of the states' mean error, so that one that is nearly exact does not outweigh the others.
_LEAST_SHARE = 1e-3
# The scale and offset of a hidden state are arbitrary, so to first order even its last term could go for
# nothing. So in the linearisation alone, moving it by its own spread counts as this share of the error.
_TETHER = 0.05
_DIVERGED = 1e12  # a relative squared error
_NEAR = 0.2  # of the spread: how far from its guess a path may be for the Jacobians there to hold
_OVERSHOOT = 5.0  # spreads: a larger correction is no better than none
_ACCURACY_IN_FLOAT32 = 1e-4

ByStep = Float[Array, "steps states"]
Motion = Float[Array, "steps states vectors"]


class Weighting(NamedTuple):
    """How a change of the path becomes one of the residual."""

    weights: ByStep
    carried: ByStep  # the share of the error before that is taken for drift
    transients: Float[Array, "transients errors"] | None  # what solved initial states take away


class Simulation(NamedTuple):
    """A model's path, and how that responds to a change of the equations."""

    guess: Path
    linear: Linearisation  # around the guess
    weighting: Weighting
    error: Float[Array, ""]  # the relative mean square, with the drift
    worst: Float[Array, ""]  # that of one state
    # The Jacobian of the path by the parameters. In the place of the array's idle intercept: the correction.
    sensitivity: Float[Array, "steps states parameters"]
    motion: Float[Array, "parameters rows"] | None = None  # that, weighted
    gram: Float[Array, "parameters parameters"] | None = None
    gradient: Float[Array, " parameters"] | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TrajectoryError:
    """`count` times the geometric mean of the states' relative squared errors, whose noise is not known.

    A drifting disturbance would be fitted with false terms. So each error counts less a share of the one
    before it, and the share is that which fits best: a noise model of first order, after Box and Jenkins.

    The square of the path's last correction counts as error too. It vanishes as the sweeps converge, and
    until then no model gains by a path that it would not follow.
    """

    data: Trajectory
    gains: ByStep
    scored: ByStep  # 1 or 0
    count: Float[Array, ""]
    flow: Flow = field(metadata={"static": True})
    batched: bool = field(metadata={"static": True})
    has_intercept: Bool[Array, " equations"] | None = None  # where it is false, the intercept stays as it is
    guess: Path | None = None  # of any model's path, where there is a better one than the data

    @classmethod
    def of(
        cls, data: Trajectory, horizon: Int[Array, ""], count: Float[Array, ""], flow: Flow, batched: bool
    ) -> "TrajectoryError":
        """A run forgets its errors after about `horizon` samples. With 0 it never sees a measurement.

        A measured state is drawn towards the data, at first strongly, which estimates where it started. Lags
        that are corrected one by one would no longer fit together, so they start afresh instead. With
        `flow.pieces`, the first start is solved for.
        """
        age, given = data.age[:, None], ~data.live[:, None]
        if flow.depth == 1:
            at_first = 0 if flow.pieces else _START_WEIGHT / (age + 1 + _START_WEIGHT)
            gains = jnp.maximum(at_first, 1 / horizon)
            scored = ~given
        else:
            phase = age % (horizon + data.lead - 1)
            gains, scored = phase >= horizon - 1, ~given & ((phase < horizon) | (horizon <= 1))
        gains = jnp.where(given, 1, jnp.where(data.present & (horizon > 0), gains, 0))
        dtype = data.signals.dtype
        return cls(data, gains.astype(dtype), (scored & data.present).astype(dtype), count, flow, batched)

    def start(self, prefix: Prefix) -> Point:
        """Any model worth having follows the data, so they are the first guess of its path."""
        measured = jnp.asarray(self.data.states)
        return Point(prefix, measured if self.guess is None else self.guess)

    def unfitted(self, prefix: Prefix, parameters: int) -> Fit:
        (steps, states), flow = self.gains.shape, self.flow
        equations, errors = flow.equations(states), steps * self._measured
        linear = Linearisation(
            jnp.zeros((len(self.data.entry), steps + PROBES)),
            jnp.zeros((equations, steps + PROBES)),
            jnp.zeros((steps, states, flow.depth * states)),
            jnp.zeros((steps, states, equations)) if flow.continuous or flow.template else None,
        )
        basis = jnp.zeros((flow.pieces * flow.free_steps * states, errors)) if flow.pieces else None
        run = Simulation(
            self.start(prefix).path,  # type: ignore[arg-type]
            linear,
            Weighting(self.scored, self.scored, basis),
            error=jnp.zeros(()),
            worst=jnp.zeros(()),
            sensitivity=jnp.zeros((steps, states, parameters)),
            motion=jnp.zeros((parameters, self.gains.size)),
            gram=jnp.zeros((parameters, parameters)),
            gradient=jnp.zeros(parameters),
        )
        settling = Settling(jnp.zeros(()), jnp.asarray(True))
        return unfitted(prefix, self.gains.size, parameters)._replace(run=run, settling=settling)

    def evaluate(
        self,
        point: Point,
        structure: Structure,
        workspace: Workspace,
        interpreter: Interpreter,
        damping: Float[Array, ""],
    ) -> tuple[Fit, Float[Array, " parameters"], Workspace]:
        predictor = self.predictor(point.prefix, structure, interpreter)
        guess, defect, linear, workspace = self._defect(predictor, point, workspace)
        sensitivity = self._sensitivity(predictor, linear, workspace, defect)
        errors, basis = self.errors(guess + sensitivity[..., 0], linear.feedback)
        residual, weighting, error, plain = self._weighed(errors, basis)
        run = Simulation(guess, linear, weighting, plain, self._mean_squares(errors).max(), sensitivity)
        motion = self._motion(run)
        fit = self._linearised(point.prefix, structure, run, motion, residual, damping)
        unsettled = product(motion[0], motion[0])
        is_sound = jnp.isfinite(fit.inverse_factor.sum() + unsettled + defect.sum()) & (plain < _DIVERGED)
        inverse_factor = jnp.where(is_sound, fit.inverse_factor, 0)
        coordinates = jnp.where(is_sound, product(inverse_factor, fit.run.gradient), 0)
        is_near = is_sound & self._stays_near(sensitivity, product(coordinates, inverse_factor))
        fit = fit._replace(
            squared_error=jnp.where(is_sound, error + unsettled, jnp.inf),
            inverse_factor=inverse_factor,
            run=fit.run._replace(error=plain * (1 + unsettled / error)),
            settling=Settling(unsettled, ~is_near),
        )
        return fit, coordinates, workspace

    def _stays_near(self, sensitivity: Motion, step: Float[Array, " parameters"]) -> Bool[Array, ""]:
        """To the guess, by the correction alone or, as in multiple shooting, with a step that undoes it."""
        moves = jnp.stack([sensitivity[..., 0], product(sensitivity, step.at[0].set(1))]) / self.data.spread
        return jnp.sum(moves**2 * self.data.live[:, None], (1, 2)).min() < _NEAR**2 * self.data.live.sum()

    def _defect(
        self, predictor: Predictor, point: Point, workspace: Workspace
    ) -> tuple[Path, Path, Linearisation, Workspace]:
        """The guess, and by how much each of its steps misses the prediction from the steps before."""
        assert point.path is not None
        linear, predicted, workspace = predictor.swept_along(point.path, workspace)
        return point.path, jnp.where(self.data.live[:, None], predicted - point.path, 0), linear, workspace

    def transferred(
        self,
        trial: Prefix,
        structure: Structure,
        workspace: Workspace,
        interpreter: Interpreter,
        known: Fit,
        damping: Float[Array, ""],
    ) -> tuple[Fit, Float[Array, " parameters"], Workspace]:
        """What `evaluate` would give, to first order around the path of another model.

        Without this, dropping one of two terms that nearly cancel would give a run too far off to tune.
        """
        run, predictor = known.run, self.predictor(trial, structure, interpreter)
        workspace = predictor.swept(run.linear.columns, workspace)
        jump = predictor.values(workspace) - run.linear.values
        defect = run.linear.forcing(jump, jnp.arange(len(jump))).sum(-1)
        sensitivity = self._sensitivity(predictor, run.linear, workspace, defect)
        run = run._replace(guess=run.guess + run.sensitivity[..., 0], sensitivity=sensitivity)
        motion = self._motion(run)
        fit = self._linearised(trial, structure, run, motion, known.residual - motion[0], damping)
        rise = product(fit.residual, fit.residual) - product(known.residual, known.residual)
        fit = fit._replace(squared_error=known.squared_error - known.settling.error + rise)  # type: ignore[union-attr]
        return fit, product(fit.inverse_factor, fit.run.gradient), workspace

    def predictor(self, prefix: Prefix, structure: Structure, interpreter: Interpreter) -> Predictor:
        return Predictor(prefix, structure, interpreter, self.flow, self.data, self.gains)

    def errors(
        self, path: Path, feedback: Float[Array, "steps states entries"] | None
    ) -> tuple[ByStep, Float[Array, "transients errors"] | None]:
        """Relative ones. With `feedback`, initial states are solved for, and the basis of that comes too."""
        data = self.data
        errors = jnp.where(self.scored > 0, data.states - path, 0)
        errors = errors * data.root_weights / data.spread
        if feedback is None or not self.flow.pieces:
            return errors, None
        basis = transients(feedback, self.scored * data.root_weights, data, self.flow, self.batched)
        return without_transients(errors[..., None], basis)[..., 0], basis

    def revisit(
        self, fit: Fit, structure: Structure, workspace: Workspace, interpreter: Interpreter
    ) -> Workspace:
        return self.predictor(fit.prefix, structure, interpreter).swept(fit.run.linear.columns, workspace)

    def moved(self, prefix: Prefix, structure: Structure, step: Float[Array, " parameters"]) -> Prefix:
        scale = prefix.scale + structure.by_node(step, Kind.COEFFICIENT)
        return move_constants(prefix._replace(scale=scale), structure, step)

    def path_after(self, fit: Fit, step: Float[Array, " parameters"]) -> Path:
        """Corrected, and moved with the numbers. The next sweep then has only the second order to mend."""
        step = step.at[0].set(1)
        change = jnp.where(step != 0, fit.run.sensitivity * step, 0).sum(-1)
        path = fit.run.guess + change
        # Far from its solution, Newton's method can overshoot without bound. The way back stays open.
        distance = jnp.minimum(jnp.abs(change), jnp.abs(path - self.data.states))
        return jnp.where(distance < _OVERSHOOT * self.data.spread, path, fit.run.guess)

    def retreat(
        self, best: Fit, shortened: Float[Array, " parameters"], damping: Float[Array, ""]
    ) -> tuple[Float[Array, " parameters"], Float[Array, ""]]:
        """Lagged signals are nearly dependent, so the useful damping varies over many decades.

        The curvature along the failed step tells it: with twice as much, that step shrinks to a third.
        """
        gram = best.run.gram
        curvature = product(shortened, product(gram, shortened)) / product(shortened**2, jnp.diagonal(gram))
        damping = jnp.fmax(damping, 2 * curvature)
        inverse_factor = whitener(gram, damping)
        return product(product(inverse_factor, best.run.gradient), inverse_factor), damping

    def overlaps(
        self,
        fit: Fit,
        basis: Float[Array, "parameters rows"],
        changes: Float[Array, "vectors points"],
        equation: Int[Array, ""] | None,
        used: Int[Array, ""] | None,
    ) -> tuple[Float[Array, "vectors parameters"], Float[Array, " vectors"]]:
        linear = fit.run.linear
        forcing = linear.forcing(changes, jnp.reshape(equation, 1))  # type: ignore[arg-type]
        effects = self._weighted(self._propagated(linear, forcing), fit.run.weighting)

        def products(count: int) -> Float[Array, "parameters vectors"]:
            return jnp.pad(product(basis[:count], effects), ((0, len(basis) - count), (0, 0)))

        # A product with a transposed first factor would take four times as long.
        by_parameter = computed_once(on_leading(products, used, len(basis)))
        return by_parameter.T, product(jnp.ones(len(effects)), effects**2)

    def independence(self, fit: Fit) -> Float[Array, ""]:
        errors = fit.residual.reshape(self.gains.shape)
        return independence(errors, self._previous(errors))[: self._measured].mean()

    def mean_squares(self, errors: ByStep) -> Float[Array, "2 states"]:
        """Of relative errors as they are, and of what remains beside the drift."""
        previous = self._previous(errors) * self.scored
        both = errors, errors - self._drift(errors, previous) * previous
        squares = jnp.stack([self._mean_squares(each) for each in both])
        return jnp.where((squares[0] < _DIVERGED).all(), squares, jnp.inf)

    def amplification(self, fit: Fit) -> Float[Array, ""]:
        """How far the simulation strays, relative to the spread, under a disturbance of that size.

        Hidden states are left alone, since no horizon limits how they add one up.
        """
        spread = self.data.spread
        signs = np.random.default_rng(0).choice([-1, 1], (len(self.gains), 1, 1)).astype(np.int8)
        motion = self._propagated(fit.run.linear, jnp.diag(spread)[:, : self._measured] * signs)
        return jnp.sqrt(jnp.sum((motion * (self.scored / spread)[..., None]) ** 2) / self.scored.sum())

    def by_point(
        self, fit: Fit, equation: Int[Array, ""] | None
    ) -> tuple[Float[Array, " _"], Float[Array, " _"]]:
        state = jnp.minimum(equation, self._measured - 1)  # type: ignore[arg-type]
        own = pick(fit.residual.reshape(self.gains.shape).T, state)
        return own, jnp.ones_like(own)

    def basis(
        self, fit: Fit, structure: Structure, vectors: Float[Array, "parameters points"]
    ) -> tuple[Float[Array, "parameters rows"], Float[Array, " probes"]]:
        """An equation's doubt at the probes is taken relative to its doubt on the trajectory."""
        equation, steps = pick(structure.equation, structure.node), len(self.gains)  # type: ignore[arg-type]
        basis, values = product(fit.inverse_factor, fit.run.motion), fit.run.linear.values
        sample = jnp.concatenate([vectors[:, probe_origins(steps).ravel()], vectors[:, steps:]], 1)
        is_used = structure.is_inner | (structure.kind == Kind.COEFFICIENT)
        own = (is_used & (equation == jnp.arange(len(values))[:, None]))[..., None]
        variance = jnp.sum(product(fit.inverse_factor, jnp.where(own, sample, 0)) ** 2, 1)
        doubt = variance[:, -PROBES:] / variance[:, :-PROBES].mean(1, keepdims=True)
        doubt = jnp.where(own.any(1), doubt / growth(values, steps) ** 2 * own.sum(1), 0)  # Some are spare.
        return basis, doubt.sum(0) / self.count

    @property
    def _measured(self) -> int:
        return len(self.data.adds) - self.flow.hidden

    def _mean_squares(self, errors: ByStep) -> Float[Array, " states"]:
        return (errors**2).sum(0) / jnp.maximum(self.scored.sum(0), 1)

    def _drift(self, errors: ByStep, previous: ByStep) -> Float[Array, " states"]:
        share = (errors * previous).sum(0) / (previous**2).sum(0)
        return jnp.nan_to_num(share).clip(0, self.data.most_drift)

    def _previous(self, errors: ByStep) -> ByStep:
        """A step without a measurement, as within an ODE's interval, passes on the error before it."""
        steps = jnp.arange(len(errors), dtype=jnp.int32)[:, None]
        return before(jnp.take_along_axis(errors, lax.cummax(jnp.where(self.scored > 0, steps, 0)), 0))

    def _weighed(
        self, errors: ByStep, basis: Float[Array, "transients errors"] | None
    ) -> tuple[Float[Array, " rows"], Weighting, Float[Array, ""], Float[Array, ""]]:
        """The residual and its weighting, the objective, and the mean square with the drift."""
        counts = self.scored.sum(0)
        shares, floor = counts / counts.sum(), accuracy(self.flow, errors.dtype) ** 2 + self.data.rounding

        def variances_of(errors: ByStep) -> Float[Array, " states"]:
            squares = self._mean_squares(errors)
            return squares + _LEAST_SHARE * (shares * squares).sum() + floor

        plain = jnp.exp((shares * jnp.log(variances_of(errors))).sum())
        previous = before(errors) * self.scored
        carried = computed_once(self._drift(errors, previous) * self.scored * before(self.scored))
        errors = computed_once(errors - carried * previous)
        variances = variances_of(errors)
        error = self.count * jnp.exp((shares * jnp.log(variances)).sum())
        # With these weights the residual's square is about the error, and has its slope.
        balance = 1 / variances + _LEAST_SHARE * (shares / variances).sum()
        balance = computed_once(jnp.sqrt(error * balance / counts.sum()))
        tether = self.scored[:, :1] * jnp.sqrt(_TETHER * error / counts[0])
        weights = jnp.where(jnp.arange(len(counts)) < self._measured, self.scored * balance, tether)
        weighting = Weighting(computed_once(weights / self.data.spread), carried, basis)
        return (errors * balance).ravel(), weighting, error, plain

    def _propagated(self, linear: Linearisation, forcing: Motion) -> Motion:
        return propagate(linear.feedback, forcing, self.data.length, self.batched)

    def _sensitivity(
        self, predictor: Predictor, linear: Linearisation, workspace: Workspace, defect: Path
    ) -> Float[Array, "steps states parameters"]:
        """Each equation has its own intercept, so the array's is idle, and the defect takes its place."""
        structure = predictor.structure
        equation, seen = pick(structure.equation, structure.node), structure.kind != Kind.INTERCEPT  # type: ignore[arg-type]
        if self.has_intercept is not None:
            is_intercept = structure.is_linear & (pick(predictor.prefix.code, structure.node) == ONE)
            seen &= ~is_intercept | pick(self.has_intercept, equation)
        forcing = linear.forcing(jnp.where(seen[:, None], jacobian(structure, workspace), 0), equation)
        # Where the guess is outside an operator's domain, its neighbours may yet draw it inside.
        defect = jnp.where(jnp.isfinite(defect), defect, 0)
        return self._propagated(linear, jnp.where(jnp.arange(len(seen)) == 0, defect[..., None], forcing))

    def _weighted(self, motion: Motion, weighting: Weighting) -> Float[Array, "rows vectors"]:
        """What changes of the path do to the weighted prediction."""
        # A hidden state has no measurement, but its tether has a weight.
        root_weights = jnp.where(jnp.arange(motion.shape[1]) < self._measured, self.data.root_weights, 1)
        now = motion * root_weights[..., None]
        if weighting.transients is not None:
            spread = self.data.spread[:, None]
            now = without_transients(now / spread, weighting.transients) * spread
        change = (now - weighting.carried[..., None] * before(now)) * weighting.weights[..., None]
        return change.reshape(-1, motion.shape[-1])

    def _motion(self, run: Simulation) -> Float[Array, "parameters rows"]:
        return transposed(self._weighted(run.sensitivity, run.weighting))

    def _linearised(
        self,
        prefix: Prefix,
        structure: Structure,
        run: Simulation,
        motion: Float[Array, "parameters rows"],
        residual: Float[Array, " rows"],
        damping: Float[Array, ""],
    ) -> Fit:
        """Without its error."""
        is_used = structure.kind != Kind.INTERCEPT
        gram = gram_of(motion, None if self.batched else structure.parameter_count)
        gram = jnp.where(is_used & is_used[:, None], gram, 0)
        equation = pick(structure.equation, structure.node)  # type: ignore[arg-type]
        intercept = ((equation == equation[:, None]) & (structure.kind == Kind.COEFFICIENT)).argmax(1)
        level = jnp.take_along_axis(gram, intercept[:, None], 1)[:, 0] ** 2 / jnp.diagonal(gram)[intercept]
        run = run._replace(motion=motion, gram=gram, gradient=product(motion, residual))
        energy, settled = jnp.diagonal(gram) - level, Settling(jnp.zeros(()), jnp.asarray(False))
        return Fit(prefix, None, residual, energy, whitener(gram, damping), run, settled)  # type: ignore[arg-type]


def accuracy(flow: Flow, dtype: np.dtype) -> float:
    """That of a simulation, relative to the spread."""
    return ACCURACY[flow.continuous] if dtype == jnp.float64 else _ACCURACY_IN_FLOAT32


def normalised(prefix: Prefix, structure: Structure) -> Prefix:
    """With the offsets of all terms moved into their equations' intercepts."""
    is_root, equation = structure.shape.is_root, structure.equation
    offset = jnp.where(is_root & (equation == equation[:, None]), prefix.shift, 0).sum(1)  # type: ignore[index]
    return prefix._replace(
        scale=prefix.scale + jnp.where(is_root & (prefix.code == ONE), offset, 0),
        shift=jnp.where(is_root, 0, prefix.shift),
    )
