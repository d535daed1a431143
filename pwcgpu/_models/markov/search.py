"""The shared search with recurring levels: which models enter it, and which moves it has."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ..._backends.arrays import Array, namespace
from ..._compiler.fusion import fused
from ..._routines.markov.residuals import ResidualTests
from ..baseline.common import head
from ..part import Fit
from ..search import Position, Trial, climb
from .backfitting import may_be_tiles
from .baseline_moves import ChangeDrift, ChangeHum
from .candidate import Candidate, Move, Task, has_baseline, is_as_good, residuals_of
from .chain import indices
from .drift_fitting import from_scratch
from .noise_moves import are_heavy
from .order_selection import LONG
from .state_moves import ChangeStates
from .thinning import MOST_CORRELATION, from_thinned, is_smooth
from .training import ALL_HELD, train

WHITE_MOVES = ChangeHum(), ChangeDrift(), ChangeStates()
"""Those that leave the noise white and Gaussian."""
_MOST_MOVES = 12
# A baseline is sought in a row whose residuals pass the first standard score. Chance all but never
# does, so one plain row cannot slow a large batch; hum with a tenth of the noise's variance does in
# 1,000 samples. Of rows that share a model, over a tenth must pass the second.
_STRUCTURED, _HINT, _MANY_ROWS = 5.5, 2.7, 0.1
_PROBE = 2**14  # samples; an eighth of the shortest row that is probed


def polish(best: Candidate, task: Task) -> Candidate:
    """The chosen model, trained to the end."""
    best = best._replace(chain=train(best.traces, best.chain, task.training))
    return best if best.fit.baseline is None else _repeatable(best, task)


def explore(blank: Candidate, task: Task, moves: Sequence[Move] = WHITE_MOVES) -> Candidate:
    """The best model, from scratch and before its `polish`."""
    return improved(from_scratch(blank, task), task, moves)


def improved(best: Candidate, task: Task, moves: Sequence[Move] = WHITE_MOVES) -> Candidate:
    """Search on where the chain may lack something. Its states were chosen with the given parts."""
    is_open: Any = bool(task.law)
    if not is_open:
        is_open = best.by_model((task.given["hum"] < 0) | (task.given["drift"] < 0)) > 0
        is_open |= (task.wishes.k < 0) & ("levels" not in task.training.held)
        if not bool(is_open.any()):
            return best
    left = residuals_of(best)
    if task.law:
        suspect = _lacks_a_part(left, task.law["counts"])
    else:
        suspect = is_structured(left.structure, best.traces.shared)
        suspect |= best.by_model(left.correlation) > MOST_CORRELATION
    if best.chain.room > 2:  # so many states may themselves follow a baseline, and leave no trace
        suspect |= ((best.chain.k > 2) & (task.wishes.k < 0)) | may_be_tiles(best.chain)
    is_open &= suspect
    if best.fit.x.shape[1] > LONG and len(
        models := indices(is_open & (best.traces.longest > LONG) & _has_run_out(best, task))
    ):
        # If no baseline makes the levels of a short stretch recur, none will for the whole row.
        own = task.take(best, models)
        is_open[models] = ~_has_run_out(explore(_probe(best.take(models), own), own, moves), own)
    return apply_where(is_open, functools.partial(_explained, moves=moves), best, task)


@fused
def _lacks_a_part(left: ResidualTests, counts: Array) -> Array:
    """For rows that each have a model, and may have a law of their noise."""
    is_correlated = is_structured(left.structure, False) | (left.correlation > MOST_CORRELATION)
    return is_correlated | are_heavy(left) | (counts < 0)


def _explained(candidate: Candidate, task: Task, moves: Sequence[Move]) -> Candidate:
    """Where the noise must be white and is not, only thinned samples can be scored fairly."""
    best = climbed(candidate, task, moves)
    if task.may_correlate:
        return best
    limit = namespace(best.fit.x).where(may_be_tiles(best.chain), 0.5, 1.0) * MOST_CORRELATION
    thinned = functools.partial(from_thinned, explore=explore)
    return apply_where(is_smooth(best, task, limit), thinned, best, task)


def climbed(start: Candidate, task: Task, moves: Sequence[Move]) -> Candidate:
    """Each move is a neighbourhood. After it has been taken, it waits until another has."""

    def trials(move: Move, at: Position[Candidate]) -> Iterator[Trial[Candidate]]:
        is_spent = move in (at.taken if move.once else at.taken[-1:])
        if is_spent or not bool(at.is_open.any()):
            return
        own = task.take(start, at.row)
        if len(models := indices(at.is_open & move.is_indicated(at.model, own))):
            for some, new in move.trials(at.model.take(models), own.take(at.model, models)):
                gain = new.score - at.model.score[models[some]]
                yield Trial(move, models[some], new, gain)

    best, neighbourhoods = start, [functools.partial(trials, move) for move in moves]
    for at in climb(start, start.every_model, neighbourhoods, _MOST_MOVES):
        if at.taken and len(done := indices(at.is_open)):
            best = best.put(at.row[done], at.model.take(done))
    return best


def is_structured(scores: Array, shared: bool) -> Array:
    """By model, from the standard scores of its rows' residuals."""
    return (scores > _HINT).mean(keepdims=True) > _MANY_ROWS if shared else scores > _STRUCTURED


def _has_run_out(candidate: Candidate, task: Task) -> Array:
    """Whether it takes all the states that may be chosen, to tile the samples' range."""
    is_full = (task.wishes.k < 0) & (candidate.chain.k == task.wishes.most)
    if not bool(is_full.any()):
        return is_full
    is_correlated = candidate.by_model(residuals_of(candidate).correlation) > MOST_CORRELATION
    return is_full & (may_be_tiles(candidate.chain) | is_correlated)


def _probe(candidate: Candidate, task: Task) -> Candidate:
    """The first samples of each row, with no baseline yet."""
    fit = head(candidate.fit, _PROBE)
    fit = Fit(fit.x, fit.n, fit.white, fit.time, {name: fit.settings[name] for name in task.given})
    return candidate.on_start(fit)


def apply_where(
    wanted: Array, step: Callable[[Candidate, Task], Candidate], candidate: Candidate, task: Task
) -> Candidate:
    models = indices(wanted)
    if len(models) == 0:
        return candidate
    return candidate.put(models, step(candidate.take(models), task.take(candidate, models)))


def _repeatable(best: Candidate, task: Task) -> Candidate:
    """The baseline as a call that is given this model finds it, unless that is a worse one."""

    def again(old: Candidate, task: Task) -> Candidate:
        given = {name: old.fit.settings[name] for name in task.given}
        held = Task(task.wishes, given, task.training._replace(held=ALL_HELD))
        new = from_scratch(old.without_baseline(given), held)
        new = new._replace(chain=new.chain._replace(gain=old.chain.gain, steps=old.chain.steps))
        return old.adopt(old.every_model, new, is_as_good(new, old))

    is_open = best.by_model((task.given["hum"] < 0) | (task.given["drift"] < 0)) > 0
    return apply_where(
        has_baseline(best) & (is_open | (task.training.held != ALL_HELD)), again, best, task
    )
