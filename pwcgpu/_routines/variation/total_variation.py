"""Total variation with a weighted square loss: min Σ w(x − m)²/2 + Σ γᵢ |mᵢ − mᵢ₋₁|."""

from ..._backends.arrays import Array, full_rows
from ..._backends.types import Native
from ..._compiler.launch import on_cuda
from ..._compiler.scalar import EPS, INF, Flags, Ints, Reals, fma, real
from ..._compiler.windows import FAILED, Windows, window
from ..support.chains import Chain, Programme, edge_prices
from ..support.common import entry
from ..support.means import write_means
from .knots import label_by_knots

# To ask a GPU which windows failed would stall it, so short ones all go to the second routine,
# which leaves the others alone.
_MOST_BLIND = 2**13
# The scan reads noisy data two or three times over, but smooth data up to N times.
_MOST_READS_PER_SAMPLE = 12


def total_variation(
    x: Array, n: Array, w: Array, gamma: Array, edges: Array | None = None, direction: int = 0
) -> tuple[Array, Array]:
    """The minimiser and its energy, in time linear in N. The arguments are those of a `Chain`."""
    shrinks = full_rows(n[:1], 1)
    return TOTAL_VARIATION.fit(Chain(x, n, w, edge_prices(gamma, edges), shrinks, direction))


def _label(chain: Chain, windows: Windows) -> Native:
    if chain.direction:
        return label_by_knots(chain, windows)
    final = windows.run(_scan, (chain.x, chain.w, chain.prices), [], 0.4, single=True)
    if on_cuda(final) and windows.longest <= _MOST_BLIND:
        return label_by_knots(chain, windows, final)
    return windows.retry(final, lambda failed: label_by_knots(chain, failed))


TOTAL_VARIATION = Programme(_label, write_means)


def _scan(
    job: int, x: Reals, w: Reals, prices: Reals, n: int, table: Ints, labels: Flags, final: Ints
) -> None:
    """The taut string, a segment at a time.

    At the optimum the running sum of w(x − m) stays within ±γ, and touches a bound at each jump.
    So every sample narrows the interval of levels open to the segment; once that is empty, the
    segment ends where the violated bound was set. The inner loop has one unpredictable branch.
    Lock step was measured to gain nothing here, since every segment's end stops all the lanes.
    """
    first, size, offset, closes = window(job, table, n)
    last, reads = first + size - 1, _MOST_READS_PER_SAMPLE * size
    start, settled, before, sign = first, first, 0.0, int(labels[offset])
    weight, price, is_uneven = w[0], prices[0], len(w) + len(prices) > 2
    while start <= last and reads >= 0:
        anchor, paid = x[start], entry(prices, start)
        total, mass, lowest, highest = -paid * real(sign), 0.0, -INF, INF
        lowest_at, highest_at, i, high = start, start, start, 0.0
        while i < last:
            if is_uneven:  # compilers make a loop for each case
                weight, price = entry(w, i), entry(prices, i + 1)
            total, mass = fma(weight, x[i] - anchor, total), mass + weight
            share = 1.0 / mass
            low, high = (total - price) * share, (total + price) * share
            lowest_at = i if low >= lowest else lowest_at
            highest_at = i if high <= highest else highest_at
            lowest, highest = max(lowest, low), min(highest, high)
            if lowest > highest:
                break
            i += 1
        falls = highest_at == i
        if i == last:  # the running sum must end at zero
            if not closes:
                break
            high = fma(entry(w, i), x[i] - anchor, total) / (mass + entry(w, i))
            if (lowest <= high) & (high <= highest):
                highest, highest_at = high, i
            falls = high < lowest
        shift = lowest if falls else highest
        level = anchor + shift
        # Rounded data can touch a bound without a jump; rounding must not make one there.
        noise = min(EPS * (2.0 * abs(level) + 8.0 * abs(shift)), paid)
        if start == first or abs(level - before) > noise:
            labels[offset + start - first], settled, before = sign, start, level
        reads -= i - start
        start, sign = 1 + (lowest_at if falls else highest_at), -1 if falls else 1
    final[job] = FAILED if reads < 0 else (size if closes else settled - first)
