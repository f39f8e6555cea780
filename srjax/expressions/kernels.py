"""Settings that make many small kernels fast on a CPU. None outlives the call that uses it."""

from functools import cache
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")


def computed_once(values: Tree) -> Tree:
    """Keep XLA from copying the computation of these arrays into every kernel that reads them."""
    return jax.lax.optimization_barrier(values)


_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,  # compiles a third faster, and the kernels are as quick
    "xla_cpu_use_fusion_emitters": False,  # the older emitters compile faster
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",  # keeps a loop's kernels on one thread
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",  # not for sums
    "xla_cpu_copy_insertion_use_region_analysis": True,
    "xla_disable_hlo_passes": (
        "cpu-parallel-task-assigner,"  # waking a thread takes longer than a kernel
        "tree_reduction_rewriter,"  # makes three kernels of every short sum
        "cse_barrier_expander"  # undoes `computed_once`
    ),
}


def compiler_options(platform: str) -> dict[str, Any]:
    """Options for one compilation, so that no global setting changes. Those that XLA refuses are left out."""
    options = dict(_CPU_OPTIONS) if platform == "cpu" else {}
    if options and jax.config.read("jax_disable_most_optimizations"):  # which our level would override
        options["xla_backend_optimization_level"] = 0
    return {name: value for name, value in options.items() if _works(name, value)}


@cache
def _works(name: str, value: Any) -> bool:
    try:
        jax.jit(computed_once).lower(jax.ShapeDtypeStruct((), "int32")).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def select(condition: Bool[Array, "*batch"], chosen: Tree, other: Tree) -> Tree:
    """`jnp.where` over trees of arrays. The condition's axes are their leading ones."""

    def where(a: Any, b: Any) -> Array:
        missing = max(jnp.ndim(a), jnp.ndim(b)) - condition.ndim
        return jnp.where(condition.reshape(condition.shape + (1,) * missing), a, b)

    return jax.tree.map(where, chosen, other)
