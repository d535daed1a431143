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
