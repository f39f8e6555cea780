"""The numbers of a model that fitting may move, and the derivatives by them.

A model is an intercept plus the trees of one prefix array. A root's scale is its tree's coefficient, and the
first root's shift is the intercept. Parameters come in the order intercept, coefficients, inner constants.
"""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from srjax.expressions.interpreter import Interpreter, Schedule, Workspace
from srjax.expressions.prefix import ONE, Prefix, Shape, pick, positions, running_sum


class Kind(IntEnum):
    INTERCEPT = 0
    COEFFICIENT = 1
    SCALE = 2
    SHIFT = 3
    EXPONENT = 4
    ABSENT = 5


class Free(NamedTuple):
    """Which inner constants are parameters."""

    scale: Bool[Array, "*models nodes"]
    shift: Bool[Array, "*models nodes"]
    exponent: Bool[Array, "*models nodes"]

    @classmethod
    def of(cls, prefix: Prefix, shape: Shape) -> "Free":
        """All that are not plain structure."""
        inside = shape.level > 0
        return cls(inside & prefix.has_scale, inside & prefix.has_shift, prefix.has_exponent)

    @property
    def total(self) -> Int[Array, "*models nodes"]:
        return self.scale.astype(jnp.int32) + self.shift + self.exponent


class Structure(NamedTuple):
    """Where an array's nodes and parameters are."""

    shape: Shape
    schedule: Schedule
    node: Int[Array, " parameters"]
    kind: Int[Array, " parameters"]
    adjoint_row: Int[Array, " parameters"]  # a parameter's derivative is this adjoint times that value
    value_row: Int[Array, " parameters"]
    parameter_count: Int[Array, ""]  # may exceed the room for them, which makes the array illegal
    equation: Int[Array, " nodes"] | None = None  # that each node belongs to, in the array of a whole system

    @property
    def is_linear(self) -> Bool[Array, " parameters"]:
        return self.kind <= Kind.COEFFICIENT

    @property
    def is_inner(self) -> Bool[Array, " parameters"]:
        return (self.kind > Kind.COEFFICIENT) & (self.kind < Kind.ABSENT)

    def by_node(self, values: Shaped[Array, " parameters"], kind: Kind) -> Shaped[Array, " nodes"]:
        """The values of the parameters of one kind, each at its node."""
        index = jnp.arange(len(self.shape.size), dtype=jnp.int32)[:, None]
        chosen = jnp.where(self.kind == kind, self.node, -1) == index
        return (chosen & values).any(1) if values.dtype == bool else jnp.where(chosen, values, 0).sum(1)

    def coefficients(self, prefix: Prefix) -> Float[Array, " parameters"]:
        """That of each parameter's tree."""
        return pick(prefix.scale, pick(self.shape.root, self.node))


def structure_of(
    code: Int[Array, " nodes"],
    shape: Shape,
    free: Free,
    interpreter: Interpreter,
    columns: int,
    room: int,
    *,
    is_system: bool = False,
) -> Structure:
    schedule, index = interpreter.schedule(code, shape, columns), jnp.arange(room, dtype=jnp.int32)
    linear, ends = 1 + shape.is_root.sum(dtype=jnp.int32), running_sum(free.total)
    rank = index - linear
    holder = jnp.minimum((ends <= rank[:, None]).sum(1, dtype=jnp.int32), len(code) - 1)
    from_last = pick(ends, holder) - rank
    has_shift, has_exponent = pick(free.shift, holder), pick(free.exponent, holder)
    inner_kind = jnp.where(
        has_exponent & (from_last == 1),
        Kind.EXPONENT,
        jnp.where(has_shift & (from_last - has_exponent == 1), Kind.SHIFT, Kind.SCALE),
    )
    kind = jnp.where(rank < 0, jnp.minimum(index, 1), jnp.where(rank < ends[-1], inner_kind, Kind.ABSENT))
    node = jnp.where(rank < 0, jnp.pad(positions(shape.is_root, room - 1), (1, 0)), holder)
    adjoint_row = jnp.where(
        kind == Kind.EXPONENT, pick(schedule.last_adjoint_row, node), pick(schedule.adjoint_row, node)
    )
    scales = (kind == Kind.COEFFICIENT) | (kind == Kind.SCALE)
    return Structure(
        shape,
        schedule,
        node,
        kind.astype(jnp.int32),
        adjoint_row=jnp.where(kind == Kind.ABSENT, 0, adjoint_row),
        value_row=jnp.where(scales, pick(schedule.value_row, node), 0),
        parameter_count=linear + ends[-1],
        equation=jnp.maximum(running_sum(shape.is_root & (code == ONE)) - 1, 0) if is_system else None,
    )


def jacobian(structure: Structure, workspace: Workspace) -> Float[Array, "parameters points"]:
    """Derivatives by inner constants lack their tree's coefficient as a factor."""
    adjoint = pick(workspace.adjoints, structure.adjoint_row)
    raw = pick(workspace.values, structure.value_row)
    # A cusp, as of a square root at zero, must not spoil the fit of the coefficients.
    usable = structure.is_linear[:, None] | (structure.is_inner[:, None] & jnp.isfinite(adjoint))
    return jnp.where(usable, adjoint * raw, 0)


def move_constants(prefix: Prefix, structure: Structure, step: Float[Array, " parameters"]) -> Prefix:
    """Move the inner constants by `step`, which is in the units of `jacobian`."""
    change = step / structure.coefficients(prefix)
    change = jnp.where(jnp.isfinite(change), change, 0)
    return Prefix(
        prefix.code,
        prefix.scale + structure.by_node(change, Kind.SCALE),
        prefix.shift + structure.by_node(change, Kind.SHIFT),
        prefix.exponent + structure.by_node(change, Kind.EXPONENT),
    )


def plain_constants(prefix: Prefix) -> Prefix:
    """The nearest plain structure. An exponent of 0 is none, since it would leave a dead subtree."""
    halves = jnp.maximum(jnp.floor(2 * jnp.abs(prefix.exponent) + 0.5), 1)
    signs = [jnp.where(each < 0, -1, 1).astype(each.dtype) for each in (prefix.scale, prefix.exponent)]
    return Prefix(prefix.code, signs[0], jnp.zeros_like(prefix.shift), signs[1] * halves / 2)


def distance_to_plain(prefix: Prefix, structure: Structure) -> Float[Array, " parameters"]:
    """How far each inner constant is from being plain structure, in the units of `jacobian`."""
    now = prefix.take(structure.node)
    plain = plain_constants(now)
    distance = jnp.where(
        structure.kind == Kind.SCALE,
        plain.scale - now.scale,
        jnp.where(structure.kind == Kind.SHIFT, -now.shift, plain.exponent - now.exponent),
    )
    return distance * structure.coefficients(prefix)
