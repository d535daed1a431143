"""Order selection: the number of states, and whether they share a deviation and are evenly spaced.

It is a greedy search by a score like BIC, whose moves are those of `_routines/markov/moves.py`.
Unlike BIC alone, it refuses a state that is no further level. All models take each move together,
and masks say which of them want it, so that a GPU seldom waits for the host. Long rows are first
fitted on an excerpt, and the whole row then amends that model.
"""

from collections.abc import Iterator
from typing import NamedTuple

from ..._backends.arrays import Array, namespace, to_numpy
from ..._compiler.fusion import fused
from ..._routines.markov import moves, tables
from ..._routines.markov.viterbi import Path, decode
from ..._routines.markov.worst_runs import worst_runs
from .chain import Chain, Scalars, Traces, indices, no_states
from .training import NO_STEPS, Training, briefly, reevaluate, train

CHOSEN = -1  # in place of a wish
# The lengths of excerpts. A row beyond one has had its model, and fewer starts are worth a pass.
SHORT, LONG = 2**13, 2**17
_CLEAR_SPLIT = (
    0.25  # nats a sample, which levels three deviations apart gain; no other start is tried
)
_OFFSETS = 3.0, 0.5  # deviations by which a run of samples may lie off the path


class Wishes(NamedTuple):
    """By model, what is given, or else `CHOSEN`."""

    k: Array
    tied: Array
    even: Array
    most: Array  # states

    def take(self, models: Array) -> "Wishes":
        return Wishes(*(each[models] for each in self))

    def with_most(self, k: Array, wanted: Array | bool = True) -> "Wishes":
        """With no more than `k` states, where that is `wanted` and their number is not given."""
        return self._replace(most=namespace(k).where(wanted & (self.k < 0), k, self.most))


def choose(traces: Traces, wishes: Wishes, room: int, training: Training) -> Chain:
    xp, size = namespace(wishes.k), traces.samples.x.shape[1]

    def excerpt(traces: Traces, wishes: Wishes, length: int) -> tuple[Traces, Wishes]:
        """A state that the excerpt lacks must not be forced on it."""
        if length >= size:
            return traces, wishes
        k = xp.where(traces.longest > length, CHOSEN, wishes.k)
        return traces.excerpt(length), wishes._replace(k=k)

    own, wanted = excerpt(traces, wishes, SHORT)
    blank = no_states(len(wishes.k), room, wishes.k)
    chain = amend(own, _first(own, blank, True, wishes.tied, training), wanted, training)
    for fitted, length in ((SHORT, LONG), (LONG, size)):
        if size <= fitted or len(models := indices(traces.longest > fitted)) == 0:
            break
        own, wanted = excerpt(traces.take(models), wishes.take(models), length)
        begun = reevaluate(own, chain.take(models), briefly(training))
        chain = chain.put(models, amend(own, begun, wanted, training))
    return chain


def amend(traces: Traces, chain: Chain, wishes: Wishes, training: Training) -> Chain:
    """Add states, and tie or free the deviations and the spacing, where that is better."""
    # Only the chosen model need meet a finer tolerance than the default.
    training = training._replace(tol=max(training.tol, Training().tol))
    if "levels" in training.held:
        chain = train(traces, chain, training)
        is_open = "deviations" not in training.held
        return _switch(traces, chain, tables.TIED, wishes.tied, training) if is_open else chain
    grown = _grow(traces, chain, wishes, training)
    chain = _switch(traces, grown, tables.TIED, wishes.tied, training)
    if chain.room == 2:
        return chain
    # States that were tied may have been standing in for one wide state.
    freed = grown.tied & ~chain.tied & (traces.longest <= LONG) & (wishes.most > 2)
    if bool(freed.any()):
        first = _first(traces, chain, freed, chain.tied, training)
        new = _grow(traces, first, wishes, training)
        chain = chain.replaced(_is_taken(traces, new, chain, 0 * wishes.k + CHOSEN), new)
    was_even, chain = chain.even, _switch(traces, chain, tables.EVEN, wishes.even, training)
    evened = wishes._replace(most=wishes.most * (chain.even & ~was_even))
    return _grow(traces, chain, evened, training, by_rungs=True)


