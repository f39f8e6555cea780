"""Which devices a search runs on."""

import os
import re
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax

from srjax.expressions.host import host

_HOST_MEMORY = 2**31  # that searches on the CPU take at most
_NAME = re.compile(r"auto|(cpu|gpu|tpu)(?::(\d+))?")
# Estimates from the compiler's counts, in docs/devices.md. The search is bound by the speed of a card's
# memory, which JAX does not tell, but which grows about as its size does.
_CORES_PER_GIGABYTE = 0.5
_LONGER_COMPILATION = 20.0  # seconds


@dataclass(frozen=True)
class Hardware:
    """As a `device` setting it is taken as it is, so that a CPU can run an accelerator's programs."""

    devices: tuple[jax.Device, ...]
    batched: bool  # lanes run under vmap; otherwise one a thread, where branches skip real work
    memory: int = _HOST_MEMORY  # bytes that a search may plan with on each device

    @classmethod
    def of(cls, devices: list[jax.Device]) -> "Hardware":
        limit = (devices[0].memory_stats() or {}).get("bytes_limit")
        return cls(tuple(devices), devices[0].platform != "cpu", limit // 2 if limit else _HOST_MEMORY)

    @property
    def name(self) -> str:
        kind = "the CPU" if self.devices[0].platform == "cpu" else self.devices[0].device_kind
        return kind if len(self.devices) == 1 else f"{kind} ({len(self.devices)} devices)"

    def __deepcopy__(self, _: object) -> "Hardware":
        return self


class Workload(NamedTuple):
    """A fit's searches, in seconds of one CPU core. A GPU's may have more members, and more data."""

    on_cpu: float
    on_gpu: float


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_device(setting: object) -> None:
    if not (
        isinstance(setting, jax.Device | Hardware) or isinstance(setting, str) and _NAME.fullmatch(setting)
    ):
        raise ValueError(
            f"device must be 'auto', 'cpu', 'gpu', one of them such as 'gpu:1', or a JAX device, "
            f"but got {setting!r}."
        )


def as_text(setting: object) -> Any:
    """A JAX device cannot be copied or pickled, but its name can."""
    device = setting.devices[0] if isinstance(setting, Hardware) else setting
    if not isinstance(device, jax.Device):
        return setting
    return f"{device.platform}:{jax.local_devices(backend=device.platform).index(device)}"


def hardware_for(setting: object, work: Workload) -> Hardware:
    if isinstance(setting, Hardware):
        return setting
    if host().platform != "cpu":
        raise ValueError(
            "A fit needs the CPU beside the GPU, but JAX_PLATFORMS leaves it out. "
            "Set JAX_PLATFORMS=cuda,cpu, or unset it."
        )
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    wanted = default or "auto" if setting == "auto" else setting
    cpu, devices = Hardware.of(jax.local_devices(backend="cpu")), _named(wanted)
    if devices[0].platform == "tpu":
        warnings.warn("srjax does not search on a TPU, which lacks float64. It uses the CPU.", stacklevel=2)
        return cpu
    # Processes must agree, and their CPUs may differ.
    if wanted != "auto" or jax.process_count() > 1:
        return Hardware.of(devices)
    return min(cpu, Hardware.of(devices), key=lambda each: _seconds(each, work))


def _named(setting: object) -> list[jax.Device]:
    if not isinstance(setting, str):
        return [setting]
    platform, _, index = setting.partition(":")
    try:
        devices = jax.local_devices(backend=None if platform == "auto" else platform)
    except RuntimeError:
        raise ValueError(
            f"device={setting!r}, but JAX finds no {platform.upper()}. Use device='auto'. "
            "For an NVIDIA card, install srjax with its 'cuda' extra; on Colab, change the runtime's type."
        ) from None
    if index and int(index) >= len(devices):
        raise ValueError(f"device={setting!r}, but the last is '{platform}:{len(devices) - 1}'.")
    return [devices[int(index)]] if index else devices


def _seconds(hardware: Hardware, work: Workload) -> float:
    """Whether a program is already compiled does not count, or a seed's model would depend on that."""
    if not hardware.batched:
        return work.on_cpu / cores()
    speed = len(hardware.devices) * 2 * hardware.memory / 1e9 * _CORES_PER_GIGABYTE
    return _LONGER_COMPILATION + work.on_gpu / speed
