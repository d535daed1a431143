"""The paper's formulas as scalar Python and double loops, sharing no code with the library."""

import math
from typing import Any, NamedTuple

import numpy as np

import pwcgpu as pwc
from pwcgpu import kernels, losses


def sign(d):
    return float(np.sign(d))


class Loss(NamedTuple):
    made: Any
    value: Any
    influence: Any
    weight: Any = None


LOSSES = {
    "count": Loss(losses.Count(), lambda d: float(d != 0), lambda d: 0.0),
    "absolute": Loss(losses.Absolute(), abs, sign),
    "square": Loss(losses.Square(), lambda d: d * d / 2, lambda d: d, lambda d: 1.0),
    "power": Loss(
        losses.Power(1.5), lambda d: abs(d) ** 1.5 / 1.5, lambda d: sign(d) * abs(d) ** 0.5
    ),
    "cube": Loss(losses.Power(3), lambda d: abs(d) ** 3 / 3, lambda d: d * abs(d), abs),
    "hard": Loss(
        losses.Hard(0.75),
        lambda d: min(d * d, 0.75**2) / 2,
        lambda d: d * (abs(d) <= 0.75),
        lambda d: float(abs(d) <= 0.75),
    ),
    "hard1": Loss(
        losses.Hard(0.75, p=1), lambda d: min(abs(d), 0.75), lambda d: sign(d) * (abs(d) <= 0.75)
    ),
    "soft": Loss(
        losses.Soft(3.0),
        lambda d: (1 - math.exp(-3 * d * d / 2)) / 3,
        lambda d: d * math.exp(-3 * d * d / 2),
        lambda d: math.exp(-3 * d * d / 2),
    ),
    "soft1": Loss(
        losses.Soft(3.0, p=1),
        lambda d: (1 - math.exp(-3 * abs(d))) / 3,
        lambda d: sign(d) * math.exp(-3 * abs(d)),
    ),
    "quantile": Loss(
        losses.Quantile(0.3), lambda d: (0.3 - (d < 0)) * d, lambda d: (0.3 - (d < 0)) * (d != 0)
    ),
    "huber": Loss(
        losses.Huber(0.5),
        lambda d: d * d / 2 if abs(d) <= 0.5 else 0.5 * (abs(d) - 0.25),
        lambda d: max(-0.5, min(0.5, d)),
        lambda d: 1.0 if abs(d) <= 0.5 else 0.5 / abs(d),
    ),
}

KERNELS = {
    "global": (kernels.Global(), lambda d: 1.0),
    "aligned": (kernels.Aligned(), lambda d: float(d == 0)),
    "adjacent": (kernels.Adjacent(), lambda d: float(d == 1)),
    "hard": (kernels.Hard(2), lambda d: float(abs(d) <= 2)),
    "soft": (kernels.Soft(0.4), lambda d: math.exp(-0.4 * d * d / 2)),
    "soft1": (kernels.Soft(0.4, p=1), lambda d: math.exp(-0.4 * abs(d))),
}


class Term(NamedTuple):
    kind: str
    loss: Loss
    sequence: str
    value: str = "global"
    scale: float = 1.0


def build(terms):
    return sum(
        term.scale
        * getattr(pwc, term.kind)(
            term.loss.made, sequence=KERNELS[term.sequence][0], value=KERNELS[term.value][0]
        )
        for term in terms
    )


def _pairs(terms, m, x):
    for term in terms:
        for i in range(len(x)):
            for j in range(len(x)):
                weight = KERNELS[term.sequence][1](i - j) * KERNELS[term.value][1](x[i] - x[j])
                if weight:
                    d = (x[i] if term.kind == "likelihood" else m[i]) - m[j]
                    yield term, i, j, d, term.scale * weight


def energy(terms, m, x):
    return sum(weight * term.loss.value(d) for term, _, _, d, weight in _pairs(terms, m, x))


def gradient(terms, m, x):
    total = np.zeros(len(x))
    for term, i, j, d, weight in _pairs(terms, m, x):
        total[j] -= weight * term.loss.influence(d)
        if term.kind == "regularizer":
            total[i] += weight * term.loss.influence(d)
    return total


def adaptive_step(terms, m, x):
    """(4.14) with the step (4.15)."""
    total = np.zeros(len(x))
    for term, i, j, d, weight in _pairs(terms, m, x):
        total[j] += weight * term.loss.weight(d)
        if term.kind == "regularizer":
            total[i] += weight * term.loss.weight(d)
    return m - gradient(terms, m, x) / np.where(total == 0, 1, total)


def each_row(function, terms, m, x):
    return np.array([function(terms, *row) for row in zip(m, x, strict=True)])


def tied_pair(seed, shape):
    """m and x on a grid of quarters: full of ties and of differences exactly at a radius."""
    rng = np.random.default_rng(seed)
    return rng.integers(-6, 7, (2, *shape)) / 4