def _first(
    traces: Traces, like: Chain, wanted: Array | bool, tied: Array, training: Training
) -> Chain:
    table = moves.one_state(like.table, wanted, traces.values, traces.samples, tied)
    return train(traces, Chain(table), training._replace(max_iter=min(training.max_iter, 1)))


def _grow(
    traces: Traces, chain: Chain, wishes: Wishes, training: Training, by_rungs: bool = False
) -> Chain:
    """The best model whose levels are distinct, of those that adding states leads through."""
    kept, last, path = chain, chain, None
    going, forced = _may_grow(chain.scalars, wishes, traces.size)
    for _ in range(1, chain.room):
        if not to_numpy(going).any():
            break
        if not by_rungs:
            path = decode(traces.samples, last.states._replace(k=last.states.k * going))
            exact = going & is_exact(traces, path)
            kept, going = kept.replaced(exact, last), going ^ exact
        new, is_futile = _best_start(traces, last, path, going, forced, training)
        new = train(traces, new, training, last, skipped=is_futile)
        last = train(traces, last, training, new, skipped=forced)
        taken = _is_taken(traces, new, last, wishes.k, is_further=True)
        is_last, is_new, going = _after_growth(
            kept.k, last.k, new.scalars, taken, wishes, traces.size
        )
        kept, last = kept.replaced(is_last, last).replaced(is_new, new), last.replaced(taken, new)
    return _prune(traces, last, kept, training) if chain.room > 2 else kept


@fused
def _may_grow(chain: Scalars, wishes: Wishes, size: Array) -> tuple[Array, Array]:
    """Which models may have a further state, and which must."""
    return (chain.k > 0) & (chain.k < wishes.most) & (chain.k < size), wishes.k > 0


@fused
def _after_growth(
    kept: Array, last: Array, new: Scalars, taken: Array, wishes: Wishes, size: Array
) -> tuple[Array, Array, Array]:
    """Where to keep the last model, as now trained; where the new one; and which grow on."""
    may_grow, forced = _may_grow(new, wishes, size)
    return kept == last, taken & (forced | (new.separation > 1)), taken & may_grow


def _best_start(
    traces: Traces, old: Chain, path: Path | None, going: Array, forced: Array, training: Training
) -> tuple[Chain, Array]:
    """The best start after a few steps; and where it is futile, since it adds no level."""
    best = None
    for table in _starts(traces, old, path, going, forced):
        new = train(traces, Chain(table), briefly(training))
        rival = new if best is None else best
        is_better, is_futile, going[...] = _compare_starts(
            new.scalars, rival.scalars, old.scalars, going, forced, traces.size
        )
        best = new if best is None else best.replaced(is_better, new)
    assert best is not None
    return best, is_futile


@fused
def _compare_starts(
    new: Scalars, best: Scalars, old: Scalars, going: Array, forced: Array, size: Array
) -> tuple[Array, Array, Array]:
    """Where the new start is better; where the best adds no level; and which try another."""
    xp, is_better = namespace(size), new.merit > best.merit
    merit, score = xp.maximum(new.merit, best.merit), xp.where(is_better, new.score, best.score)
    is_clear = (old.k == 1) & (merit >= old.likelihood + _CLEAR_SPLIT * size)
    return is_better, ~forced & (merit < score), going & ~is_clear


