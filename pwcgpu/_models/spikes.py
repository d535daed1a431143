"""Finding spikes, and telling the outliers among them from short dwells.

Signals here are in units of the row's white noise, and weights are 1 / the local variance.
Segments are runs of the samples that were kept, whose indices in the row are `places`.
"""

from .._compiler.scalar import INF, Ints, Reals, log, real, sqrt

_HALF_WINDOW = 4
# Two samples of one level differ by more than this many standard deviations once in 200 times.
_AGREEMENT = 4.0
# The share of one-sample dwells between random levels that seem to return to the level they left.
_CHANCE_RETURN = 0.15
_UNLIKELY = 0.04
# A brief excursion this many times the largest lasting jump is a fault, and vouches for no spike.
_WILD = 100.0


def measure_spikes(y: Reals, w: Reals, n: int, least: float, heights: Reals) -> None:
    """For each spike, its distance from the running median in local standard deviations; else 0.

    A spike is more than `least` from the median and has no neighbour of about its value, or it
    adjoins such a sample in a burst.
    """
    for i in range(n):
        left = abs(y[i] - y[i - 1]) if i > 0 else INF
        right = abs(y[i] - y[i + 1]) if i < n - 1 else INF
        nearest = min(left, right)
        heights[i] = 0.0
        if 4.0 * nearest * nearest * w[i] > min(least * least, _AGREEMENT * _AGREEMENT):
            height = _height(y, w, n, i)
            if height > least and nearest * sqrt(w[i]) > min(_AGREEMENT, 0.5 * height):
                heights[i] = height
    _extend_bursts(y, w, n, least, 0, 1, heights)
    _extend_bursts(y, w, n, least, n - 1, -1, heights)


def _extend_bursts(
    y: Reals, w: Reals, n: int, least: float, first: int, direction: int, heights: Reals
) -> None:
    """A burst is too short to be the median. Fast regular switching would extend it for ever."""
    room = 0
    for k in range(n):
        i = first + direction * k
        if heights[i] > 0.0:
            room = _HALF_WINDOW
        elif room > 0:
            height = _height(y, w, n, i)
            heights[i] = height if height > least else 0.0
            room = room - 1 if height > least else 0


def _height(y: Reals, w: Reals, n: int, i: int) -> float:
    """The distance of sample i from the median of a window, which slides inwards at the ends."""
    width = min(2 * _HALF_WINDOW + 1, n - 1 + n % 2)
    start = max(0, min(i - width // 2, n - width))
    median = y[i]
    for j in range(start, start + width):
        below, above = 0, 0
        for k in range(start, start + width):
            below += int(y[k] < y[j])
            above += int(y[k] > y[j])
        median = y[j] if 2 * max(below, above) < width else median
    return abs(y[i] - median) * sqrt(w[i])


def drop_spikes(
    y: Reals,
    w: Reals,
    n: int,
    heights: Reals,
    limit: float,
    kept: Reals,
    kept_w: Reals,
    places: Ints,
) -> int:
    """Pack the samples up to `limit` high, with their weights and indices; returns their number."""
    count = 0
    for i in range(n):
        kept[count], kept_w[count], places[count] = y[i], w[i], i
        count += int(heights[i] <= limit or (count == 0 and i == n - 1))
    return count


def outlier_limit(
    heights: Reals,
    n: int,
    least: float,
    places: Ints,
    means: Reals,
    masses: Reals,
    stops: Ints,
    count: int,
) -> float:
    """The height from which spikes are outliers, or 0 for none, given the segments without them.

    The evidence is the spikes that return to the level they left. If the row's other segments
    lead one to expect that many one-sample dwells, only those far above every jump are outliers.
    """
    by_chance = _CHANCE_RETURN * real((count - 1) * (count - 1)) / real(n)
    expected, largest, lasting = by_chance, 0.0, 0.0
    for k in range(1, count):
        length = real(stops[k] - stops[k - 1])
        size = abs(means[k] - means[k - 1]) * sqrt(masses[k] / length)
        largest = max(largest, size)
        if (
            min(stops[k] - stops[k - 1], stops[k - 1] - (stops[k - 2] if k > 1 else 0))
            > _HALF_WINDOW
        ):
            lasting = max(lasting, size)
        if k < count - 1 and length > 1.0 and _returns(means, masses, k):
            # Dwells of one sample are about as common as those of two; longer ones say less.
            expected += 4.0 / (length * length) + real(count) / real(n)
    beyond_noise = sqrt(2.0 * log(real(n))) + 1.5
    bursts, samples = _spikes_within(heights, n, beyond_noise, places, stops, count)
    # Among frequent jumps a burst may be a few dwells in a row.
    returning = samples if by_chance < _UNLIKELY else bursts
    if returning > 0 and (expected < _UNLIKELY or real(returning) > 1.0 + 3.0 * expected):
        return least
    largest = min(largest, _WILD * lasting) if lasting > 0.0 else largest
    raised = max(2.0 * largest + least, beyond_noise)
    bursts, samples = _spikes_within(heights, n, raised, places, stops, count)
    return raised if bursts > 0 else 0.0


def _returns(means: Reals, masses: Reals, k: int) -> bool:
    gap = abs(means[k + 1] - means[k - 1])
    return gap < _AGREEMENT * sqrt(1.0 / masses[k - 1] + 1.0 / masses[k + 1])


def _spikes_within(
    heights: Reals, n: int, limit: float, places: Ints, stops: Ints, count: int
) -> tuple[int, int]:
    """The bursts above `limit`, and their samples, except at a jump or an end of a stepped row."""
    bursts, samples, start = 0, 0, 0
    for k in range(count):
        first = 0 if count == 1 else places[start]
        stop = n if count == 1 else places[stops[k] - 1]
        for i in range(first, stop):
            samples += int(heights[i] > limit)
            bursts += int(heights[i] > limit and (i == 0 or heights[max(i - 1, 0)] <= limit))
        start = stops[k]
    return bursts, samples


def review_spikes(
    heights: Reals,
    n: int,
    limit: float,
    places: Ints,
    means: Reals,
    masses: Reals,
    stops: Ints,
    count: int,
) -> bool:
    """Settle the doubtful samples by how common outliers are; returns whether any changed.

    Where jumps far outnumber outliers, a spike at a jump is a dwell. Where outliers far outnumber
    two-sample excursions, those are two outliers that happen to agree.
    """
    _, outliers = _spikes_within(heights, n, limit, places, stops, count)
    changed, pairs = False, 0
    if 2 * outliers < count - 1:
        for k in range(count + 1):
            first = places[stops[k - 1] - 1] + 1 if k > 0 else 0
            stop = n if k == count else places[stops[k - 1] if k > 0 else 0]
            for i in range(first, stop):
                heights[i], changed = 0.0, True
    for k in range(1, count - 1):
        pairs += int(stops[k] - stops[k - 1] <= 2 and _returns(means, masses, k))
    if outliers >= 6 * pairs:
        for k in range(1, count - 1):
            if stops[k] - stops[k - 1] <= 2 and _returns(means, masses, k):
                for i in range(stops[k - 1], stops[k]):
                    heights[places[i]], changed = INF, True
    return changed
