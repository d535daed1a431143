"""Refusing work that cannot fit in memory, before it starts."""

import functools
import os
from pathlib import Path


@functools.cache
def host_memory() -> float:
    """Bytes of memory on this machine or in this container; infinite where that is unknown."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, OSError, ValueError):
        return float("inf")
    try:
        return min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def require_memory(size: float, what: str, advice: str = "use fewer or shorter signals") -> None:
    if size > host_memory():
        raise MemoryError(
            f"{what} needs {size / 2**30:,.1f} GiB, and this machine has "
            f"{host_memory() / 2**30:,.1f} GiB; {advice}"
        )
