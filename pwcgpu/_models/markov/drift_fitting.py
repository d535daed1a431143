"""Fitting states on a drift from several starts, once the baseline's parts are known.

States can tile a drift, and a drift can follow slow steps, so backfitting finds only the nearest
optimum. Where the drift is as large as the steps, the starts of `drift_starts` compete.
"""

from ..._backends.arrays import Array, namespace, to_numpy
from ..baseline.common import head, jumps_of
from ..baseline.drift import DRIFT
from ..baseline.hum import HUM, hums_of
from ..part import Fit, where_on
from .backfitting import TRIAL_ROUNDS, converge, may_be_tiles, rescaled, spans_a_step
from .candidate import Candidate, Task, has_baseline, settle, with_states, without_steps
from .chain import Chain, Traces, indices
from .drift_starts import BRIEF_DWELL, DRIFT_STARTS, between_free_steps, has_long_dwells
from .state_moves import with_fewer_states
from .tracking import drift_at, tracked_drift

_FIRST_DWELLS = 24  # enough to visit a few levels, and too few for the drift to slip


def from_scratch(blank: Candidate, task: Task) -> Candidate:
    """The fit with just those parts of the baseline that are on in `blank`."""
    if not to_numpy(has_baseline(blank)).any():
        return with_states(blank.with_fit(blank.fit), task)
    candidate = with_states(blank.with_fit(where_on(HUM, "start", blank.fit)), task)
    models = indices(has_baseline(candidate))
    old, task = candidate.take(models), task.take(candidate, models)
    new = settle(old, task.training, TRIAL_ROUNDS)
    is_on = new.by_model(new.fit.settings["drift"]) > 0
    return candidate.put(models, best_drift(new, old.traces, task, is_on & spans_a_step(new)))


def best_drift(candidate: Candidate, chosen_for: Traces, task: Task, in_doubt: Array) -> Candidate:
    """Converge; where the drift is `in_doubt`, from the best of this start and some others."""
    for suits, first_drift in DRIFT_STARTS if bool(in_doubt.any()) else []:
        models = indices(in_doubt & suits(candidate))
        if len(models) == 0:
            continue
        old, own = candidate.take(models), task.take(candidate, models)
        candidate = candidate.adopt(models, _started(old, first_drift(old, own.given), own))
    if not candidate.traces.shared:
        for model in indices(in_doubt & has_long_dwells(candidate))[:, None]:
            old, own = candidate.take(model), task.take(candidate, model)
            if (fit := _tracked(old, own)) is not None:
                candidate = candidate.adopt(model, _started(old, fit, own))
    are_tiles = in_doubt & may_be_tiles(candidate.chain)
    for models, fewer in with_fewer_states(candidate, task, are_tiles):
        candidate = candidate.adopt(models, fewer)
    return converge(candidate, chosen_for, task, in_doubt)


def _started(candidate: Candidate, fit: Fit, task: Task) -> Candidate:
    """The states that a first drift leaves, after a few rounds."""
    xp, given = namespace(fit.x), task.given
    settings = {k: xp.where(given[k] < 0, fit.settings[k], given[k]) for k in DRIFT.rules}
    candidate = candidate.with_fit(without_steps(fit).replace(settings=settings))
    new = with_states(candidate, task, roughly=True)
    if "levels" in task.training.held:
        new = new.adopt(new.every_model, with_states(_centred(candidate), task))
    return rescaled(new, task, TRIAL_ROUNDS)


def _tracked(candidate: Candidate, task: Task) -> Fit | None:
    """The drift of one row about the levels of its first dwells, or None if it has few others.

    Between free steps a drift errs a little more at every jump, and in the end by a whole level.
    """
    xp, free = namespace(candidate.fit.x), between_free_steps(candidate, task.given)
    jumps = indices(jumps_of(free.steps, free.n)[0])
    if len(jumps) < _FIRST_DWELLS * 3 // 2 or len(jumps) * BRIEF_DWELL > int(free.n[0]):
        return None
    hum, chain = hums_of(free), candidate.chain
    if "levels" not in task.training.held:
        quiet = free.replace(x=free.x - hum, baseline=free.baseline - hum)
        chain = _first_levels(candidate, head(quiet, int(jumps[_FIRST_DWELLS])), task)
    cells = tracked_drift(free.x - hum, free.n, chain.states)
    drift = drift_at(cells, xp.zeros(1, dtype=xp.int64), hum.shape[1])
    if "levels" not in task.training.held:  # they hold the mean
        drift -= drift[:, : int(free.n[0])].mean()
    return free.replace(baseline=hum + drift)


def _first_levels(candidate: Candidate, first: Fit, task: Task) -> Chain:
    """The states of one row's `first` samples, which have a drift to start from and no hum."""
    xp = namespace(first.x)
    no_hum = {"hum": xp.zeros(1)}
    settings = {name: first.settings[name] for name in DRIFT.rules} | no_hum
    first = Fit(first.x, first.n, first.white, first.time, settings, baseline=first.baseline)
    task = task._replace(given=task.given | no_hum)
    probe = _started(candidate.on_start(first), first, task)
    return best_drift(probe, probe.traces, task, xp.ones(1, dtype=bool)).chain


def _centred(candidate: Candidate) -> Candidate:
    """With the offset in the baseline that puts the samples' range about that of the levels."""
    values, levels = candidate.traces.values, candidate.chain.levels
    cut = values.shape[1] // 100  # these may be outliers
    offset = (values[:, cut] + values[:, -1 - cut] - levels[:, 0] - levels.max(axis=1)) / 2
    fit = candidate.fit
    return candidate.with_fit(fit.replace(baseline=offset[:, None] + fit.baseline))
