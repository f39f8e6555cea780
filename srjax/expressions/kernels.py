"""Settings that make many small kernels fast on a CPU. None outlives the call that uses it."""

from functools import cache
from typing import Any

import jax
import scipy.linalg  # noqa: F401  (JAX's LAPACK, which must be loaded before it can be limited)
from threadpoolctl import ThreadpoolController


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


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded_blas() -> Any:
    """A context without BLAS threads. On tiny matrices they only wait, and on a busy machine for 30 times as long."""
    return _thread_pools().limit(limits=1, user_api="blas")
