"""A fit, and the interface of a part of the model x = response(steps) + baseline + noise.

A model is a number per row for each setting, and its fit depends on the row and those numbers
alone. Costs are description lengths in nats: the negative log-likelihood of the residuals, and what
each part takes to state. Everything here is float64 NumPy or CuPy, in the data's units.
"""

import collections
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, cast

from .._backends.arrays import library_of, namespace
from .._backends.types import Array
from .._compiler.fusion import fused
from .._inputs.rules import Rule

Settings = dict[str, Array]
"""A number per row for each name in `fit.params`."""


SWITCH = Rule("0 or 1", lambda v: (v == 0) | (v == 1), 0.0)
GAUSSIAN_COST = 1.4189
"""½ log 2πe: what a sample of unit noise costs. A fit's `costs` leave that out."""
SIGNIFICANT = 3.5
"""The z-score from which a diagnostic is followed up: once in some thousands of plain rows."""
_EXACT = 1e-3  # of the differences between neighbours
_UNSET: Any = None  # the default of a field that is not there yet


def add(terms: Iterable[Array | float]) -> Array:
    """`sum`, of terms of which at least one is an array."""
    return cast("Array", sum(cast("Iterable[Any]", terms)))


class Diagnostics(NamedTuple):
    """What one pass over a fit's residuals shows, as a number per row.

    Unless it says otherwise, each is a standard score: about standard normal, or lower, where
    steps between free levels in white Gaussian noise are the whole truth.
    """

    jumps: Array  # their number
    lag_one: Array  # the correlation of residuals that are neighbours; it has a sign
    lag_two: Array  # the same, two samples apart
    slope: Array  # one slope within all segments; it has a sign
    slopes: Array  # a slope of its own within each segment
    returns: Array  # levels that equal the one before last
    along: Array = _UNSET  # segments slope the way that their neighbours go, as on a curve
    tails: Array = _UNSET  # the residuals' fourth moment
    uneven: Array = _UNSET  # their size differs from block to block
    by_level: Array = _UNSET  # their size goes with the level; it has a sign
    crowded: Array = _UNSET  # brief segments that adjoin one another
    spikes: Array = _UNSET  # one-sample segments that return to the level they left
    spike_count: Array = _UNSET  # their number
    wildest: Array = _UNSET  # the highest brief segment or residual, in units of the white noise
    lasting: Array = _UNSET  # the largest jump between segments that are not brief, in those units
    extent: Array = _UNSET  # from the lowest level to the highest, in those units
    weak: Array = _UNSET  # jumps as weak as stairs that follow a curve, as a share of all but one
    regular: Array = _UNSET  # the segments are more alike in length than random ones
    slides: Array = _UNSET  # short segments whose levels lie between their neighbours'
    log_step: Array = _UNSET  # the mean logarithm of the jumps' sizes, in units of the white noise
    returning: Array = _UNSET  # the share of levels that equal the one before last


class RowStats(NamedTuple):
    """What the differences between neighbouring samples show, before any model."""

    white: Array  # the noise of `estimate_noise`, above 0
    quantum: Array  # the step to which noisy samples were rounded, or 0
    growth: Array  # of the squared differences, from a lag of 1 to a lag of 2
    largest: Array
    ties: Array  # the number of equal neighbours
    noiseless: Array


class WaveShape(NamedTuple):
    """A season's fitted wave: its envelope by block, and its overtones over one period."""

    size: Array
    phase: Array
    overtones: Array


class RecurringStates(NamedTuple):
    """The Markov chain of recurring levels."""

    k: Array
    levels: Array
    deviations: Array
    transitions: Array
    even: Array


@dataclasses.dataclass(frozen=True)
class Fit:
    """Some rows, and a model of them. The first axis of every array counts those rows."""

    x: Array  # gaps are packed out, and a row's samples from `n` on are padding
    n: Array
    white: Array  # the white noise, above 0: the unit for anything with a scale
    time: Array | None = None  # each sample's index before the packing; None if there are no gaps
    settings: Settings = dataclasses.field(default_factory=dict)
    steps: Array = _UNSET
    baseline: Array = _UNSET  # None is 0. It has mean 0: the steps hold the mean.
    weights: Array = _UNSET  # None is 1. A sample has the variance noise² / weight.
    noise: Array = _UNSET  # the residuals' standard deviation
    costs: dict[str, Array] = dataclasses.field(default_factory=dict)  # by part; "steps" for those
    quantum: Array = _UNSET  # the step to which noisy samples were rounded, or 0
    # The rows as they were given. Noise parts may change `x`, `weights`, `white` and `quantum`.
    raw: Array = _UNSET
    raw_weights: Array = _UNSET
    stats: RowStats = _UNSET
    # What the steps were fitted with, and what they left.
    unit: Array = _UNSET  # the white noise of the samples less the baseline
    price: Array = _UNSET  # of a jump, in units of that variance
    stride: Array = _UNSET  # the likelihood counts one sample in so many
    squares: Array = _UNSET  # the weighted sum of squared residuals, in the same units
    poor: Array = _UNSET  # whether the residuals are far from what the model assumes
    diagnostics: Diagnostics = _UNSET
    score: Array = _UNSET  # see `scoring.score`
    is_free: Array = _UNSET  # whether that lacks the sum over the other segmentations
    # The estimates that parts keep between refits.
    outliers: Array = _UNSET  # how many samples were set aside
    waves: dict[str, WaveShape] = dataclasses.field(default_factory=dict)  # by season
    chain: RecurringStates | None = None
    path: Array = _UNSET  # each sample's state

    def replace(self, **changes: Any) -> "Fit":
        """A copy with other fields. A dict adds to the one that it changes."""
        merged = {k: getattr(self, k) | v for k, v in changes.items() if isinstance(v, dict)}
        return Fit(**vars(self) | changes | merged)

    def take(self, rows: Array) -> "Fit":
        """The rows with these rising indices. Taking all of them copies nothing."""
        return self if len(rows) == len(self.x) else Fit(**take_rows(vars(self), rows))

    def with_baseline_of(self, rows: Array, other: "Fit") -> "Fit":
        """A copy with the baseline, settings and costs of `other` in these rows.

        What one of the two fits lacks counts as 0.
        """
        if len(rows) == len(self.x):
            return other
        fields = ("baseline", "settings", "costs", "waves")
        old, new = ({name: getattr(fit, name) for name in fields} for fit in (self, other))
        return self.replace(**put_rows(old, rows, new, len(self.x)))

    def is_exact(self) -> Array:
        """Whether it leaves only rounding errors, as on a smooth curve with no noise."""
        return self.noise < _EXACT * self.stats.white

    def level_data(self) -> Array:
        """What the steps are fitted to: the samples less the baseline."""
        return self.x if self.baseline is None else self.x - self.baseline


