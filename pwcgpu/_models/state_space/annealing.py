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
# A rate of nearly 0 is free to state, and so beats a faint event by a few nats. Such a model pays
# for that. The estimate of the rate counts half a jump more than there are.
_FLAT_PRICE, _FEWEST = 2 * SWITCH_PRICE, 1.25


def annealed(rows: Rows, model: Array) -> Array:
    """The better of `model` and the one that this leads to, for each row."""
    rare = rows._replace(ceiling=_RARE + 0 * rows.ceiling)
    other = improved(rare, bounded(model[:, None], rare)[:, 0])
    other = improved(rows, score(rows, other[:, None]).better[:, 0])
    xp = namespace(model)
    both = score(rows, xp.stack([model, other], axis=1))
    is_flat = named(both.better)["rate"] * rows.samples.n[:, None] < _FEWEST
    first, second = (both.score - _FLAT_PRICE * is_flat).T
    return xp.where((second > first)[:, None], other, model)
