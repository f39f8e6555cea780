"""Choosing JAX's precision for one block of code, so that the user's own setting stays as it is."""

from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.experimental


def enable_x64(enabled: bool) -> AbstractContextManager[Any]:
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # where JAX 0.7 has it
    return home.enable_x64(enabled)
