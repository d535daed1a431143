"""What the rest of a row says about the states at each piece's ends.

A piece acts on the odds of the states as a matrix, the product of a factor for each sample. A chain
forgets: the product soon has rank one, and further factors then change only its scale. So it is
built from the end that matters, and only until its rows are in proportion to within rounding, or
else over the whole piece. With maxima for sums, the same gives the joins of Viterbi's path.
"""

from ..._backends.arrays import Array, namespace
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import Reals
from . import emissions
from .emissions import Samples, States, density, piece_count

_ONWARD, _BACK = 0, 1
_ROUNDING = 1e-13


def piece_ends(samples: Samples, states: States, best_path: bool) -> tuple[Array, Array]:
    """For each piece, the odds at the sample before it, and the evidence from beyond its last.

    For the `best_path` both are 1 at that path's state and 0 elsewhere.
    """
    xp, pieces, room = namespace(samples.x), piece_count(samples), states.levels.shape[1]
    if pieces == 1:
        return (xp.ones((1, 1, room)),) * 2
    manner = xp.full(1, emissions.PIECE), xp.full(1, int(best_path))
    (products,) = launch(
        _multiply_pieces,
        (*samples, *states, *manner),
        [Buffer((pieces, 2, room, room))],
        [Buffer(room), Buffer(room)],
        pieces=pieces,
        work=pieces * 8 * room**2,
        vectorise=True,
    )
    inputs = (products, samples.n, states.k, *manner)
    # As one piece, it stays on the device however few the rows.
    before, after = launch(_join_pieces, inputs, [Buffer((pieces, room))] * 2, pieces=1)
    return before, after


def _combine(total: float, term: float, best_path: int) -> float:
    return max(total, term) if best_path > 0 else total + term


def _multiply_pieces(
    piece: int,
    x: Reals,
    n: int,
    weights: Reals,
    unit: float,
    floor: float,
    k: int,
    levels: Reals,
    deviations: Reals,
    transitions: Reals,
    length: int,
    best_path: int,
    products: Reals,
    densities: Reals,
    column: Reals,
) -> None:
    start, stop = piece * length, min((piece + 1) * length, n)
    for way in range(2):
        product = products[piece, way]
        for a in range(len(product)):
            for b in range(len(product)):
                product[a, b] = 1.0 if a == b else 0.0
        needed = stop < n if way == _ONWARD else piece > 0
        for done in range(stop - start if needed else 0):
            i = stop - 1 - done if way == _ONWARD else start + done
            weight = weights[i] if len(weights) > 1 else 1.0
            for a in range(k):
                densities[a] = density(x[i] - levels[a], weight, 1.0 / deviations[a], unit, floor)
            _extend(product, k, transitions, densities, way, i == 0, best_path, column)
            if done % 4 == 3 and _has_rank_one(product, k):
                break


def _extend(
    product: Reals,
    k: int,
    transitions: Reals,
    densities: Reals,
    way: int,
    is_first: bool,
    best_path: int,
    column: Reals,
) -> None:
    """Multiply from the left by transitions × densities, or going back by its transpose."""
    largest = 0.0
    for b in range(k):
        for a in range(k):
            column[a] = product[a, b] * (densities[a] if way == _ONWARD else 1.0)
        for a in range(k):
            total = 0.0
            for c in range(k):
                chance = transitions[a, c] if way == _ONWARD else transitions[c, a]
                total = _combine(total, (1.0 if is_first else chance) * column[c], best_path)
            product[a, b] = total * (1.0 if way == _ONWARD else densities[a])
            largest = max(largest, product[a, b])
    for a in range(k):
        for b in range(k):
            product[a, b] /= largest


def _has_rank_one(product: Reals, k: int) -> bool:
    for a in range(1, k):
        ratio = product[a, 0] / product[0, 0]
        for b in range(1, k):
            if not abs(product[a, b] / product[0, b] - ratio) <= _ROUNDING * ratio:
                return False
    return True


def _carry(odds: Reals, product: Reals, k: int, best_path: int, out: Reals) -> None:
    total = 0.0
    for b in range(k):
        for a in range(k):
            out[b] = _combine(out[b] if a > 0 else 0.0, odds[a] * product[a, b], best_path)
        total += out[b]
    for b in range(k):
        out[b] /= total


def _join_pieces(
    whole: int,
    products: Reals,
    n: int,
    k: int,
    length: int,
    best_path: int,
    before: Reals,
    after: Reals,
) -> None:
    for piece in range(len(before)):
        for state in range(len(before[piece])):
            before[piece, state], after[piece, state] = 1.0, 1.0
    last = (n - 1) // length
    for piece in range(last, 0, -1):
        _carry(after[piece], products[piece, _BACK], k, best_path, after[piece - 1])
    for piece in range(last):
        odds, evidence, best = before[piece + 1], after[piece], 0
        _carry(before[piece], products[piece, _ONWARD], k, best_path, odds)
        # Each state is chosen given the one before, so that tied paths are never mixed.
        for state in range(k):
            best = state if odds[state] * evidence[state] > odds[best] * evidence[best] else best
        for state in range(k if best_path > 0 else 0):
            odds[state] = 1.0 if state == best else 0.0
            evidence[state] = odds[state]
