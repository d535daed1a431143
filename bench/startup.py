"""The command line as a user meets it: the time to start, and the memory for a large file."""

import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from .harness import Figure, as_installed, best_times, signals

_COMMAND = [sys.executable, "-m", "pwcgpu"]
_BLOCK_ROWS, _SAMPLES, _BLOCKS = 500, 10_000, 100  # 4 GB of float64


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        yield from _start_up(Path(folder))
        yield from _large_file(Path(folder))


def _start_up(folder: Path) -> Iterator[Figure]:
    np.savetxt(folder / "trace.txt", signals(1, 1000)[0])
    # Python's own cache must be warm too, even where the installation has no bytecode.
    env = os.environ | as_installed(folder)
    for what, arguments, limit in [
        ("pwcgpu --help", ["--help"], 0.3),
        ("pwcgpu denoise, 1,000 samples of text", ["denoise", "trace.txt"], 2.0),
    ]:
        run = functools.partial(
            subprocess.run,
            _COMMAND + arguments,
            cwd=folder,
            env=env,
            check=True,
            capture_output=True,
        )
        run()  # fills the caches
        (seconds,) = best_times(run)
        yield Figure(what, f"{seconds:.2f} s", f"under {limit:g} s", seconds < limit)

    with tempfile.TemporaryDirectory() as cache:
        start = time.perf_counter()
        cold = env | {"PWCGPU_CACHE_DIR": cache}
        subprocess.run([*_COMMAND, "demo"], cwd=folder, env=cold, check=True, capture_output=True)
        seconds = time.perf_counter() - start
    yield Figure("pwcgpu demo, the first time", f"{seconds:.1f} s", "under 10 s", seconds < 10)


def _large_file(folder: Path) -> Iterator[Figure]:
    block = signals(_BLOCK_ROWS, _SAMPLES)
    shape = (_BLOCKS * _BLOCK_ROWS, _SAMPLES)
    source = np.lib.format.open_memmap(folder / "large.npy", "w+", block.dtype, shape)
    source.reshape(_BLOCKS, *block.shape)[:] = block
    source.flush()
    start, peak = time.perf_counter(), 0
    command = [*_COMMAND, "denoise", "large.npy", "-o", "fit.npy"]
    with psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as process:
        # The kernel's own peak would count this process's memory at the fork, so it is sampled.
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.005)
    seconds = time.perf_counter() - start
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    fit = np.load(folder / "fit.npy", mmap_mode="r")
    np.testing.assert_array_equal(fit[-_BLOCK_ROWS:], fit[:_BLOCK_ROWS])
    what = f"pwcgpu denoise, {source.nbytes / 1e9:g} GB from .npy to .npy"
    yield Figure(f"{what}: peak resident memory", f"{peak / 1e6:.0f} MB", "under 1 GB", peak < 1e9)
    yield Figure(f"{what}: time", f"{seconds:.0f} s")
