"""XLA's GPU compiler, run for a device that is only described."""

from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any

import jax
import jaxlib
from jax.experimental import topologies

_A100 = """
gpu_device_info {
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912  shared_memory_per_core: 167936
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 1555200000000  l2_cache_size: 41943040  device_memory_size: 42298834944
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 }
}
platform_name: "CUDA"  device_description_str: "A100"
"""


def offline_gpu() -> Any:
    """A device that programs can be compiled for, but not run on."""
    if not any(find_spec(f"jax_cuda{version}_plugin") for version in (12, 13)):
        raise ModuleNotFoundError(
            "Counting needs XLA's GPU compiler, though no GPU. Install it apart from your other packages:\n"
            f"    pip install --no-deps --target xla-gpu jax-cuda12-plugin=={jaxlib.__version__} "
            f"jax-cuda12-pjrt=={jaxlib.__version__} nvidia-cuda-nvcc-cu12\n"
            "Then run this command again with PYTHONPATH=xla-gpu."
        )
    return topologies.get_topology_desc("a100", "cuda", target_config=_A100, topology="1x1x1").devices[0]


def compile_for_gpu(function: Callable[..., Any], arguments: Sequence[Any], gpu: Any) -> Any:
    sharding = jax.sharding.SingleDeviceSharding(gpu)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arguments)
    return jax.jit(function).lower(*shapes).compile()
