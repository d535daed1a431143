"""Random recordings with known jumps, in which troubles of every kind are mixed freely.

The steps, the response, the baselines, the noise and the detector are drawn apart, each from a wide
range. Sizes are in units of the noise's standard deviation, until a last random gain and offset.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.signal import bessel, lfilter

TROUBLES = (
    *("slow response", "Bessel filter", "exposure"),
    *("smooth drift", "wandering drift", "hum"),
    *("correlated noise", "heavy tails", "outliers", "noise by level"),
    *("counting", "rounding", "rail", "dropouts"),
)
_CHANCE = 0.12  # of each trouble, which leaves one recording in six with none
_SHORTEST_DWELL = 4


class Recording(NamedTuple):
    x: np.ndarray
    jumps: np.ndarray
    margin: int  # within so many samples a jump counts as found
    least_step: float  # in units of the noise
    troubles: tuple[str, ...]


def draw(seed: int, quieter: float = 1, longer: int = 1, recurring: bool = False) -> Recording:
    """A seed's recording. Its kind can be had with higher steps, more, or levels that recur."""
    kind, rng = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1])
    troubles = tuple(name for name in TROUBLES if kind.random() < _CHANCE)
    size, least = int(_between(kind, 200, 4000)), quieter * _between(kind, 2, 50)
    response, rise = _response(kind, troubles)
    shortest = _SHORTEST_DWELL + 2 * rise
    dwell = _between(kind, 2 * shortest, max(size / 3, 2 * shortest))
    regularity, pattern = kind.choice([1, 1, 8]), kind.choice(["free", "recurring", "staircase"])
    spread, states = _between(kind, 0.1, 2), kind.integers(2, 6)

    size *= longer
    jumps = np.cumsum(shortest + rng.gamma(regularity, (dwell - shortest) / regularity, size))
    jumps = jumps[jumps < size - shortest].astype(int)
    pattern = "recurring" if recurring else pattern
    levels = least * _levels(rng, len(jumps) + 1, pattern, spread, states)
    steps = np.repeat(levels - levels.min(), np.diff([0, *jumps, size]))

    noise = _noise(kind, rng, troubles, steps / max(steps.max(), 1))
    if "counting" in troubles:  # the brightest level has a noise of 1
        photons = max(steps.max(), 1) + _between(kind, 0.02, 5)
        dark = photons - steps.max()
        noise = (rng.poisson(photons * (steps + dark)) - photons * (steps + dark)) / photons
    x = steps[0] + lfilter(*response, steps - steps[0])
    if "Bessel filter" in troubles:  # an amplifier filters its noise too
        gain = np.linalg.norm(lfilter(*response, np.arange(1000) == 0))
        noise = lfilter(*response, noise) / gain + _between(kind, 0.01, 0.5) * rng.normal(size=size)
    x = x + noise + _baseline(kind, rng, troubles, size // longer, size, dwell)
    x = _detected(kind, rng, troubles, x, steps.max())
    x = _between(kind, 1e-3, 1e3) * kind.choice([-1, 1]) * (x + 100 * kind.normal())
    return Recording(x, jumps + _delay(response), 2 + rise // 2, least, troubles)


def _between(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _levels(rng: Generator, count: int, pattern: str, spread: float, states: int) -> np.ndarray:
    """Neighbours differ by at least 1."""
    sizes = 1 + spread * rng.exponential(size=count + states)
    if pattern == "staircase":
        return np.cumsum(sizes[:count])
    if pattern == "recurring":
        return np.cumsum(sizes)[np.cumsum(rng.integers(1, states, count)) % states]
    levels = np.zeros(count)
    for k in range(1, count):  # the further from 0, the likelier a step towards it
        up = rng.random() < 0.5 - 0.5 * np.tanh(levels[k - 1] / (4 + 4 * spread))
        levels[k] = levels[k - 1] + (sizes[k] if up else -sizes[k])
    return levels


def _response(kind: Generator, troubles: tuple[str, ...]) -> tuple[tuple[np.ndarray, ...], int]:
    """A filter's coefficients, and the samples that it takes to make nine tenths of a step."""
    b, a = np.ones(1), np.ones(1)
    if "slow response" in troubles:
        pole = np.exp(-1 / _between(kind, 0.7, 10))
        b, a = b * (1 - pole), np.array([1, -pole])
    if "Bessel filter" in troubles:
        zeros, poles = bessel(kind.choice([2, 4, 8]), _between(kind, 0.1, 0.5))
        b, a = np.convolve(b, zeros), np.convolve(a, poles)
    if "exposure" in troubles:
        share = kind.uniform(0.2, 0.8)
        b = np.convolve(b, [share, 1 - share])
    return (b, a), int(np.argmax(lfilter(b, a, np.ones(1000)) > 0.9))


def _delay(response: tuple[np.ndarray, ...]) -> int:
    """A jump's true place is its steepest point."""
    return int(np.argmax(lfilter(*response, np.arange(1000) == 0)))


def _noise(
    kind: Generator, rng: Generator, troubles: tuple[str, ...], height: np.ndarray
) -> np.ndarray:
    size = len(height)
    heavy = "heavy tails" in troubles
    noise = rng.standard_t(kind.uniform(2, 5), size) if heavy else rng.normal(size=size)
    if "correlated noise" in troubles:
        phi, white = 1 - _between(kind, 0.02, 0.6), kind.choice([0, kind.uniform(0, 0.5)])
        coloured = lfilter([np.sqrt(1 - phi * phi)], [1, -phi], rng.normal(size=size))
        noise = np.sqrt(1 - white) * coloured + np.sqrt(white) * noise
    if "noise by level" in troubles:
        noise = noise * np.sqrt(height + (1 - height) * _between(kind, 0.01, 0.5))
    return noise


def _baseline(
    kind: Generator, rng: Generator, troubles: tuple[str, ...], span: int, size: int, dwell: float
) -> np.ndarray:
    time, baseline = np.arange(size), np.zeros(size)
    if "smooth drift" in troubles:
        period = _between(kind, span / 4, 4 * span)
        for share in (1, 0.37):
            wave = np.sin(2 * np.pi * (time / (share * period) + kind.random()))
            baseline += share**2 * _between(kind, 1, 30) * wave
    if "wandering drift" in troubles:
        baseline += _between(kind, 0.3, 3) / np.sqrt(dwell) * np.cumsum(rng.normal(size=size))
    if "hum" in troubles:
        phase = 2 * np.pi * (time / _between(kind, 4, span / 10) + kind.random())
        baseline += _between(kind, 0.5, 10) * (
            np.sin(phase) + kind.random() / 3 * np.sin(3 * phase)
        )
    return baseline


def _detected(
    kind: Generator, rng: Generator, troubles: tuple[str, ...], x: np.ndarray, top: float
) -> np.ndarray:
    size = len(x)
    if "outliers" in troubles:
        wild = rng.random(size) < _between(kind, 0.002, 0.05)
        x = x + wild * _between(kind, 5, 100) * rng.normal(size=size)
    if "rail" in troubles:  # it cuts into the noise of the lowest samples, and hides no step
        x = np.maximum(x, min(np.quantile(x, kind.uniform(0.02, 0.3)), np.quantile(x, 0.01) + 3))
    if "rounding" in troubles:
        step = _between(kind, 0.5, 3)
        x = step * np.round(x / step)
    if "dropouts" in troubles:
        lost = rng.random(size) < _between(kind, 0.002, 0.03)
        x = np.where(lost, x.min() - _between(kind, 0.5, 10) * (top + 10), x)
    return x


def jump_f1(truth: np.ndarray, jumps: np.ndarray, margin: int) -> float:
    """Each true jump uses up the nearest found one within `margin`. None for none scores 1."""
    jumps, unused = np.asarray(jumps), np.ones(len(jumps), dtype=bool)
    for point in truth if len(jumps) else ():
        distance = np.where(unused, abs(jumps - point), margin + 1)
        unused[distance.argmin()] &= distance.min() > margin
    count = len(truth) + len(jumps)
    return 2 * np.count_nonzero(~unused) / count if count else 1.0
