"""A way out of the local optimum in which frequent jumps stand in for a drift or a response.

Such jumps raise their own rate, which makes them cheap, and then no single change of the model
gains. So the search goes on with jumps held rare, and then sets them free again.
"""

from ..._backends.arrays import namespace
from ..._backends.types import Array
from ..priors import SWITCH_PRICE
from .detector import Rows
from .expectation import score
from .model import bounded, named
from .search import improved

# The odds of a jump meanwhile. On random recordings, 10⁻⁴ and 10⁻⁷ did equally well.
_RARE = 1e-6
# If this share of the jumps is still needed at those odds, they stand in for nothing.
_CLEAR = 0.95
# A rate of nearly 0 is free to state, and so beats a faint event by a few nats. Such a model pays
# for that. The estimate of the rate counts half a jump more than there are.
_FLAT_PRICE, _FEWEST = 2 * SWITCH_PRICE, 1.25


def annealed(rows: Rows, model: Array) -> Array:
    """The better of `model` and the one that this leads to, for each row."""
    xp, rare = namespace(model), rows._replace(ceiling=_RARE + 0 * rows.ceiling)
    held = bounded(model[:, None], rare)
    both = score(rows, xp.concat([model[:, None], held], axis=1))
    free, left = named(both.better)["rate"].T
    (row,) = xp.nonzero(left < _CLEAR * free)
    if len(row) == 0:
        return model
    some, model = rows.take(row), model.copy()
    other = improved(rare.take(row), held[row, 0])
    other = improved(some, score(some, other[:, None]).better[:, 0])
    found = score(some, other[:, None])
    is_flat = named(found.better)["rate"][:, 0] * some.samples.n < _FEWEST
    is_better = found.score[:, 0] - _FLAT_PRICE * is_flat > both.score[row, 0]
    model[row[is_better]] = other[is_better]
    return model
