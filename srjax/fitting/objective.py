"""What a fit minimises. Tuning, the scoring of moves and the criterion know the data only through this."""

from functools import partial
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from srjax.expressions.interpreter import Interpreter, Workspace
from srjax.expressions.kernels import computed_once
from srjax.expressions.prefix import Prefix
from srjax.fitting.least_squares import gram_of, on_leading, product, solve, whitener
from srjax.fitting.parameters import Kind, Structure, jacobian, move_constants

_MOST_GROWTH = 100.0  # beyond the rows, that a model is credited with


class Point(NamedTuple):
    """Where an objective is evaluated."""

    prefix: Prefix
    path: Float[Array, "steps states"] | None = None  # a guess of its simulation, which tuning corrects too


class Settling(NamedTuple):
    """How far a path is from having converged."""

    error: Float[Array, ""]  # the part of the fit's that will go as it does
    is_far: Bool[Array, ""]  # The Jacobian is that of another path, and must move no number.


class Fit(NamedTuple):
    """A model and its linearisation."""

    prefix: Prefix
    squared_error: Float[Array, ""]
    residual: Float[Array, " rows"]  # weighted
    energy: Float[Array, " parameters"]  # each Jacobian vector's sum of squares about its mean
    inverse_factor: Float[Array, "parameters parameters"]  # of the Jacobian's lightly damped Gram matrix
    run: Any = None  # the simulation that it belongs to, if the error is a trajectory's
    settling: Settling | None = None  # likewise

    @property
    def point(self) -> Point:
        return Point(self.prefix, self.run and self.run.guess)


def unfitted(prefix: Prefix, rows: int, parameters: int) -> Fit:
    zeros = partial(jnp.zeros, dtype=prefix.scale.dtype)
    return Fit(prefix, zeros(()) + jnp.inf, zeros(rows), zeros(parameters), zeros((parameters, parameters)))


@runtime_checkable
class Objective(Protocol):
    """A sum of squares. The equations are evaluated on *points*, and the residual has *rows*."""

    @property
    def count(self) -> Float[Array, ""]:
        """The number of independent measurements."""

    def start(self, prefix: Prefix) -> Point: ...

    def unfitted(self, prefix: Prefix, parameters: int) -> Fit: ...

    def evaluate(
        self,
        point: Point,
        structure: Structure,
        workspace: Workspace,
        interpreter: Interpreter,
        damping: Float[Array, ""],
    ) -> tuple[Fit, Float[Array, " parameters"], Workspace]:
        """The fit, its residual's coordinates in the whitened Jacobian, and its vectors."""

    def revisit(
        self, fit: Fit, structure: Structure, workspace: Workspace, interpreter: Interpreter
    ) -> Workspace:
        """The vectors of an earlier fit."""

    def moved(self, prefix: Prefix, structure: Structure, step: Float[Array, " parameters"]) -> Prefix: ...

    def path_after(self, fit: Fit, step: Float[Array, " parameters"]) -> Float[Array, "steps states"] | None:
        """The guess that goes with the moved model."""

    def retreat(
        self, best: Fit, shortened: Float[Array, " parameters"], damping: Float[Array, ""]
    ) -> tuple[Float[Array, " parameters"], Float[Array, ""]]:
        """The step to try after one that failed, and the damping from then on."""

    def overlaps(
        self,
        fit: Fit,
        basis: Float[Array, "parameters rows"],
        changes: Float[Array, "vectors points"],
        equation: Int[Array, ""] | None,
        used: Int[Array, ""] | None,
    ) -> tuple[Float[Array, "vectors parameters"], Float[Array, " vectors"]]:
        """Each change of an equation moves the weighted prediction: that times `basis`, and times itself."""

    def by_point(
        self, fit: Fit, equation: Int[Array, ""] | None
    ) -> tuple[Float[Array, " _"], Float[Array, " _"]]:
        """The residual, and about how much a change matters, at each point but the probes."""

    def basis(
        self, fit: Fit, structure: Structure, vectors: Float[Array, "parameters points"]
    ) -> tuple[Float[Array, "parameters rows"], Float[Array, " probes"]]:
        """An orthonormal basis of the weighted Jacobian, and the variance at the probes for unit noise."""


