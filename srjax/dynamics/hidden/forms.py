"""Bases in which a linear model is sparse. A nonlinear law is short in one only, so several are tried."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from srjax.dynamics.hidden.subspace import Block

Basis = Float[np.ndarray, "states columns"]  # the new states as an affine function [T o] of the old ones

_OVERDAMPED = 0.6  # a pole's imaginary part over its real part
_DEPENDENT = 1e-7
_MOST_HIDDEN_WITH_CHOICE = 2


def sparse_forms(changes: Block, outputs: int, states: Float[np.ndarray, "samples states"]) -> list[Basis]:
    """`changes` is the block of the derivative, or of the change in a step. `states` is a path of it."""
    size, drift = len(changes), changes[:, : len(changes)]
    root = np.asarray(np.linalg.qr(states - states.mean(0), mode="r"))  # measures a row by its spread
    poles = sorted((each for each in np.linalg.eigvals(drift) if each.imag >= 0), key=abs)
    # Noise or a nonlinearity turns two like lags into a pair that hardly oscillates.
    poles = [each for p in poles for each in ([p.real] * 2 if 0 < p.imag < -_OVERDAMPED * p.real else [p])]
    if outputs == 1:
        rows = [_chain(drift, 1, root), _series(drift, poles), _series(drift, poles[::-1]), _observer(drift)]
    else:
        rows = [_chain(drift, outputs, root), *(_modes(drift, outputs, root, each) for each in (1, -1))]
    if size - outputs > _MOST_HIDDEN_WITH_CHOICE:  # Long chains of derivatives are ill-conditioned.
        rows = [*rows[1:], rows[0]]
    kept: list[np.ndarray] = []
    for each in (each for each in rows if len(each) == size):
        unit = _unit(each @ root.T)
        is_new = not any(
            np.allclose(np.abs((unit * _unit(old @ root.T)).sum(1)), 1, atol=1e-4) for old in kept
        )
        if is_new and np.linalg.svd(unit)[1][-1] > _DEPENDENT:
            kept.append(each)
    kept = (kept or [np.eye(size)])[: None if size - outputs <= _MOST_HIDDEN_WITH_CHOICE else 1]
    return [_with_offsets(each, changes, outputs) for each in kept]


def transformed(changes: Block, basis: Basis) -> Block:
    rows, offset, size = basis[:, :-1], basis[:, -1], len(basis)
    drift = np.linalg.solve(rows.T, (rows @ changes[:, :size]).T).T
    return np.c_[drift, rows @ changes[:, size:-1], rows @ changes[:, -1] - drift @ offset]


def _chain(drift: np.ndarray, outputs: int, root: np.ndarray) -> np.ndarray:
    """Each hidden state is the derivative of an earlier one, as a velocity is of a position."""
    rows, ends = np.eye(outputs, len(drift)), np.eye(outputs, len(drift))
    while len(rows) < len(drift):
        output = _novelty(ends @ drift, rows, root).argmax()
        ends[output] = ends[output] @ drift
        rows = np.vstack([rows, ends[output]])
    return rows


def _series(drift: np.ndarray, poles: list[complex]) -> np.ndarray:
    """Lags and oscillators in series, as tanks or a drive with its load. The first pole is the output's."""

    def rows() -> Iterator[np.ndarray]:
        row, identity = np.eye(len(drift))[0], np.eye(len(drift))
        for pole in poles:
            yield row
            if pole.imag:
                yield row @ drift
                row = row @ ((drift - pole * identity) @ (drift - pole.conjugate() * identity)).real
            else:
                row = row @ (drift - pole.real * identity)

    return np.array(list(rows()))


def _observer(drift: np.ndarray) -> np.ndarray:
    """Only the output feeds back, as in Liénard's form of an oscillator."""
    rows = [np.eye(len(drift))[0]]
    for coefficient in np.poly(drift).real[1:-1]:
        rows.append(rows[-1] @ drift + coefficient * rows[0])
    return np.array(rows)


def _modes(drift: np.ndarray, outputs: int, root: np.ndarray, order: int) -> np.ndarray:
    """Each hidden state is a mode that follows the inputs alone: the slowest ones, or the fastest."""
    poles, modes = np.linalg.eig(drift.T)
    rows = np.eye(outputs, len(drift))
    for k in np.argsort(np.abs(poles), kind="stable")[::order]:
        row = modes[:, k].imag if poles[k].imag < 0 else modes[:, k].real
        if len(rows) < len(drift) and _novelty(row[None], rows, root)[0] > 1e-3:
            rows = np.vstack([rows, row])
    return rows


def _with_offsets(rows: np.ndarray, changes: Block, outputs: int) -> Basis:
    """Each hidden state takes the intercept of an equation that reads it, so that a velocity is 0 at rest."""
    basis, size = np.c_[rows, np.zeros(len(rows))], len(rows)
    block = transformed(changes, basis)
    readers = slice(size - 1) if outputs == 1 else slice(outputs)
    basis[outputs:, -1] = np.linalg.lstsq(block[readers, outputs:size], block[readers, -1])[0]
    return basis


def _novelty(candidates: np.ndarray, rows: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The share of each candidate's spread that the rows do not explain."""
    known, unit = np.linalg.qr((rows @ root.T).T)[0], _unit(candidates @ root.T)
    return np.linalg.norm(unit - unit @ known @ known.T, axis=1)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
