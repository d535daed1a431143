"""Small calls of the routines behind `denoise`, on rows of unequal length that span two pieces."""

import numpy as np
from support.signals import awkward, steps

import pwcgpu as pwc
from pwcgpu._routines.evidence import (
    local,
    marginal,
    residuals,
    runs,
    segments,
    small_steps,
    transitions,
)
from pwcgpu._routines.support.noise import IGNORED, differences

N, ONE = np.array([2100, 90, 2, 1]), np.ones(4)
X = steps(0, (4, 2100), 9) + 30 * (np.arange(2100) % 41 == 7)
M = pwc.jump_penalty(X, gamma=0.15).signal
W = np.where(np.arange(2100) % 29 == 3, IGNORED, 1 + np.arange(2100) // 500 * np.ones((4, 1)))
SCALE = np.tile([-3.0, 0.75, 0.25], (4, 1))


def _runs():
    return runs.collect(X, M, W, N, ONE / 4)


def _echoes():
    return transitions.echoes(_runs(), np.array([4.0, 1, 1, 8]), 3 * ONE)


def _shared():
    x = awkward(0, 40).reshape(2, 4, 40).copy()
    x[0, 1, :9] = x[1, 2, 20:] = np.nan
    return pwc.jump_penalty(x, gamma=0.7, min_length=[[1], [3]], channel_axis=1, nan_policy="omit")


CASES = {
    "_noise": lambda: (
        pwc.estimate_noise([row[: 70 - 9 * i] for i, row in enumerate(awkward(0, 70))]),
        differences(X[1:], N[1:], W[1:], M[1:] / 2),
        pwc.estimate_noise(np.round(X.ravel()[:4200])),
    ),
    **dict.fromkeys(("_count_runs", "_collect_runs"), _runs),
    "_segment_means": lambda: runs.segment_means(X, M, W, N, M / 2),
    "_tally_segments": lambda: segments.tally(_runs(), np.round(_runs().means / 4)),
    "_find_pattern": lambda: segments.pattern(_runs(), ONE, 3 * ONE),
    "_examine": lambda: residuals.examine(X, M, W, N, ONE / 4, np.array([4, 1, 1, 64]), M / 2),
    "_sum_over_steps": lambda: marginal.marginal_cost(
        X, W, N, ONE / 4, marginal.Prior(ONE / 9, ONE, 16 * ONE, ONE / 2, ONE, 12 * ONE)
    ),
    "_running_median": lambda: local.running_median(X[:2], N[:2], 5),
    "_set_spikes_aside": lambda: local.set_spikes_aside(X, W, N, ONE / 4, 4 * ONE, N % 2.0),
    "_loudness": lambda: local.loudness(X, W, N, ONE / 4, 3 * ONE[:, None]),
    "_scatter_by_level": lambda: [
        local.scatter_by_level(X, M, W, N, SCALE, np.full((1, local.KNOTS), 9.0), stepped)
        for stepped in (False, True)
    ],
    "_weigh_by_level": lambda: local.weigh_by_level(
        M[:1], SCALE[:1], 1 + X[:1, : local.KNOTS] ** 2
    ),
    "_merge_small": lambda: small_steps.without_small_steps(X, M, W, N, 0.7 * ONE),
    "_find_echoes": _echoes,
    "_sharpen": lambda: transitions.sharpen(_runs(), _echoes(), M),
    "_share_jumps": _shared,
}
