"""Triangular basis functions on a rectangular grid, which amount to multilinear interpolation."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

# The corners of a cell are written out for this many states and looped over for the others,
# because a compiled program would otherwise double in size with every state.
_UNROLLED_STATES = 4
# Up to this length, comparing with every point of an axis is faster than bisection.
_SHORT_AXIS = 128

Cells = tuple[jax.Array, tuple[jax.Array, ...]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Grid:
    """The peaks of the basis functions. Nodes are numbered in C order."""

    axes: tuple[np.ndarray, ...]
    periodic: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def nodes(self, numbers: np.ndarray) -> np.ndarray:
        """The states at these node numbers."""
        indices = np.unravel_index(numbers, self.shape)
        return np.stack([axis[index] for axis, index in zip(self.axes, indices, strict=True)], axis=-1)

    @jax.jit
    def wrap(self, x: jax.Array) -> jax.Array:
        """`x` with its periodic states brought into the grid's range."""
        columns = [x[..., state] for state in range(len(self.axes))]
        for state in self.periodic:
            low, high = self.axes[state][0], self.axes[state][-1]
            columns[state] = low + jnp.mod(columns[state] - low, high - low)
        return jnp.stack(columns, axis=-1)

    @jax.jit
    def confine(self, x: jax.Array) -> jax.Array:
        """`x` wrapped, or else moved to the grid's boundary."""
        return jnp.clip(self.wrap(x), *(jnp.stack([axis[end] for axis in self.axes]) for end in (0, -1)))

    def locate(self, x: jax.Array) -> Cells:
        """The lowest node of each wrapped state's cell, and how far it lies along each edge of the cell.

        A state beyond the grid counts as the nearest one on its boundary.
        """
        node = jnp.zeros(x.shape[:-1], jnp.int32)
        fractions = []
        for state, axis in enumerate(map(jnp.asarray, self.axes)):
            method = "compare_all" if len(axis) <= _SHORT_AXIS else "scan"
            index = jnp.searchsorted(axis[1:-1], x[..., state], side="right", method=method)
            fractions.append(jnp.clip((x[..., state] - axis[index]) / jnp.diff(axis)[index], 0, 1))
            node = node * len(axis) + index.astype(jnp.int32)
        return node, tuple(fractions)

    def interpolate(self, values: jax.Array, cells: Cells) -> jax.Array:
        """The blend of `values`, one for each node, at located states."""
        node, fractions = cells
        strides = [math.prod(self.shape[state + 1 :]) for state in range(len(self.axes))]
        n_looped = max(len(strides) - _UNROLLED_STATES, 0)

        def blend(state: int, corner: jax.Array, offset: int = 0) -> jax.Array:
            if state == len(strides):
                # Shifting the values, not the indices, lets all corners share one index array.
                return values[offset:].at[corner].get(mode="promise_in_bounds", wrap_negative_indices=False)
            below, above = blend(state + 1, corner, offset), blend(state + 1, corner, offset + strides[state])
            return below + fractions[state] * (above - below)

        def add_face(face: jax.Array, total: jax.Array) -> jax.Array:
            corner, weight = node, jnp.ones_like(total)
            for state in range(n_looped):
                upper = (face >> state) & 1 == 1
                corner = jnp.where(upper, corner + strides[state], corner)
                weight = weight * jnp.where(upper, fractions[state], 1 - fractions[state])
            return total + weight * blend(n_looped, corner)

        if n_looped == 0:
            return blend(0, node)
        return jax.lax.fori_loop(0, 2**n_looped, add_face, jnp.zeros_like(fractions[0]))


def make_grid(axes: Sequence[ArrayLike], periodic: Sequence[int]) -> Grid:
    """A checked `Grid` from a user's arguments."""
    arrays = tuple(np.array(axis, float) for axis in axes)
    if not arrays:
        raise ValueError("grid is empty: give one 1-D array of points for each state")
    for state, axis in enumerate(arrays):
        if axis.ndim != 1 or len(axis) < 2:
            raise ValueError(
                f"grid[{state}] has shape {axis.shape}: grid must be a list with one 1-D array of at least "
                "2 points for each state"
            )
        if not np.isfinite(axis).all() or (np.diff(axis) <= 0).any():
            raise ValueError(
                f"grid[{state}] must be finite and strictly increasing: sort it and drop repeats"
            )
        axis.flags.writeable = False
    states = np.atleast_1d(periodic)
    if states.size and (states.dtype.kind not in "iu" or states.min() < 0 or states.max() >= len(arrays)):
        raise ValueError(f"periodic must list state indices from 0 to {len(arrays) - 1}, not {periodic!r}")
    return Grid(arrays, tuple(sorted(set(states.tolist()))))
