"""Hints for XLA's CPU back end. They change speed only, never results."""

from functools import cache
from typing import Any

import jax


@cache
def compiler_options(platform: str) -> dict[str, Any]:
    """Options for one compilation, so that no global setting changes. Those that XLA lacks are left out."""
    wanted: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_use_fusion_emitters": False}
    return {name: value for name, value in wanted.items() if platform == "cpu" and _is_known(name, value)}


def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
