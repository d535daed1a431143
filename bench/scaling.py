"""How time and memory grow with the length of a signal."""

import functools
import importlib.util
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import pwcgpu as pwc

from .harness import Figure, best_times, cauchy, signals

SIZES = (10**5, 10**6)
SHAPES: dict[str, Callable[[int], np.ndarray]] = {
    "steps": lambda size: signals(1, size)[0],
    "constant": np.ones,
    "ramp": lambda size: np.linspace(0, 10, size),
    "noise": lambda size: 0.25 * np.random.default_rng(0).normal(size=size),
}
_ONE_STEP = {"max_iter": 1, "tol": 0}
METHODS: dict[str, dict[str, Any]] = {
    "total_variation": {"gamma": 1},
    "robust_total_variation": {"gamma": 4},
    "jump_penalty": {"gamma": 1},
    "robust_jump_penalty": {"gamma": 4},
    "convex_clustering": {"gamma": 1e-7},
    "weighted_convex_clustering": {"gamma": 1e-6, "beta": 2},
    "kmeans": {"k": 4},
    "mean_shift": {"radius": 0.4, **_ONE_STEP},
    "likelihood_mean_shift": {"radius": 0.4, **_ONE_STEP},
    "soft_mean_shift": {"beta": 15, **_ONE_STEP},
    "soft_likelihood_mean_shift": {"beta": 15, **_ONE_STEP},
    "soft_mean_shift_tv": {"beta": 15, "gamma": 100, **_ONE_STEP},
    "bilateral": {"beta": 15, "half_width": 3, **_ONE_STEP},
    "iterated_median": {"half_width": 3, **_ONE_STEP},
    "step_fit": {"n_jumps": 10},
    "objective_step_fit": {},
    "denoise": {},
    "soft_kmeans": {"k": 4, "beta": 15, **_ONE_STEP},
    "convex_mean_shift": {"time": 1e-6, "radius": 0.4},
    "total_variation_diffusion": {"time": 1},
    "linear_diffusion": {"time": 10},
    "hmm": {"k": 3, **_ONE_STEP},
    "haar_shrinkage": {"threshold": 1},
    "chung_kennedy": {},
    "trimmed_mean": {"half_width": 5, "trim": 0.3},
    "modified_trimmed_mean": {"half_width": 20, "median_half_width": 2, "radius": 0.6},
}


def _time_and_peak(work: Callable[[], Any]) -> tuple[float, int]:
    work()  # a new length or shape can reach a routine that is not compiled yet
    tracemalloc.start()
    start = time.perf_counter()
    work()
    seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds if seconds > 1 else best_times(work, rounds=2, seconds=0.1)[0], peak


def _works() -> Iterator[tuple[str, Callable[[np.ndarray], Any]]]:
    for name, options in METHODS.items():
        yield f"`{name}`", functools.partial(getattr(pwc, name), **options)
    if importlib.util.find_spec("jax"):
        functional = pwc.regularizer(cauchy(), sequence=pwc.kernels.Global())
        name = "gradient of a Cauchy loss over all pairs, float32"
        yield name, lambda x: functional.gradient(*[x.astype(np.float32)] * 2)


def table(only: str = "") -> list[list[str]]:
    """Each cell is the time for 10⁶ samples, and its ratio to that for 10⁵."""
    rows = [["Method", *SHAPES, "Memory"]]
    for name, method in _works():
        if only not in name:
            continue
        cells, peaks = [], []
        for make in SHAPES.values():
            runs = [_time_and_peak(functools.partial(method, make(size))) for size in SIZES]
            (short, long), peak = zip(*runs, strict=True)
            peaks.append(peak)
            growth = f"{long / short:.0f}×"
            seconds = f"{float(f'{long:.2g}'):g} s, "  # two digits, with no exponent
            cells.append(seconds + (growth if long <= 15 * short else f"**{growth}**"))
        growth, size = max(long / short for short, long in peaks), max(long for _, long in peaks)
        rows.append([name, *cells, f"{size / 1e6:.0f} MB, {growth:.1f}×"])
    return rows


_LONG_GRADIENT = """
import jax.numpy as jnp, numpy as np, pwcgpu as pwc
x = {library}.asarray(np.random.default_rng(0).normal(size=60_000).astype(np.float32))
cauchy = lambda d: jnp.log1p((d / 0.3) ** 2)
H = pwc.regularizer(cauchy, sequence=pwc.kernels.Global())
if {tiles}:
    pwc._pairwise.sums.SHORTEST_COMPILED = 10**9
assert np.isfinite(H.gradient(x, x)).all()
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def measure() -> Iterator[Figure]:
    """The peak resident memory of a whole process that takes one gradient over 3.6e9 pairs."""
    if sys.platform != "linux":
        return
    for name, library, tiles in (
        ("NumPy", "np", False),
        ("NumPy, tiles only", "np", True),
        ("JAX", "jnp", False),
        ("JAX, tiles only", "jnp", True),
    ):
        script = _LONG_GRADIENT.format(library=library, tiles=tiles)
        mebibytes = int(subprocess.check_output([sys.executable, "-c", script])) / 1024
        what = f"one gradient of a custom loss at N = 60,000, {name}"
        yield Figure(what, f"{mebibytes:.0f} MiB", "under 1 GiB", mebibytes < 1024)
