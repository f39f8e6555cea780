"""The type of the arrays in a lane's state."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

# They are NumPy's on the host and JAX's inside `advance`. A static checker cannot tell which side it is on.
if TYPE_CHECKING:
    StateArray = Any
else:
    StateArray = jax.Array | np.ndarray
