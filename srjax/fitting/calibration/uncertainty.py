"""Standard errors of fitted parameters, and which of them the data cannot tell apart."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse.csgraph import connected_components

from srjax.fitting.calibration.noise import coloured, in_frequency, is_correlated
from srjax.model.diagnosis import Diagnosis, listed

# Singular values, where each column of the Jacobian has length 1.
_NO_EFFECT = 1e-10
_WEAK = 1e-4  # Such a direction is lost only if the noise also moves the values by more than their size.
_DOMINANT = 100.0  # times the variance from all other directions
_ABSURD = 1e6  # a standard error, in units of the value or of 1
_RELATED = 3.3  # standard errors of the correlation between two outputs' noise


class Uncertainty(NamedTuple):
    """`groups` hold the places of parameters that cannot be told apart. One alone has no effect."""

    errors: Float[np.ndarray, " parameters"]
    groups: list[list[int]]


def uncertainty(
    jacobians: Float[np.ndarray, "rows outputs parameters"],
    residuals: Float[np.ndarray, "rows outputs"],
    *,
    spent: int = 0,
    lengths: Sequence[int] | None = None,
    fixed: Bool[np.ndarray, " some"] | None = None,
    values: Float[np.ndarray, " parameters"] | None = None,
) -> Uncertainty:
    """Of a fit that weighted each output by the inverse of its own variance. The rows are in time order.

    Args:
        spent: How many further fitted numbers have been projected out of the jacobians.
        lengths: The rows of each recording.
        fixed: Which of the first parameters were not fitted. Their error is 0.
        values: With them, parameters that have run off along a nearly flat valley are found too.
    """
    rows, outputs, count = jacobians.shape
    free = np.setdiff1d(np.arange(count), np.flatnonzero([] if fixed is None else fixed))
    errors = np.zeros(count)
    if not len(free):
        return Uncertainty(errors, [])
    jacobian = np.nan_to_num(np.asarray(jacobians, float)[..., free], posinf=0, neginf=0)
    triangles = [np.asarray(np.linalg.qr(jacobian[:, k], mode="r")) for k in range(outputs)]
    units, singular, directions = _directions(triangles)
    is_seen = singular > _NO_EFFECT
    seen = directions[is_seen].T / singular[is_seen] / units[:, None]
    parts = (jacobian.reshape(-1, len(free)) @ seen).reshape(rows, outputs, -1)
    lengths = [each for each in ([rows] if lengths is None else lengths) if each]
    errors[free] = _deviations(parts, np.asarray(residuals, float), seen, spent, lengths)

    shares = (directions / np.maximum(singular, _NO_EFFECT)[:, None]) ** 2
    is_lost, is_idle = ~is_seen, np.zeros(len(free), bool)
    if values is not None and np.isfinite(errors).all():
        sizes = np.abs(np.asarray(values)[free])
        is_idle = errors[free] > _ABSURD * np.maximum(sizes, 1)
        for k in np.flatnonzero(is_seen & (singular < _WEAK)):
            members = shares[k] > _DOMINANT * shares[:k].sum(0)
            is_lost[k] = members.any() and (errors[free] > sizes)[members].all()
    is_confounded = shares[is_lost].sum(0) > _DOMINANT * shares[~is_lost].sum(0)
    lost = np.flatnonzero(is_confounded | is_idle)
    errors[free[lost]] = np.inf
    together = directions[is_lost][:, lost].T @ directions[is_lost][:, lost]
    own = np.sqrt(np.diagonal(together))
    number, labels = connected_components(np.abs(together) > 1e-3 * np.outer(own, own))
    return Uncertainty(errors, [free[lost[labels == k]].tolist() for k in range(number)])


def confounding(groups: Sequence[Sequence[int]], names: Sequence[str]) -> list[Diagnosis]:
    """One diagnosis for all groups that hold a named parameter."""
    findings = []
    for group in groups:
        named = [repr(names[k]) for k in group if k < len(names)]
        members = named + ["the numbers in '?'"] * (len(named) < len(group))
        if named and len(members) == 1:
            findings.append(f"the parameter {named[0]} has no effect on these data")
        elif named:
            findings.append(f"the data cannot tell {listed(members)} apart")
    if not findings:
        return []
    text = "; ".join(findings)
    evidence = f"T{text[1:]}, so such values are arbitrary and their standard errors are infinite."
    advice = (
        "Remove a parameter, fix it with equal bounds as in (1.0, 1.0, 1.0), add data on which it "
        "matters, or correct a start that is wrong by many powers of ten."
    )
    return [Diagnosis("confounded-parameters", evidence, advice)]


def _directions(
    triangles: list[Float[np.ndarray, "_ parameters"]],
) -> tuple[
    Float[np.ndarray, " parameters"], Float[np.ndarray, " parameters"], Float[np.ndarray, "parameters _"]
]:
    """The parameters' units, and an SVD in them. Neither depends much on the outputs' units or noise."""
    sizes = np.array([np.hypot.reduce(each, 0) for each in triangles])
    levels = np.ones(len(sizes))
    for _ in range(20):
        units = _or_one(np.hypot.reduce(sizes / levels[:, None], 0))
        levels = _or_one((sizes / units).max(1))
    blocks = [each / level / units for each, level in zip(triangles, levels, strict=True)]
    padded = np.concatenate([*blocks, np.zeros((len(units), len(units)))])
    return units, *np.linalg.svd(padded, full_matrices=False)[1:]


def _deviations(
    jacobian: Float[np.ndarray, "rows outputs directions"],
    residuals: Float[np.ndarray, "rows outputs"],
    to_parameters: Float[np.ndarray, "parameters directions"],
    spent: int,
    lengths: Sequence[int],
) -> Float[np.ndarray, " parameters"]:
    """An estimate's error is the sum over outputs of ``influence.T @ noise``."""
    rows, outputs, count = jacobian.shape
    if not count or rows * outputs <= count + spent:
        return np.full(len(to_parameters), np.inf)
    sizes = np.hypot.reduce(residuals, 0, initial=0)
    residuals = residuals / _or_one(sizes)
    # An exact output counts for very much, but not for so much that the others are lost in rounding.
    reach = _or_one(np.hypot.reduce(jacobian, 0, initial=0).max(1))
    levels = _or_one(np.maximum(sizes, 1e-10 * reach * (sizes / reach).max()))
    basis, triangle = np.linalg.qr((jacobian / levels[:, None]).reshape(-1, count))
    influence = (basis @ np.linalg.solve(triangle.T, to_parameters.T)).reshape(rows, outputs, -1)
    influence, basis = influence * (sizes / levels)[:, None], basis.reshape(jacobian.shape)
    freedom = np.maximum(rows - np.square(basis).sum((0, 2)) - spent / outputs, 0.5)
    deviations = np.linalg.norm(influence, axis=0) / np.sqrt(freedom)[:, None]
    correlated = [k for k in range(outputs) if is_correlated(residuals[:, k], basis[:, k], lengths)]
    if correlated:
        residuals, basis, influence = (in_frequency(each, lengths) for each in (residuals, basis, influence))
    for k in correlated:
        left, shares, _ = np.linalg.svd(basis[:, k], full_matrices=False)
        absorbed = left[:, shares**2 > 0.1 / outputs]
        deviations[k], spectrum = coloured(
            residuals[:, k], absorbed, influence[:, k], lengths, spent / outputs
        )
        residuals[:, k] /= np.sqrt(spectrum)
        influence[:, k] *= np.sqrt(spectrum)[:, None]
    innovations = residuals / _or_one(np.linalg.norm(residuals, axis=0))
    related = innovations.T @ innovations
    if np.abs(np.triu(related, 1)).max() < _RELATED / np.sqrt(rows):
        related = np.eye(outputs)
    influence *= deviations / _or_one(np.linalg.norm(influence, axis=0))
    return np.sqrt(np.maximum((influence * (related @ influence)).sum((0, 1)), 0))


def _or_one(sizes: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    return np.where(sizes > 0, sizes, 1.0)
