"""A model's Jacobian on the host, where compiling its derivative would cost more than it is worth."""

import numpy as np
from jaxtyping import Float

from srjax.model.model import Model


def jacobians_of(
    model: Model, X: Float[np.ndarray, "rows inputs"], count: int
) -> Float[np.ndarray, "rows equations {count}"]:
    """By the first `count` inputs, as central differences. One that is not finite counts as 0."""
    sizes = 1e-6 * (X.std(0) + 1e-3 * np.abs(X).max(0))[:count] + 1e-150
    steps, shape = np.eye(count, X.shape[1]) * sizes[:, None], (len(X), count, len(model.equations))
    with np.errstate(all="ignore"):
        above, below = (model.predict(X[:, None] + each).reshape(shape) for each in (steps, -steps))
        return np.nan_to_num((above - below) / (2 * sizes[:, None]), posinf=0, neginf=0).mT


def fastest_rate(jacobians: Float[np.ndarray, "rows states states"]) -> float:
    """The largest size of an eigenvalue, apart from rare spikes."""
    return float(np.quantile(np.abs(np.linalg.eigvals(jacobians)).max(axis=1), 0.98))
