"""What the rest of a row says about the states at each piece's ends.

A piece acts on the odds of the states as a matrix, the product of a factor for each sample. A chain
forgets: the product soon has rank one, and further factors then change only its scale. So it is
built from the end that matters, and only until its rows are in proportion to within rounding, or
else over the whole piece. With maxima for sums, the same gives the joins of Viterbi's path.
"""

from ..._backends.arrays import Array, namespace
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import Ints, Reals, any_lane, fma, widest
from .emissions import (
    FLOOR,
    Model,
    Samples,
    States,
    gaussian,
    load_model,
    model_room,
    piece_count,
    weight_of,
)

_ONWARD, _BACK = 0, 1
_ROUNDING = 1e-13


def piece_ends(
    samples: Samples, states: States, rows: Array, inputs: list[Array], best_path: bool
) -> tuple[Array, Array]:
    """For each piece in turn, the odds at the sample before it, and the evidence from beyond its
    last. For the `best_path` both are 1 at that path's state and 0 elsewhere.

    `rows` and `inputs` are those of `list_pieces`.
    """
    xp, pieces, room = namespace(samples.x), piece_count(samples), states.levels.shape[1]
    most = 1 if pieces == 1 else int(states.k.max())
    if most == 1:
        return (xp.ones((1, pieces * room)),) * 2
    manner, count = xp.full(1, int(best_path)), len(samples.x)
    products = xp.zeros((count, pieces * 2 * most * most))
    launch(
        _multiply_pieces,
        (*inputs, manner, xp.full(1, most)),
        [products],
        [model_room(room)],
        rows=rows,
        work=4 * most**2,
        lock_step=True,
    )
    products = products.reshape(count, pieces, 2, most, most)
    # As one piece, it stays on the device however few the rows.
    before, after = launch(
        _join_pieces,
        (products, samples.n, states.k, inputs[-1], manner),
        [Buffer((pieces, room))] * 2,
        pieces=1,
        work=pieces * most,
    )
    return before.reshape(count, -1), after.reshape(count, -1)


def _combine(total: float, term: float, best_path: int) -> float:
    return max(total, term) if best_path > 0 else total + term


def _multiply_pieces(
    job: int,
    x: Reals,
    n: int,
    weights: Reals,
    unit: float,
    floor: float,
    k: int,
    levels: Reals,
    deviations: Reals,
    transitions: Reals,
    pieces: Ints,
    length: int,
    best_path: int,
    side: int,
    products: Reals,
    model: Model,
) -> None:
    most = load_model(unit, floor, k, levels, deviations, transitions, model)
    start, densities, product = pieces[job] * length, model.turns[0], model.square
    stop = min(start + length, n)
    for way in range(2):
        for a in range(most):
            for b in range(most):
                product[a, b] = 1.0 if a == b and a < k else 0.0
        going, done = stop < n if way == _ONWARD else start > 0, 0
        while any_lane(going):
            i = max(start, min(stop - 1 - done if way == _ONWARD else start + done, stop - 1))
            value, weight = x[i], weight_of(weights, i)
            for a in range(most):
                densities[a] = gaussian(value, weight, a, model) + model.states[FLOOR, a]
            _extend(model, most, k, way, i == 0, widest(best_path), going)
            done += 1
            going = going and done < stop - start
            if done % 4 == 0:
                going = going and not _has_rank_one(product, most, k)
        for a in range(most):
            for b in range(most):
                products[((2 * pieces[job] + way) * side + a) * side + b] = product[a, b]
        for a in range(most):
            for b in range(a):
                model.matrix[a, b], model.matrix[b, a] = model.matrix[b, a], model.matrix[a, b]


def _extend(
    model: Model, most: int, k: int, way: int, is_first: bool, best_path: int, going: bool
) -> None:
    """Multiply from the left by matrix × densities, or going back by densities × matrix."""
    largest, densities, column, product = 0.0, model.turns[0], model.turns[1], model.square
    for b in range(most):
        whole = 0.0
        for a in range(most):
            column[a] = product[a, b] * (densities[a] if way == _ONWARD else 1.0)
            whole = _combine(whole, column[a], best_path)
        for a in range(most):
            total = 0.0
            for c in range(most if best_path > 0 else 0):
                total = max(total, model.matrix[a, c] * column[c])
            for c in range(0 if best_path > 0 else most):
                total = fma(model.matrix[a, c], column[c], total)
            total = whole if is_first and a < k else total
            total *= 1.0 if way == _ONWARD else densities[a]
            product[a, b] = total if going else product[a, b]
            largest = max(largest, total)
    scale = 1.0 / largest if going else 1.0
    for a in range(most):
        for b in range(most):
            product[a, b] *= scale


def _has_rank_one(product: Reals, most: int, k: int) -> bool:
    agree = True
    for a in range(1, most):
        ratio = product[a, 0] / product[0, 0]
        for b in range(1, most):
            expected = ratio * product[0, b]
            is_near = abs(product[a, b] - expected) <= _ROUNDING * expected
            agree = agree and (is_near or max(a, b) >= k)
    return agree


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
