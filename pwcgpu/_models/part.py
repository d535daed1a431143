"""The contract of a part of the model x = response(steps) + baseline + noise.

A model is a number per row for each setting, and its fit depends on the row and those numbers
alone. Fits are compared by one criterion, in nats: the negative log-likelihood of the residuals,
plus what each part costs to state. Everything here is float64 NumPy or CuPy, in the data's units.
"""

import dataclasses
from typing import Any, NamedTuple

from .._backends.arrays import Array, namespace
from .._inputs.rules import Rule

Settings = dict[str, Array]
"""A number per row for each name in `fit.params`."""


class Clues(NamedTuple):
    """What one pass over a fit's residuals shows, as a number per row.

    All but `jumps` are standard scores: about standard normal, or lower, where steps between free
    levels in white Gaussian noise are the whole truth.
    """

    jumps: Array  # their number
    lag_one: Array  # the correlation of residuals that are neighbours; it has a sign
    lag_two: Array  # the same, two samples apart
    slope: Array  # one slope within all segments; it has a sign
    slopes: Array  # a slope of its own within each segment
    returns: Array  # levels that equal the one before last


@dataclasses.dataclass(frozen=True)
class Fit:
    """Some rows, and a model of them. The first axis of every array counts those rows."""

    x: Array  # gaps are packed out, and a row's samples from `n` on are padding
    n: Array
    white: Array  # the noise of `estimate_noise`, above 0: the unit for anything with a scale
    time: Array | None = None  # each sample's index before the packing; None if there are no gaps
    settings: Settings = dataclasses.field(default_factory=dict)
    steps: Array | None = None
    baseline: Array | None = None  # None is 0. It has mean 0: the steps hold the mean.
    weights: Array | None = None  # None is 1. A sample has the variance noise² / weight.
    noise: Array | None = None  # the residuals' standard deviation
    costs: dict[str, Array] = dataclasses.field(default_factory=dict)  # by part; "steps" for those
    own: dict[str, Array] = dataclasses.field(default_factory=dict)  # a part's, between refits
    clues: Clues | None = None

    def replace(self, **changes: Any) -> "Fit":
        """A copy with other fields. A dict adds to the one that it changes."""
        merged = {k: getattr(self, k) | v for k, v in changes.items() if isinstance(v, dict)}
        return dataclasses.replace(self, **changes | merged)

    def take(self, rows: Array) -> "Fit":
        """The rows with these rising indices. Taking all of them copies nothing."""
        if len(rows) == len(self.x):
            return self

        def pick(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: each[rows] for name, each in value.items()}
            if isinstance(value, Clues):
                return Clues(*(each[rows] for each in value))
            return None if value is None else value[rows]

        return Fit(**{name: pick(value) for name, value in vars(self).items()})

    def level_data(self) -> Array:
        """What the steps are fitted to: the samples less the baseline."""
        return self.x if self.baseline is None else self.x - self.baseline


class Part:
    """One choice in the model. The search asks `suspects`, then `propose`, and then makes a fit.

    A fit always starts afresh: `start` of each part that is on, and then in turn the steps and each
    `refit`, until the criterion settles. Those two see only rows where the part is on. A part that
    makes the steps does so in its `refit`, in place of the free levels. No row's answer may depend
    on another row, on the padding, or on units, offset and sign.
    """

    rules: dict[str, Rule]
    """Its settings. The first is 0 where the part is off."""
    makes_steps = False

    @property
    def name(self) -> str:
        return next(iter(self.rules))

    def suspects(self, fit: Fit) -> Array:
        """Which rows deserve `propose`. Every row pays for this, so it reads no samples."""
        return namespace(fit.x).ones(len(fit.x), dtype=bool)

    def propose(self, fit: Fit) -> Settings:
        """Settings worth a fit, from the best fit so far; the first is 0 for a row with none.

        It is asked again after another part has been taken up, even if it is on itself.
        """
        raise NotImplementedError

    def start(self, fit: Fit) -> Fit:
        """A first estimate, before there are steps."""
        return fit

    def refit(self, fit: Fit) -> Fit:
        """Its own share of the fit with the rest held, and its entry in `costs`."""
        return fit