def _starts(
    traces: Traces, old: Chain, path: Path | None, going: Array, forced: Array
) -> Iterator[Array]:
    """Tables with one state more, for the models that are still `going` when each is asked for."""
    table, samples = old.table, traces.samples
    may_split, may_spread, needed = _efforts(going, forced, traces.longest, traces.size)
    if path is not None:
        yield moves.split_widest(table, may_split)
    if path is None or (old.room > 3 and bool(old.even.any())):
        yield from (moves.extend_ladder(table, going, side) for side in (-1, 1))
    if path is None:
        return
    for offset in _OFFSETS:
        runs = worst_runs(samples._replace(x=path.values), old.states, path.states, going, offset)
        yield moves.add_at_run(table, runs.reshape(len(table), -1, 3), needed, samples.unit)
    if old.room > 2:
        yield moves.spread_evenly(table, may_spread & going, traces.values, traces.narrowest)


@fused
def _efforts(
    going: Array, forced: Array, longest: Array, size: Array
) -> tuple[Array, Array, Array]:
    """Where to split a state and to spread all anew; and the evidence that a run must have."""
    xp, thorough = namespace(size), forced | (longest <= LONG)
    needed = xp.log(size) * xp.where(thorough, 0.5, 1.5)  # noise alone gives about log n
    return going & thorough, forced | (longest <= SHORT), needed


def _is_taken(
    traces: Traces, new: Chain, old: Chain, wish: Array, is_further: bool = False
) -> Array:
    """Where `new` is wished for, or is better and also holds up if the samples' order is ignored.

    With free deviations, one wide state can stand for a burst of flicker between two levels. That
    explains the dwells better, but not the histogram. So free deviations must pay their way there,
    and another number of states must be about as good.
    """
    taken, is_free = _by_score(new.scalars, old.scalars, wish, is_further)
    if not to_numpy(is_free).any():
        return taken
    mixtures = (Chain(moves.as_mixture(each.table, is_free)) for each in (new, old))
    mixed, before = (train(traces, each, NO_STEPS).scalars for each in mixtures)
    return _by_histogram(mixed, before, taken, traces.size)


@fused
def _by_score(new: Scalars, old: Scalars, wish: Array, is_further: bool) -> tuple[Array, Array]:
    is_better = ((new.merit if is_further else new.score) > old.score) & (wish < 0)
    return is_better | ((new.k > 0) & (wish >= 0)), is_better & (new.tied == 0)


@fused
def _by_histogram(new: Scalars, old: Scalars, taken: Array, size: Array) -> Array:
    xp = namespace(size)
    margin = xp.where(new.k == old.k, 0.5, -1.0) * xp.log(size)
    return taken & ((new.k == 0) | (new.likelihood > old.likelihood + margin))


def _prune(traces: Traces, last: Chain, kept: Chain, training: Training) -> Chain:
    """A real level may have come after a false one. So drop those that are not distinct."""
    going = last.k > kept.k + 1
    while bool(going.any()):
        last = train(traces, Chain(moves.drop_state(last.table, going)), training, kept)
        better, distinct = last.score > kept.score, last.scalars.separation > 1
        kept = kept.replaced(better & distinct, last)
        going = better & ~distinct & (last.k > kept.k + 1)
    return kept


def _switch(
    traces: Traces, chain: Chain, constraint: int, wish: Array, training: Training
) -> Chain:
    scales = traces.size, traces.narrowest
    other = Chain(moves.switch(chain.table, constraint, wish, *scales, training.held))
    if (new := train(traces, other, training, chain)) is other:
        return chain
    old = train(traces, chain, training, new)
    return old.replaced(_is_taken(traces, new, old, wish), new)


def is_exact(traces: Traces, path: Path) -> Array:
    """By model, whether each state's samples are all equal."""
    ends = extremes(traces, path)
    return namespace(ends).all(ends[:, 0] + ends[:, 1] >= 0, axis=1)


def extremes(traces: Traces, path: Path) -> Array:
    """By model, each state's least sample, and minus its largest."""
    return path.bounds.reshape(len(traces.narrowest), -1, *path.bounds.shape[2:]).min(axis=1)
