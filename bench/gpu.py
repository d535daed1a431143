"""Proving the GPU path on a machine that has one: its answers against NumPy's, and its speed."""

import _thread
import contextlib
import functools
import importlib.util
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import pwcgpu as pwc
from pwcgpu._backends.arrays import namespace, to_numpy
from pwcgpu._backends.devices import thread_count
from pwcgpu._cli.catalogue import METHODS, method_function
from pwcgpu._compiler import few_rows
from pwcgpu._compiler.cuda import LEAST_ROWS
from pwcgpu._pairwise.sums import LONGEST_QUADRATIC_ON_GPU

from .device_calls import EULER_STEP, EULER_STEPS, HEADLINES, LARGE, Call
from .gpu_libraries import Library, Work, best_seconds, wall_seconds
from .harness import cauchy, signals
from .pages import markdown
from .workloads import NOISE

# With the start and the report, the command then ends within 8 minutes. Most of it is compiling.
SECONDS = 450
_STEPS = 5
# As shares of the noise. Rounding can tip a near tie, such as where a jump goes, for a few samples.
_TOLERANCE = {"float64": 1e-4, "float32": 2e-2}
_TIPPED_SHARE = {"float64": 0.004, "float32": 0.02}
# Enough rows for a thread each; and rows long enough for pieces, joins and the grid of values.
_SHAPES = {"float32": (LEAST_ROWS, 96), "float64": (2, LONGEST_QUADRATIC_ON_GPU + 3616)}


class Check(NamedTuple):
    name: str
    signals: Callable[[], np.ndarray]
    run: Callable[[Any], Any]


def _minimising(functional: Any, **options: Any) -> Callable[[Any], Any]:
    return lambda x: pwc.minimize(functional, x, **options)


def checks() -> list[Check]:
    """Every method, and the general paths that no named method takes."""
    functions = {
        name: functools.partial(method_function(name), max_iter=_STEPS)
        if "tol" in flags.split()
        else method_function(name)
        for name, flags in METHODS.items()
    }
    jumps = pwc.likelihood(pwc.losses.Huber(NOISE)) + 0.5 * pwc.regularizer(pwc.losses.Count())
    pairs = pwc.regularizer(pwc.losses.Power(4), sequence=pwc.kernels.Global())
    functions["grid of levels"] = _minimising(jumps, solver=pwc.solvers.LevelGrid())
    functions["sum over all pairs"] = _minimising(pairs, max_iter=2, tol=0)

    def data(dtype: str) -> np.ndarray:
        return signals(*_SHAPES[dtype], dwell=24 if dtype == "float32" else 100).astype(dtype)

    return [
        Check(f"{name}, {rows:,}×{size:,} {dtype}", functools.partial(data, dtype), function)
        for dtype, (rows, size) in _SHAPES.items()
        for name, function in functions.items()
    ]


def _jax_loop() -> Callable[[Any], Any]:
    """The Euler steps as a user of JAX would write them."""
    import jax

    loss = cauchy()
    slope = jax.grad(lambda m, x: (0.5 * (m - x) ** 2).sum() + loss(m[:, 1:] - m[:, :-1]).sum())
    return jax.jit(
        lambda x: jax.lax.fori_loop(0, EULER_STEPS, lambda _, m: m - EULER_STEP * slope(m, x), x)
    )


def _milliseconds(timer: Callable[[Work], float], work: Work) -> str:
    seconds = best_seconds(timer, work)
    return f"{1e3 * seconds:,.{2 if seconds < 1e-3 else 1 if seconds < 0.1 else 0}f}"


