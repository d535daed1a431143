"""Seeded test signals."""

import numpy as np


def steps(seed, shape, dwell=10, noise=0.25):
    """Random Gaussian levels, with a jump about every `dwell` samples, plus noise."""
    rng = np.random.default_rng(seed)
    shape = np.atleast_1d(shape)
    segment = np.cumsum(rng.random(shape) < 1 / dwell, axis=-1)
    levels = rng.normal(size=(*shape[:-1], shape[-1] + 1))
    return np.take_along_axis(levels, segment, axis=-1) + noise * rng.normal(size=shape)


def awkward(seed, size):
    """Rows that break careless algorithms: ties, rounding, outliers, ramps and constants."""
    rng = np.random.default_rng(seed)
    noisy = steps(seed, (4, size), dwell=max(2, size // 4))
    spiked = noisy[3].copy()
    spiked[rng.integers(size)] += 30
    return np.stack(
        [
            noisy[0],
            np.round(noisy[1], 1),
            np.round(2 * noisy[2]),
            spiked,
            rng.normal(size=size),
            rng.integers(0, 2, size).astype(float),
            np.linspace(0, 3, size),
            np.full(size, 0.7),
        ]
    )


def troubled(seed, size):
    """A step under each trouble: outliers, uneven, smooth and rounded noise, and a trend."""
    rng = np.random.default_rng(seed)
    step, noise = 5.0 * (np.arange(size) >= size // 2), rng.normal(size=(5, size))
    spikes = 20 * rng.normal(size=size) * (rng.random(size) < 0.06)
    return [
        step + noise[0] + spikes,
        step + noise[1] * (0.1 + step / 5),
        step + np.convolve(noise[2], np.ones(6) / 3, "same"),
        np.round(step + 0.3 * noise[3]),
        step + noise[4] + np.linspace(0, 60, size),
    ]


def varied(seed, size):
    """Rows with ties, flat stretches, periods, outliers and smooth parts."""
    rng, t = np.random.default_rng(seed), np.arange(size)
    noisy = steps(seed, (5, size), dwell=rng.choice([4, 15, 60]))
    flat = np.where((t > size // 5) & (t < 0.7 * size), 1.0, np.round(noisy[3]))
    spiked = noisy[4] + 1e4 * (rng.random(size) < 0.01)
    mixed = np.where(t % (size // 2) < size // 4, noisy[0], t / 97)
    others = [rng.integers(0, 2, size), t % 3, t // 7 % 2, np.sin(t / 150), rng.normal(size=size)]
    rounded = [np.round(noisy[1], 1), 1000 + np.round(2 * noisy[2])]
    return np.stack([noisy[0], *rounded, flat, spiked, mixed, *others, np.full(size, 0.7)])
