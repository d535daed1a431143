"""The moves that add or drop a state, once the baseline or the law of the noise has changed."""

from ..._backends.arrays import Array, namespace
from ..._routines.markov.moves import drop_state
from ..._routines.markov.noise_laws import INNOVATION
from .backfitting import level_gaps, may_be_tiles
from .candidate import Candidate, Move, Task, Trials, has_baseline
from .chain import Chain, indices
from .drift_starts import BRIEF_DWELL
from .noise import law_of, refitted, rough
from .order_selection import SHORT, amend
from .training import NO_STEPS, train

_BRIEFER = 4.0  # times; the mean dwells of like states differ by less after a few visits each
_WIDER = 1.2  # merged states that stay this much wider were not tiles


class ChangeStates(Move):
    def is_indicated(self, candidate: Candidate, task: Task) -> Array:
        has_tiles = has_baseline(candidate) & may_be_tiles(candidate.chain)
        return (has_tiles | (candidate.law_cost > 0)) & ("levels" not in task.training.held)

    def trials(self, candidate: Candidate, task: Task) -> Trials:
        yield from with_fewer_states(candidate, task, candidate.chain.k > 0)
        # Under correlated noise a further state would only stand for the finer points of a blur,
        # unless the states are those of an excerpt.
        is_correlated = law_of(candidate.traces)[:, INNOVATION] != 0
        is_full = is_correlated & (candidate.traces.longest <= SHORT)
        wishes = task.wishes.with_most(candidate.chain.k, is_full)
        chain = amend(candidate.traces, candidate.chain, wishes, rough(task.training))
        yield candidate.every_model, candidate._replace(chain=chain)


def has_brief_state(chain: Chain) -> Array:
    """One that is brief beside another may be a blurred jump or a tail of the noise.

    The ends of a ladder of evenly spaced levels are so anyway.
    """
    xp = namespace(chain.k)
    leaving = 1 - xp.einsum("mii->mi", chain.transitions)
    least = xp.min(xp.where(chain.used, leaving, 1.0), axis=1, keepdims=True)
    is_brief = chain.used & (leaving > xp.maximum(_BRIEFER * least, 1 / BRIEF_DWELL))
    rank, is_ladder = xp.arange(chain.room), chain.even & (chain.k > 3)
    is_end = is_ladder[:, None] & ((rank == 0) | (rank == chain.k[:, None] - 1))
    return xp.any(is_brief & ~is_end, axis=1) & (chain.k > 2)


def with_fewer_states(candidate: Candidate, task: Task, wanted: Array) -> Trials:
    """Merge states pair by pair, and let the baseline and the noise take up their difference.

    It goes on while that gains. Tiles may have to be all gone before it does.
    """
    models, is_free = candidate.every_model, task.wishes.k < 0
    goes_on = wanted & is_free & ("levels" not in task.training.held)
    best, narrowest = candidate.score, candidate.chain.typical_deviation
    while len(some := indices(goes_on & (candidate.chain.k > 1))):
        candidate, task = candidate.take(some), task.take(candidate, some)
        models, best, narrowest = models[some], best[some], narrowest[some]
        candidate = refitted(_merged(candidate), task)
        yield models, candidate
        goes_on = may_be_tiles(candidate.chain) | has_brief_state(candidate.chain)
        goes_on &= candidate.chain.typical_deviation < _WIDER * narrowest
        goes_on |= candidate.score > best
        best = namespace(best).maximum(best, candidate.score)


def _merged(candidate: Candidate) -> Candidate:
    """Without the rarer of the two neighbours that are cheapest to merge, by Ward's criterion."""
    xp, chain = namespace(candidate.chain.k), candidate.chain
    visits = chain.visits + 1e-9
    pair = xp.argmin(level_gaps(chain) ** 2 / (1 / visits[:, 1:] + 1 / visits[:, :-1]), axis=1)
    both = candidate.every_model[:, None], pair[:, None] + xp.arange(2)
    levels = chain.levels.copy()
    levels[both] = ((levels[both] * visits[both]).sum(axis=1) / visits[both].sum(axis=1))[:, None]
    table = drop_state(chain._replace(levels=levels, closest=pair).table, chain.k > 0)
    return candidate._replace(chain=train(candidate.traces, Chain(table), NO_STEPS))
