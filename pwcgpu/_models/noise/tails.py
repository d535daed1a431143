"""Heavy-tailed or skewed noise: the steps are fitted to samples whose tails have been clipped."""

from typing import ClassVar

from ..._backends.arrays import namespace
from ..._backends.types import Native
from ..._inputs.rules import NON_NEGATIVE
from ..._routines.evidence.local import running_median
from ..._routines.evidence.pieces import total
from ..._routines.support.noise import IGNORED
from ..part import CLUE, SWITCH_PRICE, Fit, Part, Settings

# In white noises from the running median. It costs Gaussian noise 1% of its efficiency.
_CLIP = 2.0
# A median of 9 follows a chance run of high samples in a seventh of skewed rows.
_WINDOW = 25
# Where the density's tail sets in, in the same units: for very heavy and for slightly heavy ones.
_KNEES = (1.5, 4.0)
# States that stand for tails are entered and left at fewer than this share of the samples.
_RARE = 0.1


class Tails(Part):
    rules: ClassVar = {"clip": NON_NEGATIVE}
    alternates = False
    goes_first = True  # or else states would be made of the tails

    def suspects(self, fit: Fit) -> Native:
        standing_in = (fit.settings["outlier_height"] > 0) | _has_rare_states(fit)
        rough = fit.own["stride"] == 1  # smooth noise strays from its median by many white noises
        return rough & ~self.is_on(fit.settings) & ((fit.clues.tails > CLUE) | standing_in)

    def proposals(self, fit: Fit) -> list[Settings]:
        """In place of outliers or beside them; or in place of states that are only the tails."""
        none, states = namespace(fit.x).zeros(len(fit.x)), _has_rare_states(fit)
        uneven = {"local_noise": none + 1, "level_noise": none + 1}
        return [
            {
                "clip": _CLIP * (fit.settings["states"] == 0),
                "outlier_height": none,
                "outlier_bursts": none,
            },
            {"clip": _CLIP * (fit.settings["outlier_height"] > 0)},
            {"clip": _CLIP * states, "states": none},
            {"clip": _CLIP * states, "states": none, **uneven},
        ]

    def start(self, fit: Fit) -> Fit:
        xp, limit = namespace(fit.x), (fit.settings["clip"] * fit.white)[:, None]
        limit = limit if fit.weights is None else limit / xp.sqrt(fit.weights)
        medians = running_median(fit.x, fit.n, _WINDOW)
        return fit.replace(x=xp.minimum(xp.maximum(fit.x, medians - limit), medians + limit))

    def judge(self, fit: Fit) -> Fit:
        """The residuals as they were, under Johnson's law: s·asinh(r/s) is Gaussian, on one side or
        on both. That takes the place of the Gaussian cost of the clipped ones."""
        xp, unit = namespace(fit.x), fit.own["unit"][:, None]
        kept = xp.arange(fit.x.shape[1]) < fit.n[:, None]
        z = (fit.raw - fit.steps - (0.0 if fit.baseline is None else fit.baseline)) / unit
        if fit.weights is not None:
            kept = kept & (fit.weights > IGNORED)
            z *= xp.sqrt(fit.weights)
        count, sides = xp.sum(kept, axis=1), []
        for side in (z > 0, z < 0):
            own = xp.where(side & kept, z, 0.0)
            laws = [(total(own), total(own * own), 0.0)]
            for knee in _KNEES:
                tamed = knee * xp.arcsinh(own / knee)
                stretch = 0.5 * total(xp.log1p((own / knee) ** 2))
                laws.append((total(tamed), total(tamed * tamed), stretch))
            sides.append(laws)
        least = xp.full(len(z), xp.inf)
        for up in sides[0]:
            for down in sides[1]:
                first, second, stretch = (a + b for a, b in zip(up, down, strict=True))
                ratio = (second - first * first / count) / fit.own["squares"]
                least = xp.minimum(least, 0.5 * count * xp.log(ratio) + stretch)
        return fit.replace(costs={"tails": least / fit.own["stride"] + 2 * SWITCH_PRICE})


def _has_rare_states(fit: Fit) -> Native:
    return (fit.settings["states"] > 0) & (fit.clues.jumps < _RARE * fit.n)


TAILS = Tails()
