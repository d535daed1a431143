"""One signal of 10⁷ samples: its memory, Ctrl-C, and the command line on every core."""

import contextlib
import functools
import os
import signal
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import pwcgpu as pwc

from .harness import DATA, Figure, as_installed, signals
from .hmm import channel_score, recording
from .scaling import METHODS

_SAMPLES = 10**7
_WATCHED_SECONDS = 3.0


def measure() -> Iterator[Figure]:
    x = signals(1, _SAMPLES)[0]
    for method in (pwc.jump_penalty, pwc.denoise):
        method(x[: 10**5])
        size = _peak(method, x)[1]
        what = f"`{method.__name__}` with no arguments: peak bytes a sample, result included"
        yield Figure(what, f"{size:.0f}", "at most 32", size <= 32)
    yield _with_parts(x)
    if hasattr(signal, "setitimer"):
        waits = {}
        for name, options in METHODS.items():
            getattr(pwc, name)(x[: 10**5], **options)
            waits[name] = _longest_wait(functools.partial(getattr(pwc, name), x, **options))
        name = max(waits, key=waits.__getitem__)
        what = f"longest wait for Ctrl-C in any method's first {_WATCHED_SECONDS:g} s (`{name}`)"
        yield Figure(what, f"{waits[name]:.1f} s", "under 2 s", waits[name] < 2)
    if (DATA / "single_molecule" / "deepchannel_5ch_drift.csv").exists():
        current, opened = (np.resize(each, _SAMPLES) for each in recording("5ch_drift"))
        yield from _ion_channels(current, opened)
        yield from _command_line(current)


def _peak(method: Callable[..., pwc.Result], x: np.ndarray) -> tuple[pwc.Result, float]:
    """The fit, and the most bytes a sample that were in use."""
    tracemalloc.start()
    try:
        return method(x), tracemalloc.get_traced_memory()[1] / x.size
    finally:
        tracemalloc.stop()


def _with_parts(x: np.ndarray) -> Figure:
    rng, sizes = np.random.default_rng(1), {}
    additions = {
        "gaps": lambda: np.where(rng.random(x.size) < 0.01, np.nan, 0.0),
        "hum": lambda: 0.5 * np.sin(np.arange(x.size) / 10),
        "outliers": lambda: 20.0 * (rng.random(x.size) < 0.003),
        "heavy tails": lambda: 0.25 * rng.standard_t(3, x.size),
        "uneven noise": lambda: rng.normal(size=x.size) * (np.arange(x.size) // 20_000 % 2),
        "a random walk": lambda: 0.03 * np.cumsum(rng.normal(size=x.size)),
    }
    denoise = functools.partial(pwc.denoise, nan_policy="omit")
    for name, addition in additions.items():
        y = x + addition()
        denoise(y[: 3 * 10**5])
        sizes[name] = _peak(denoise, y)[1]
    what = f"`denoise` with {', '.join(sizes)}: peak bytes a sample"
    return Figure(what, ", ".join(f"{size:.0f}" for size in sizes.values()))


def _ion_channels(current: np.ndarray, opened: np.ndarray) -> Iterator[Figure]:
    pwc.denoise(current[: 3 * 10**5])
    fit, size = _peak(pwc.denoise, current)
    what, (f1, _) = (
        "`denoise` on five ion channels with drift",
        channel_score(fit.signal, current, opened),
    )
    yield Figure(f"{what}: peak bytes a sample", f"{size:.0f}", "at most 32", size <= 32)
    yield Figure(f"{what}: macro-F1", f"{f1:.3f}", "≥ 0.93", f1 >= 0.93)


def _longest_wait(work: Callable[[], Any]) -> float:
    """The longest time in which no signal handler could run, or that it took to stop."""
    times = [time.perf_counter()]

    def note(*_: Any) -> None:
        times.append(time.perf_counter())
        if times[-1] > times[0] + _WATCHED_SECONDS:
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt

    before = signal.signal(signal.SIGALRM, note)
    with contextlib.suppress(KeyboardInterrupt):
        signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
        work()
        signal.setitimer(signal.ITIMER_REAL, 0)
    signal.signal(signal.SIGALRM, before)
    return float(np.diff([*times, time.perf_counter()]).max())


def _command_line(current: np.ndarray) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder, seconds, tables = Path(name), [], []
        np.save(folder / "long.npy", current)
        np.save(folder / "warm.npy", current[: 3 * 10**5])
        for source, threads in (("warm", "1"), ("long", ""), ("long", "1"), ("warm", "")):
            start, table = os.times(), folder / f"{source}{threads}.csv"
            command = [
                "denoise",
                f"{source}.npy",
                "-o",
                f"{table.stem}_fit.npy",
                "--segments",
                table,
            ]
            subprocess.run(
                [sys.executable, "-m", "pwcgpu", *command],
                cwd=folder,
                env=os.environ | as_installed(folder) | {"PWCGPU_NUM_THREADS": threads},
                check=True,
                capture_output=True,
            )
            seconds.append(np.subtract(os.times(), start))
            tables.append(table.read_bytes())
    what, (_, long, on_one, short) = "`pwcgpu denoise` on five ion channels", seconds
    yield Figure(f"{what}: time, and on one thread", f"{long[-1]:.1f} s, {on_one[-1]:.1f} s")
    yield Figure(f"{what}: cores kept busy", _cores(long))
    yield Figure(
        f"{what}: time and cores for 3×10⁵ samples, mostly start-up and the choice of model",
        f"{short[-1]:.1f} s, {_cores(short)}",
    )
    same = tables[1] == tables[2]
    yield Figure(
        f"{what}: segments on one thread", "the same" if same else "others", "the same", same
    )


def _cores(times: np.ndarray) -> str:
    _, _, user, system, elapsed = times
    return f"{(user + system) / elapsed:.1f}"
