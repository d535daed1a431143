"""What the benchmark modules share."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

DATA = Path(os.environ.get("PWCGPU_DATA", Path(__file__).parents[2] / "shared" / "data"))
"""Public data sets that are not part of the project. What needs them is skipped without them."""


class Figure(NamedTuple):
    """One measured row of a table. A module's `measure()` yields these."""

    what: str
    value: str
    target: str = ""
    met: bool = True


def signals(
    rows: int, size: int, dwell: float = 100, noise: float = 0.25, seed: int = 0
) -> np.ndarray:
    """Standard normal levels with a jump about every `dwell` samples, plus Gaussian noise."""
    rng = np.random.default_rng(seed)
    segment = np.cumsum(rng.random((rows, size)) < 1 / dwell, axis=1)
    levels = np.take_along_axis(rng.normal(size=(rows, size + 1)), segment, axis=1)
    return levels + noise * rng.normal(size=(rows, size))


def cauchy() -> Callable[[Any], Any]:
    """A smooth custom loss, as a user would write it."""
    import jax.numpy as jnp

    return lambda d: jnp.log1p((d / 0.3) ** 2)


def best_times(*works: Callable[[], Any], rounds: int = 5, seconds: float = 0.3) -> list[float]:
    """The least time of each of `works`, which have been run before.

    They take turns, so that a slow spell of the machine falls on all alike. In a round each
    repeats for `seconds`; one that takes far longer than that runs in two rounds only.
    """
    best = [float("inf")] * len(works)
    for round_number in range(rounds):
        for i, work in enumerate(works):
            if round_number >= 2 and best[i] > 10 * seconds:
                continue
            deadline = time.perf_counter() + seconds
            while (start := time.perf_counter()) < deadline:
                work()
                best[i] = min(best[i], time.perf_counter() - start)
    return best


def as_installed(folder: Path) -> dict[str, str]:
    """Variables for a process that keeps its bytecode, as an installed package has it."""
    return {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(folder)}


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    before = os.environ.get("PWCGPU_NUM_THREADS", "")  # mock.patch.dict outlasts a short call
    os.environ["PWCGPU_NUM_THREADS"] = "1"
    try:
        yield
    finally:
        os.environ["PWCGPU_NUM_THREADS"] = before
