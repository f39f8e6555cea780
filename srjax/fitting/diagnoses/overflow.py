"""A loss of the user's that is not finite at the model's residuals, and so could not be minimised."""

import numpy as np
from jaxtyping import Float

from srjax.fitting.losses import Loss
from srjax.model.diagnosis import Diagnosis


def overflow(name: str, loss: Loss, residuals: Float[np.ndarray, " rows"]) -> list[Diagnosis]:
    if loss.function is None or (finite := np.isfinite(loss.costs(residuals, 1.0)).all(0)).all():
        return []
    return [
        Diagnosis(
            "loss-not-finite",
            f"The loss or its slope is not finite at a residual of {name!r} of {residuals[~finite][0]:.3g}, "
            "so the model does not minimise it.",
            "Write the loss so that it cannot overflow, as with jnp.logaddexp, or rescale the target.",
        )
    ]