def take_rows(value: Any, rows: Array) -> Any:
    """Some rows of every array within dicts and tuples. Fields that share an array still do."""
    taken: dict[int, Array] = {}
    if library_of(rows) == "cupy":  # one gather for each type, since each is a launch
        by_type = collections.defaultdict[Any, dict[int, Array]](dict)
        for each in _vectors(value):
            by_type[each.dtype][id(each)] = each
        for group in by_type.values():
            table = namespace(rows).take(namespace(rows).stack([*group.values()]), rows, axis=1)
            taken |= zip(group, table, strict=True)
    return _take(value, rows, taken)


def _vectors(value: Any) -> Iterator[Array]:
    if isinstance(value, dict | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _vectors(each)
    elif value is not None and value.ndim == 1:
        yield value


def _take(value: Any, rows: Array, taken: dict[int, Array]) -> Any:
    if isinstance(value, dict):
        return {name: _take(each, rows, taken) for name, each in value.items()}
    if isinstance(value, tuple):
        return type(value)(*(_take(each, rows, taken) for each in value))
    if value is not None and id(value) not in taken:
        taken[id(value)] = value[rows]
    return taken.get(id(value))


def put_rows(whole: Any, rows: Array, part: Any, count: int) -> Any:
    """A copy of every array within `whole`, with `part` in some of its `count` rows. None is 0."""
    either = part if whole is None else whole
    if isinstance(either, dict):
        whole, part = whole or {}, part or {}
        return {k: put_rows(whole.get(k), rows, part.get(k), count) for k in whole | part}
    if isinstance(either, tuple):
        pairs = zip(*(each or [None] * len(either) for each in (whole, part)), strict=True)
        return type(either)(*(put_rows(old, rows, new, count) for old, new in pairs))
    if either is None:
        return None
    copy = namespace(part).zeros((count, *part.shape[1:])) if whole is None else whole.copy()
    copy[rows] = 0.0 if part is None else part
    return copy


class Part:
    """One choice in the model. The search asks `is_indicated`, then `propose`, and then fits.

    A fit always starts afresh: `start` of each part that is on, and then in turn the steps and each
    `refit`, for a few rounds. Those two see only rows where the part is on. A part that
    makes the steps does so in its `refit`, in place of the free levels. No row's answer may depend
    on another row, on the padding, or on units, offset and sign.
    """

    rules: ClassVar[dict[str, Rule]]
    """Its settings. The first is 0 where the part is off."""
    makes_steps = False
    alternates = True
    """Whether it has a `refit` that the steps should then follow."""

    @property
    def name(self) -> str:
        return next(iter(self.rules))

    def is_on(self, settings: Settings) -> Array:
        return settings[self.name] > 0

    def is_indicated(self, fit: Fit) -> Array:
        """Which rows deserve `propose`. Every row pays for this, so it is `fused` array code."""
        return fit.n > 0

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

    def finish(self, fit: Fit) -> Fit:
        """Amend the `costs` of a finished fit, which has its diagnostics."""
        return fit

    def log_prior(self, fit: Fit) -> Array | float:
        """What is known of the part beforehand, beyond the `costs` of stating it."""
        return 0.0

    def proposals(self, fit: Fit) -> list[Settings]:
        """All that is worth a fit. Most parts have just the one of `propose`."""
        return [self.propose(fit)]


@fused
def switches(settings: Settings, parts: Sequence[Part]) -> Array:
    """For each row, a number whose k-th bit says whether the k-th part is on."""
    return add(part.is_on(settings) * 2.0**k for k, part in enumerate(parts))


def switched_on(parts: Sequence[Part], bits: float) -> list[Part]:
    return [part for k, part in enumerate(parts) if int(bits) >> k & 1]


def where_on(part: Part, step: str, fit: Fit) -> Fit:
    """Run the `start` or `refit` of a part of the baseline on the rows that have it."""
    (rows,) = namespace(fit.x).nonzero(fit.settings[part.name] > 0)
    return fit.with_baseline_of(rows, getattr(part, step)(fit.take(rows))) if len(rows) else fit
