"""A model and its samples as the filter reads them."""

from collections.abc import Sequence
from typing import NamedTuple

from ..._backends.arrays import namespace
from ..._backends.types import Array

# Without it, what fades would end as subnormal numbers, which take a hundred times as long.
FAINT = 1e-30


class Samples(NamedTuple):
    """Rows of samples. Each of the last three has a number for each sample, or is None."""

    y: Array  # at most 10¹² in size, and best in units in which the levels span −1 to 1
    n: Array
    weights: Array | None = None  # relative precisions; a sample at `IGNORED` or less is missing
    sides: Array | None = None  # 1 where the true value is at least y, as at a rail, and −1 at most
    gaps: Array | None = None  # the time since the sample before, which is 1 by default

    def take(self, rows: Array) -> "Samples":
        return Samples._make(each if each is None else each[rows] for each in self)

    def inputs(self) -> tuple[Array, ...]:
        """For a routine, in which a single number is every sample's."""
        xp, pairs = namespace(self.y), zip(self[2:], (1.0, 0.0, 1.0), strict=True)
        return self.y, self.n, *(xp.full((1, 1), u) if a is None else a for a, u in pairs)


class Entry(NamedTuple):
    """One entry of the state: s′ = keep · s + feed · (the next entry) + load · jump + noise.

    The first entry is the level. Each field is a number, or an array with one for each model.
    """

    is_on: Array | float
    keep: Array | float  # from 0 to 1
    feed: Array | float = 0.0
    stir: Array | float = 0.0  # the variance of its noise
    start: Array | float = 0.0  # its variance at the first sample, where its mean is 0
    load: Array | float = 0.0
    seen: Array | float = 0.0  # a sample is the sum of seen · s, plus white noise


class Law(NamedTuple):
    """How jumps and samples come about. `rate` is an array with a number for each model."""

    rate: Array  # the chance of a jump at a sample
    size: Array | float  # the variance of a jump, whose mean is shift − pull · level
    white: Array | float  # the variance of the white noise
    shift: Array | float = 0.0
    pull: Array | float = 0.0
    vast: Array | float = (
        0.0  # the chance, for each usual jump, of one that is far larger than those
    )
    above: Array | float = (
        0.0  # the white noise has so much more variance at the level 1 and above,
    )
    below: Array | float = 0.0  # and so much at −1 and below; in between it is linear
    haze: Array | float = 0.0  # a jump goes on in smaller ones, whose variance falls from this
    spread: Array | float = 0.0  # to 0 over so many samples
    wild: Array | float = 0.0  # the chance that a sample is an outlier,
    width: Array | float = 1.0  # which has Cauchy's distribution of this half-width,
    skew: Array | float = 0.0  # times 1 + skew above the prediction and 1 − skew below it
    wobble: Array | float = (
        0.0  # each sample's share in a running factor on the variance of all noise
    )
    back: Array | float = 0.0  # the chance that a jump's shift is reversed
    wide: Array | float = (
        0.0  # half of the outliers have this half-width, if it is more than `width`
    )
    kicked: Array | float = 0.0  # 1 if an outlier moves the state, as any other sample does


RATE, SIZE, WHITE, SHIFT, PULL, VAST, ABOVE, BELOW, HAZE, SPREAD, WILD, WIDTH, SKEW = range(13)
WOBBLE, BACK, WIDE, KICKED, COUNT, FIRST_ENTRY = range(13, 19)
KEEP, FEED, STIR, START, LOAD, SEEN = range(6)
FIELDS = 6


def pack(law: Law, entries: Sequence[Entry]) -> Array:
    """All numbers of each model along a last axis. Entries that are off cost the filter nothing."""
    xp, shape = namespace(law.rate), law.rate.shape
    table = xp.empty((*shape, len(entries), 1 + FIELDS))
    for k, entry in enumerate(entries):
        for field, value in enumerate(entry._replace(stir=entry.stir + FAINT)):
            table[..., k, field] = value
    is_on, packed = table[..., :1], xp.empty((*shape, FIRST_ENTRY + FIELDS * len(entries)))
    order = xp.argsort(xp.arange(len(entries))[:, None] - len(entries) * is_on, axis=-2)
    table = xp.take_along_axis(xp.where(is_on > 0, table[..., 1:], 0.0), order, axis=-2)
    for field, value in enumerate((*law, xp.sum(is_on, axis=(-2, -1)))):
        packed[..., field] = value
    packed[..., FIRST_ENTRY:] = table.reshape(*shape, -1)
    return packed


def entry_count(numbers: int) -> int:
    return (numbers - FIRST_ENTRY) // FIELDS
