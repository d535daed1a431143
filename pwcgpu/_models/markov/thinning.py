"""Thinning: where the noise is smooth, states and a drift are chosen from every other sample.

Further states, or a quick drift, would follow noise that is correlated, as after a low-pass filter.
Samples far enough apart are independent, and show the same levels.
"""

import dataclasses
from collections.abc import Callable

from ..._backends.arrays import Array, namespace
from ..baseline.hum import add_hum
from ..part import Fit
from .candidate import Candidate, Task, residuals_of
from .drift_fitting import from_scratch

# States that tile the noise absorb part of its correlation, so even this much is taken seriously.
MOST_CORRELATION = 0.2
_FEWEST_TO_THIN = 400  # samples


def is_smooth(candidate: Candidate, task: Task, limit: Array | float = MOST_CORRELATION) -> Array:
    """Whether the residuals are correlated beyond the `limit`, and the rows can be thinned."""
    can_thin = (candidate.traces.longest >= _FEWEST_TO_THIN) & ("levels" not in task.training.held)
    return can_thin & (candidate.by_model(residuals_of(candidate).correlation) > limit)


def from_thinned(
    candidate: Candidate, task: Task, explore: Callable[[Candidate, Task], Candidate]
) -> Candidate:
    """The whole rows, with the states and the drift that `explore` finds for half their samples."""
    xp, (fit, traces, chain) = namespace(candidate.fit.x), candidate
    y = fit.x.copy()
    add_hum(y, fit, -1.0)
    y, n = xp.ascontiguousarray(y[:, ::2]), (fit.n + 1) // 2
    time = None if fit.time is None else fit.time[:, ::2] // 2
    drift = task.given["drift"]
    given = task.given | {"hum": 0 * drift, "drift": xp.where(drift > 0, drift / 2, drift)}
    settings = {name: xp.maximum(value, 0.0) for name, value in given.items()}
    samples = traces.samples.resampled(y, n, lambda each: each[:, ::2])
    thin = Candidate(
        Fit(y, n, fit.white, time, settings), dataclasses.replace(traces, samples=samples), chain
    )
    found = explore(thin, task._replace(given=given, may_correlate=False, law={}))

    given = {name: found.fit.settings[name] for name in given}
    given |= {"hum": fit.settings["hum"], "drift": 2 * given["drift"]}
    held = task.training._replace(held=frozenset({"levels", "deviations"}))
    whole = candidate._replace(chain=found.chain).without_baseline(given)
    return from_scratch(whole, Task(task.wishes, given, held))
