"""Kinds of signal that have misled `denoise`, each as a function of a random generator."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.signal import bessel, lfilter

Case = tuple[np.ndarray, np.ndarray]
"""The steps, and the samples."""


def _switching(rng: Generator, size: int, chance: float = 0.01) -> np.ndarray:
    return np.cumsum(rng.random(size) < chance) % 2.0


def _lagging(steps: np.ndarray, pole: float) -> np.ndarray:
    return steps[0] + lfilter([1 - pole], [1, -pole], steps - steps[0])


def _noisy(rng: Generator, steps: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
    return steps + noise * rng.normal(size=len(steps))


def _dense(rng: Generator) -> Case:
    steps = np.repeat(13 * rng.normal(size=400), rng.geometric(1 / 9, 400))
    return steps, _noisy(rng, _lagging(steps, 0.45), 2)


def _slow(rng: Generator) -> Case:
    levels = np.where(np.arange(201) % 2, rng.normal(0.35, 0.03, 201), 1)
    steps = np.repeat(levels, rng.integers(25, 61, 201))
    return steps, _noisy(rng, _lagging(steps, np.exp(-0.1)), 0.033)


def _clean(rng: Generator) -> Case:
    steps = np.repeat([0.0, 15, 0], [300, 400, 500])
    return steps, _noisy(rng, steps + 20 * np.sin(np.arange(1200) / 90), 0.1)


def _slow_on_curve(rng: Generator) -> Case:
    steps = np.repeat(25.0 * (np.arange(6) % 2), rng.integers(40, 70, 6))
    curve = 25 * np.sin(np.arange(len(steps)) / 30 + rng.uniform(0, 6))
    return steps, _noisy(rng, _lagging(steps, 0.7) + curve, 1)


def _bent(rng: Generator) -> Case:
    steps = np.repeat([0.0, -12, 0, -12], [110, 180, 400, 100])
    curve = 25 * np.sin(np.arange(len(steps)) / 110 + rng.uniform(0, 6))
    return steps, steps + curve + rng.uniform(-1.7, 1.7, len(steps))


def _slow_and_rounded(rng: Generator) -> Case:
    steps = np.repeat(12.0 * (np.arange(8) % 2), rng.integers(40, 100, 8))
    noise = lfilter(*bessel(4, 0.15), rng.normal(size=len(steps)))
    return steps, np.round(steps + 0.5 * noise / noise.std())


def _slow_with_dropouts(rng: Generator) -> Case:
    steps = np.repeat(15.0 * (np.arange(5) % 2), 100)
    x = _noisy(rng, _lagging(steps, 0.8), 1)
    x[[106, 303]] = -500, -400
    return steps, x


def _kicked(rng: Generator) -> Case:
    steps = np.repeat([0.0, 60, 0, 60], 300)
    return steps, steps + lfilter([1], [1, -0.85], rng.standard_t(3, len(steps)))


def _roaming(rng: Generator) -> Case:
    steps = np.repeat([0.0, 7, 0], [400, 500, 400])
    return steps, _noisy(rng, steps + 0.3 * np.cumsum(rng.normal(size=len(steps))), 1)


def _one_way(rng: Generator) -> Case:
    steps = np.repeat(8.0 * np.arange(60), rng.geometric(1 / 20, 60))
    return steps, _noisy(rng, steps, 8)


def _filtered(rng: Generator) -> Case:
    steps, noise = 2 * _switching(rng, 20_000, 0.002), rng.normal(size=20_000)
    noise = lfilter(*bessel(4, 0.1), noise)
    return steps, _noisy(rng, steps + 0.7 * noise / noise.std(), 0.4)


def _dropouts(rng: Generator) -> Case:
    steps = np.repeat([0, 0.58, 0], [400, 200, 400])
    return steps, np.where(rng.random(1000) < 0.02, -20, _noisy(rng, steps, 0.15))


def _short_event(rng: Generator) -> Case:
    steps = np.repeat([0, -1.0, 0], [300, 6, 294])
    return steps, _noisy(rng, steps, np.where(rng.random(600) < 0.25, 0.9, 0.15))


def _mostly_zeros(rng: Generator) -> Case:
    steps = np.repeat([4.0, 12], 500)
    return steps, (rng.random(1000) < 0.3) * rng.exponential(steps)


def _stuck(rng: Generator) -> Case:
    x = 0.3 * rng.normal(size=900)
    x[400:460] = x[400]
    return np.zeros(900), x


def _seasons(rng: Generator) -> Case:
    steps, turns = 4 * _switching(rng, 10_000, 0.002), 2 * np.pi * np.arange(10_000)
    return steps, _noisy(rng, steps + 3 * np.sin(turns / 24) + 2 * np.sin(turns / 168), 1)


def _detector(read: Callable[[Generator, np.ndarray], np.ndarray]) -> Callable[[Generator], Case]:
    return lambda rng: (steps := _switching(rng, 3000), 1.0 * read(rng, steps))


def in_autoregression(phi: float, walk: float = 0) -> Callable[[Generator], Case]:
    """After Romano et al. (2022): 20 equal segments that go up, up and down, or at random."""

    def case(rng: Generator) -> Case:
        signs = [np.ones(20), (-1) ** np.arange(20), rng.choice([-1, 1], 20)][rng.integers(3)]
        steps = np.repeat(10.0 * np.cumsum(signs), 250)
        noise = lfilter([2], [1, -phi], rng.normal(size=5500))[500:]
        return steps, steps + noise + walk * np.cumsum(rng.normal(size=5000))

    return case


CASES: dict[str, tuple[Callable[[Generator], Case], int, float]] = {
    "Dense, blurred steps": (_dense, 2, 0.8),
    "A time constant of 10 samples": (_slow, 5, 0.85),
    "Steps on a large curve, in little noise": (_clean, 2, 0.85),
    "Slow steps on a curve": (_slow_on_curve, 2, 0.85),
    "Steps on a curve, in bounded noise": (_bent, 2, 0.85),
    "Slow noise that is coarsely rounded": (_slow_and_rounded, 2, 0.85),
    "Outliers within slow steps": (_slow_with_dropouts, 2, 0.85),
    "Heavy tails that pass through a filter": (_kicked, 2, 0.85),
    "A fast random walk": (_roaming, 2, 0.85),
    "A staircase of steps as large as the noise": (_one_way, 10, 0.7),
    "Two levels in filtered plus white noise": (_filtered, 10, 0.85),
    "Counts with a dark state": (_detector(lambda rng, s: rng.poisson(5 * s)), 3, 0.85),
    "Counts with a dim state": (_detector(lambda rng, s: rng.poisson(0.1 + 3 * s)), 3, 0.85),
    "Coarse rounding": (_detector(lambda rng, s: np.round(_noisy(rng, 2 * s, 0.4))), 3, 0.85),
    "An upper rail": (
        _detector(lambda rng, s: np.minimum(255, np.round(_noisy(rng, 200 + 60 * s, 4)))),
        3,
        0.85,
    ),
    "A lower rail": (_detector(lambda rng, s: np.maximum(0, _noisy(rng, 5 * s - 1, 1))), 3, 0.85),
    "Dropouts to one value": (_dropouts, 3, 0.85),
    "A short event in heavy tails": (_short_event, 2, 0.85),
    "Mostly zeros": (_mostly_zeros, 250, 0.85),
    "A stuck sensor": (_stuck, 2, 0.85),
    "Two seasons": (_seasons, 3, 0.85),
    # The targets of these are the published scores of DeCAFS.
    "AR(0.85) noise": (in_autoregression(0.85), 3, 0.82),
    "AR(0.99) noise": (in_autoregression(0.99), 3, 0.78),
    "AR(0.85) noise and a walk of 0.5": (in_autoregression(0.85, 0.5), 3, 0.74),
    "AR(0.85) noise and a walk of 1": (in_autoregression(0.85, 1), 3, 0.67),
    "AR(0.85) noise and a walk of 2": (in_autoregression(0.85, 2), 3, 0.41),
}
"""Each kind, the margin within which a jump counts as found, and the F1 that is aimed at."""