class RowError(NamedTuple):
    """The weighted error of independent rows. Coefficients are solved for, and so take no steps."""

    weighted_target: Float[Array, " rows"]
    root_weights: Float[Array, " rows"]
    count: Float[Array, ""]  # type: ignore[assignment]
    has_intercept: Bool[Array, ""] | None = None  # where it is false, the intercept stays 0

    def start(self, prefix: Prefix) -> Point:
        return Point(prefix)

    def unfitted(self, prefix: Prefix, parameters: int) -> Fit:
        return unfitted(prefix, len(self.root_weights), parameters)

    def evaluate(
        self,
        point: Point,
        structure: Structure,
        workspace: Workspace,
        interpreter: Interpreter,
        damping: Float[Array, ""],
    ) -> tuple[Fit, Float[Array, " parameters"], Workspace]:
        """Linear parameters come first, so one Cholesky factor solves for them and gives Kaufman's step."""
        prefix = point.prefix
        workspace = interpreter.sweep(prefix, structure.schedule, workspace)
        vectors = self._weighted(jacobian(structure, workspace))
        gram = gram_of(vectors, None if interpreter.batched else structure.parameter_count)
        inverse_factor = whitener(gram, damping * structure.is_inner)
        solution, residual, coordinates = solve(
            vectors, inverse_factor, self.weighted_target, structure.is_linear
        )
        is_root = structure.shape.is_root
        fitted = prefix._replace(
            scale=jnp.where(is_root, structure.by_node(solution, Kind.COEFFICIENT), prefix.scale),
            shift=jnp.where(is_root, solution[0] * (jnp.arange(len(is_root)) == 0), prefix.shift),
        )
        energy = jnp.diagonal(gram) - gram[0] ** 2 / gram[0, 0]
        return (
            Fit(fitted, product(residual, residual), residual, energy, inverse_factor),
            coordinates,
            workspace,
        )

    def revisit(
        self, fit: Fit, structure: Structure, workspace: Workspace, interpreter: Interpreter
    ) -> Workspace:
        return interpreter.sweep(fit.prefix, structure.schedule, workspace)

    def moved(self, prefix: Prefix, structure: Structure, step: Float[Array, " parameters"]) -> Prefix:
        return move_constants(prefix, structure, step)

    def path_after(self, fit: Fit, step: Float[Array, " parameters"]) -> None:
        return None

    def retreat(
        self, best: Fit, shortened: Float[Array, " parameters"], damping: Float[Array, ""]
    ) -> tuple[Float[Array, " parameters"], Float[Array, ""]]:
        return shortened, damping

    def overlaps(
        self,
        fit: Fit,
        basis: Float[Array, "parameters rows"],
        changes: Float[Array, "vectors points"],
        equation: Int[Array, ""] | None,
        used: Int[Array, ""] | None,
    ) -> tuple[Float[Array, "vectors parameters"], Float[Array, " vectors"]]:
        effects = computed_once(self._weighted(changes))

        def products(count: int) -> Float[Array, "vectors parameters"]:
            return jnp.pad(product(effects, basis[:count].T), ((0, 0), (0, len(basis) - count)))

        return on_leading(products, used, len(basis)), jnp.sum(effects * effects, 1)

    def by_point(
        self, fit: Fit, equation: Int[Array, ""] | None
    ) -> tuple[Float[Array, " _"], Float[Array, " _"]]:
        return fit.residual, self.root_weights

    def basis(
        self, fit: Fit, structure: Structure, vectors: Float[Array, "parameters points"]
    ) -> tuple[Float[Array, "parameters rows"], Float[Array, " probes"]]:
        rows, directions = len(fit.residual), product(fit.inverse_factor, vectors)
        output = product(structure.coefficients(fit.prefix) * (structure.kind == Kind.COEFFICIENT), vectors)
        return self._weighted(directions), jnp.sum(directions[:, rows:] ** 2, 0) / growth(output, rows) ** 2

    def _weighted(self, changes: Float[Array, "vectors points"]) -> Float[Array, "vectors rows"]:
        weighted = changes[:, : len(self.root_weights)] * self.root_weights
        if self.has_intercept is None:
            return weighted
        return jnp.where((self.has_intercept | (jnp.arange(len(changes)) > 0))[:, None], weighted, 0)


def growth(output: Float[Array, "*equations points"], rows: int) -> Float[Array, "*equations probes"]:
    """Where a model grows beyond its range on the rows, its doubt counts relative to that.

    Or no law of growth, however well supported, could match a model that levels off.
    """
    low, high = output[..., :rows].min(-1, keepdims=True), output[..., :rows].max(-1, keepdims=True)
    return jnp.fmin(jnp.fmax(jnp.abs(2 * output[..., rows:] - low - high) / (high - low), 1), _MOST_GROWTH)
