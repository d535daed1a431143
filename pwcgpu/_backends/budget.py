"""How much memory one block of a streamed batch may take."""

import functools
import os
import re

from .devices import require_cupy, require_jax
from .memory import host_memory

VARIABLE = "PWCGPU_MEMORY_BUDGET"
# Working memory was measured at 40 to 380 bytes a sample, by method.
BYTES_PER_SAMPLE = 512
_FROM_DISK = 2**29
_WITH_UNKNOWN_MEMORY = 2**32


def memory_budget(backend: str | None, on_disk: bool) -> int:
    """Bytes: as set; or half a GPU, 512 MiB for data on disk, or half the host's memory."""
    setting = os.environ.get(VARIABLE)
    if setting:
        return parse_size(setting)
    device = _device_memory(backend) if backend in ("jax", "cupy") else None
    if device is not None:
        return device // 2
    half = _WITH_UNKNOWN_MEMORY if host_memory() == float("inf") else int(host_memory() // 2)
    return min(half, _FROM_DISK) if on_disk else half


def samples_per_block(backend: str | None, on_disk: bool) -> int:
    return memory_budget(backend, on_disk) // BYTES_PER_SAMPLE


@functools.cache
def parse_size(text: str) -> int:
    match = re.fullmatch(r"(\d+\.?\d*) *(?:([kmgt])(i?))?b?", text.strip().lower())
    if match is None or float(match[1]) == 0:
        raise ValueError(
            f"the memory budget ({VARIABLE}) must be a size such as 500MB or 2GiB; got {text!r}"
        )
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


@functools.cache
def _device_memory(backend: str) -> int | None:
    if backend == "cupy":
        return int(require_cupy().cuda.Device().mem_info[1])
    return (require_jax().local_devices()[0].memory_stats() or {}).get("bytes_limit")