class Proof:
    """It prints each result as it comes, and keeps them for the report."""

    def __init__(self, libraries: Sequence[Library], say: Callable[[str], None]) -> None:
        self.libraries, self.say = libraries, say
        self.verdicts: dict[tuple[str, str], str] = {}
        self.times: dict[str, dict[str, str]] = {}
        self.expected: dict[str, np.ndarray] = {}
        self.left = 0

    @property
    def failures(self) -> list[str]:
        return [f"{' on '.join(k)}: {v}" for k, v in self.verdicts.items() if "FAILED" in v]

    def compare(self, check: Check, library: Library) -> str:
        x = check.signals()
        few_rows.announced.clear()
        try:
            with warnings.catch_warnings(record=True) as said, library.context():
                warnings.simplefilter("always")
                if check.name not in self.expected:
                    self.expected[check.name] = check.run(x).signal
                verdict = _verdict(check.run(library.put(x)).signal, self.expected[check.name])
            verdict += ", on the host" * any(w.category is pwc.HostFallbackWarning for w in said)
        except Exception as error:  # the report is of most use when something breaks
            verdict = f"FAILED: {error!r}"
        self.verdicts[check.name, library.name] = verdict
        self.say(f"{check.name:55} {library.name:21} {verdict}")
        return verdict

    def time(self, call: Call, library: Library) -> None:
        """Only a right answer is timed."""
        verdict = self.compare(Check(str(call), call.signals, call.run), library)
        if "FAILED" in verdict:
            return
        x, row = call.signals(), self.times.setdefault(str(call), {})
        own = library.put(x)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if not row:
                on_host = functools.partial(call.run, x)
                row[f"NumPy, {thread_count()} threads"] = _milliseconds(wall_seconds, on_host)
                copy = functools.partial(namespace(own).multiply, own, 1)
                row["A copy on the device"] = _milliseconds(library.seconds, copy)
            row[library.name] = _milliseconds(library.seconds, lambda: call.run(own).signal)
        row[library.name] += " (host)" * ("host" in verdict)
        if call.method == "Euler" and library.name.startswith("JAX"):
            loop = _jax_loop()
            self.verdicts["A jitted loop", library.name] = _verdict(
                loop(own), self.expected[str(call)]
            )
            row["A jitted JAX loop"] = _milliseconds(library.seconds, lambda: loop(own))
        self.say("    " + ", ".join(f"{name}: {value} ms" for name, value in row.items()))

    def run(self, calls: Sequence[Call], checks: Sequence[Check], seconds: float) -> None:
        """The headline calls come first. What is left after `seconds` is counted, and not run."""
        steps: list[Callable[[], Any]] = [
            functools.partial(step, each, library)
            for step, items in ((self.time, calls), (self.compare, checks))
            for library in self.libraries
            for each in items
        ]
        self.left, alarm = len(steps), threading.Timer(seconds, _thread.interrupt_main)
        with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
            stack.callback(alarm.cancel)
            alarm.start()
            for step in steps:
                step()
                self.left -= 1

    def report(self) -> str:
        columns = list(dict.fromkeys(name for row in self.times.values() for name in row))
        rows = [
            [call, *(row.get(each, "") for each in columns)] for call, row in self.times.items()
        ]
        on_host = sum("on the host" in each for each in self.verdicts.values())
        devices = "; ".join(dict.fromkeys(each.device for each in self.libraries))
        return "\n\n".join([
            markdown([["Call, float32, in ms", *columns], *rows], "--:"),
            f"Measured on: {devices}. {len(self.verdicts) - len(self.failures)} comparisons with "
            f"NumPy passed, {on_host} of them with work on the host. {len(self.failures)} failed, "
            f"and {self.left} were not reached in time.",
            *(f"- {each}" for each in self.failures),
        ])  # fmt: skip


def _verdict(signal: Any, expected: np.ndarray) -> str:
    difference, precision = np.abs(to_numpy(signal) - expected), expected.dtype.name
    tipped = np.mean(~(difference <= _TOLERANCE[precision] * NOISE))
    if np.isfinite(difference).all() and tipped <= _TIPPED_SHARE[precision]:
        return "ok"
    return f"FAILED: {tipped:.1%} of the samples differ, by up to {difference.max():.2g}"


def prove(libraries: Sequence[Library], say: Callable[[str], None], only: str = "") -> Proof:
    """`only` is text that the name of each call and check must have."""
    has_jax = importlib.util.find_spec("jax") is not None  # which a loss of one's own needs
    calls = [call for call in HEADLINES + LARGE if has_jax or call.method != "Euler"]
    calls = [call for call in calls if only in str(call)]
    proof = Proof(libraries, say)
    proof.run(calls, [each for each in checks() if only in each.name], SECONDS)
    return proof
