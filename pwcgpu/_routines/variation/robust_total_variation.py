"""Total variation with a weighted quantile loss: min Σ w ρ_q(x − m) + γ Σ |mᵢ − mᵢ₋₁|."""

from ..._backends.arrays import Array
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import EPS, INF, Ints, Reals
from ..support.common import pad, quantile_misfit, variation
from ..support.heap import remove, settle


def robust_total_variation(
    x: Array, n: Array, w: Array, gamma: Array, q: Array
) -> tuple[Array, Array]:
    """A minimiser, whose levels are all samples, and its energy, in time N log N."""
    size = x.shape[1]
    outputs = [Buffer(size), Buffer(1)]
    scratch = [Buffer(size), Buffer(size), Buffer((2, size), int), Buffer((2, size), int)]
    m, energy = launch(
        _robust_total_variation, (x, n, w, gamma, q), outputs, scratch, work=4 * size, single=True
    )
    return m, energy[:, 0]


def _robust_total_variation(
    x: Reals,
    n: int,
    w: Reals,
    gamma: float,
    q: float,
    m: Reals,
    energy: Reals,
    ceiling: Reals,
    rise: Reals,
    heaps: Ints,
    places: Ints,
) -> None:
    """The cost's derivative is a staircase with a rise at each sample, and is clipped to ±γ.

    Clipping eats rises from both ends, so they are kept in a min-heap and a max-heap at once.
    """
    size, descent, ascent = 0, 0.0, 0.0
    for i in range(n):
        rise[i] = w[i]
        size += 1
        settle(heaps[0], places[0], size, size - 1, i, x, 1.0)
        settle(heaps[1], places[1], size, size - 1, i, x, -1.0)
        descent += q * w[i]
        ascent += (1.0 - q) * w[i]
        limit = gamma if i < n - 1 else 0.0
        # Exact ties are common. Rounding must not decide them, or it would add needless jumps.
        dust = 32.0 * EPS * (descent + ascent)
        size, m[i] = _clip(x, rise, heaps, places, size, 0, descent - limit, dust)
        size, ceiling[i] = _clip(x, rise, heaps, places, size, 1, ascent - limit, dust)
        # Rounding can leave the second clip nothing to eat.
        ceiling[i] = m[i] if (size == 0) & (ceiling[i] == INF) else ceiling[i]
        descent, ascent = min(descent, gamma), min(ascent, gamma)
    for i in range(n - 2, -1, -1):
        m[i] = max(m[i], min(ceiling[i], m[i + 1]))
    energy[0] = quantile_misfit(x, w, m, n, q) + gamma * variation(m, n)
    pad(m, n)


def _clip(
    x: Reals,
    rise: Reals,
    heaps: Ints,
    places: Ints,
    size: int,
    end: int,
    excess: float,
    dust: float,
) -> tuple[int, float]:
    """Eat `excess` from one end; the number of rises left, and where the eating stopped."""
    at = -INF if end == 0 else INF
    while excess > dust and size > 0:
        item = heaps[end, 0]
        at = x[item]
        eaten = min(excess, rise[item])
        excess -= eaten
        rise[item] -= eaten
        if rise[item] <= dust:
            remove(heaps[0], places[0], size, item, x, 1.0)
            remove(heaps[1], places[1], size, item, x, -1.0)
            size -= 1
    return size, at
