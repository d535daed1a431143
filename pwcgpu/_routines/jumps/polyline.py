"""The least cost of a fit with an absolute loss, as a piecewise linear function of its last level.

A node holds a level, the cost there, and the last segment's start: at that `point`, and on the
`piece` to its right. As for the square loss, the earlier start wins a tie.
"""

from ..._compiler.scalar import INF, Ints, Reals
from ..._compiler.scratch import Scratch

NOW, _CAPPED, STORED, RECORDS, COPIES = range(5)
_NOBODY = 2**62


class Nodes(Scratch):
    """Of shape (`COPIES`, room). The last two copies are for `bundles`."""

    position: Reals
    cost: Reals
    point: Ints
    piece: Ints


def put(nodes: Nodes, copy: int, k: int, at: float, cost: float, point: int, piece: int) -> int:
    nodes.position[copy, k], nodes.cost[copy, k] = at, cost
    nodes.point[copy, k], nodes.piece[copy, k] = point, piece
    return k + 1


def move(nodes: Nodes, source: int, j: int, target: int, k: int) -> int:
    at, cost = nodes.position[source, j], nodes.cost[source, j]
    return put(nodes, target, k, at, cost, nodes.point[source, j], nodes.piece[source, j])


def slope(nodes: Nodes, copy: int, a: int, b: int) -> float:
    rise = nodes.cost[copy, b] - nodes.cost[copy, a]
    return rise / (nodes.position[copy, b] - nodes.position[copy, a])


def between(nodes: Nodes, copy: int, k: int, level: float) -> float:
    """The cost within piece k, from its lower end, since the other may be far up at an outlier."""
    near = k if nodes.cost[copy, k] <= nodes.cost[copy, k + 1] else k + 1
    step = level - nodes.position[copy, near]
    return nodes.cost[copy, near] + slope(nodes, copy, k, k + 1) * step


def cap(nodes: Nodes, size: int, limit: float, tie: float, start: int) -> int:
    """Take the least of the function and a new `start`'s cost. There must be room for 2 × size."""
    count, is_new, high, low = 0, False, limit + tie, limit - tie
    for k in range(size - 1):
        a, at_a, at_b = nodes.position[NOW, k], nodes.cost[NOW, k], nodes.cost[NOW, k + 1]
        point, piece = nodes.point[NOW, k], nodes.piece[NOW, k]
        if at_a <= high and at_b <= high:
            count, is_new = put(nodes, _CAPPED, count, a, at_a, point, piece), False
            continue
        b = nodes.position[NOW, k + 1]
        if at_a <= high:
            count = put(nodes, _CAPPED, count, a, at_a, point, piece if at_a < low else start)
            if at_a < low:
                crossing = min(b, a + (b - a) * ((limit - at_a) / (at_b - at_a)))
                count = put(nodes, _CAPPED, count, crossing, limit, piece, start)
        else:
            if not is_new:
                count = put(nodes, _CAPPED, count, a, limit, start, start)
            if at_b < low:
                crossing = max(a, b + (a - b) * ((limit - at_b) / (at_a - at_b)))
                count = put(nodes, _CAPPED, count, crossing, limit, piece, piece)
        is_new = at_b > high
    end, point = nodes.cost[NOW, size - 1], nodes.point[NOW, size - 1]
    end, point = limit if end > high else end, start if end > high else point
    return put(nodes, _CAPPED, count, nodes.position[NOW, size - 1], end, point, point)


def add_sample(
    nodes: Nodes, size: int, value: float, weight: float, shift: float, tie: float
) -> tuple[int, float, int]:
    """Add weight·|level − value| − shift after `cap`. Returns size, the least, and its start."""
    below = 0
    for k in range(size):
        below += int(nodes.position[_CAPPED, k] < value)
    count = size + int(nodes.position[_CAPPED, below] != value)
    # Loops that do one thing each, which vectorise.
    for k in range(below):
        move(nodes, _CAPPED, k, NOW, k)
    for k in range(below, size):
        move(nodes, _CAPPED, k, NOW, k + count - size)
    if count > size:
        owner = nodes.piece[_CAPPED, below - 1]
        put(nodes, NOW, below, value, between(nodes, _CAPPED, below - 1, value), owner, owner)
    least, chosen = INF, _NOBODY
    for k in range(count):
        cost = nodes.cost[NOW, k] - shift + weight * abs(nodes.position[NOW, k] - value)
        nodes.cost[NOW, k], least = cost, min(least, cost)
    for k in range(count):
        owner = nodes.point[NOW, k]
        chosen = min(chosen, owner if nodes.cost[NOW, k] <= least + tie else _NOBODY)
    return count, least, chosen
