"""The search that `denoise` and `hmm` share: variable neighbourhood descent on the score.

It is the method of Mladenović and Hansen (1997), for a batch. Each row takes the best trial of the
first neighbourhood that has a gain for it, and then begins again from the first neighbourhood. So
the cheap ones come first. A neighbourhood decides what is tried, and the score alone what wins.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

from .._backends.arrays import namespace
from .._backends.types import Array

# A move must gain this many nats, so that rounding decides nothing.
_LEAST_GAIN = 0.5


class Models(Protocol):
    """A model for each of some rows."""

    def take(self, rows: Array, /) -> Self: ...


M = TypeVar("M", bound=Models)


class Position(NamedTuple, Generic[M]):
    """Rows that have taken the same moves."""

    row: Array  # their indices at the start of the search
    model: M
    taken: tuple[object, ...]
    is_open: Array  # whether no neighbourhood so far has a gain for it
    needed: Array  # the gain to beat, which rises with each trial that does


class Trial(NamedTuple, Generic[M]):
    """What a move makes of some rows of a position."""

    move: object
    row: Array
    model: M
    gain: Array  # in the score; it may be left unfinished where it cannot be what is `needed`


Neighbourhood = Callable[[Position[M]], Iterator[Trial[M]]]


def climb(
    start: M, row: Array, neighbourhoods: Sequence[Neighbourhood[M]], most_moves: int
) -> Iterator[Position[M]]:
    """Every position on the way up. A row that is still open in one has its best model there."""
    xp = namespace(row)
    pending: list[tuple[Array, M, tuple[object, ...]]] = [(row, start, ())]
    del start  # a long row's models are large
    while pending:
        row, model, taken = pending.pop()
        gain, best = xp.full(len(row), _LEAST_GAIN), xp.full(len(row), -1)
        better: list[tuple[Array, M, object]] = []
        for neighbourhood in neighbourhoods if len(taken) < most_moves else ():
            for trial in neighbourhood(Position(row, model, taken, best < 0, gain)):
                (wins,) = xp.nonzero(trial.gain > gain[trial.row])
                if len(some := trial.row[wins]):
                    gain[some], best[some] = trial.gain[wins], len(better)
                    better.append((some, trial.model.take(wins), trial.move))
                del trial
        yield Position(row, model, taken, best < 0, gain)
        for number, (some, found, move) in enumerate(better):
            (still,) = xp.nonzero(best[some] == number)
            if len(still):
                pending.append((row[some[still]], found.take(still), (*taken, move)))
