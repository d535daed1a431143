"""The moves that give a Markov chain hum or a drift."""

from ..._backends.arrays import Array, namespace
from ..baseline.common import clear_padding
from ..baseline.drift import DRIFT
from ..baseline.hum import HUM, add_hum, hums_of
from ..part import Part
from .backfitting import TRIAL_ROUNDS, converge, may_be_tiles, spans_a_step
from .candidate import (
    Candidate,
    Move,
    Task,
    Trials,
    is_as_good,
    proposal,
    residuals_of,
    settle,
    with_states,
    with_steps,
)
from .chain import indices
from .drift_fitting import best_drift
from .noise import are_counts
from .thinning import is_smooth

CLEAR_DRIFT = 5.0  # a standard score for the residuals' sums over blocks
_FAINT = 0.1  # of the noise's variance; hum with less widens the states by under 5%


class ChangeHum(Move):
    """Hum is sought anew beside a drift, which may have hidden weak hum or passed for slow hum."""

    def is_indicated(self, candidate: Candidate, task: Task) -> Array:
        is_settled = _is_on(candidate, HUM) & ~_is_on(candidate, DRIFT)
        return _is_open(candidate, HUM, task) & ~is_settled

    def trials(self, candidate: Candidate, task: Task) -> Trials:
        if len(models := indices(_is_on(candidate, HUM))):
            quiet = settle(_without_hum(candidate.take(models)), task.training, 1)
            yield models, quiet
            candidate = candidate.put(models, quiet)
        begun, new = _begun(candidate, HUM, task)
        if len(models := indices(begun)):
            chosen_for, task = candidate.traces.take(models), task.take(candidate, models)
            yield models, converge(new.take(models), chosen_for, task, ~begun[models])


class ChangeDrift(Move):
    def is_indicated(self, candidate: Candidate, task: Task) -> Array:
        """A quick drift would only follow noise that is smooth."""
        return _is_open(candidate, DRIFT, task) & ~is_smooth(candidate, task)

    def trials(self, candidate: Candidate, task: Task) -> Trials:
        begun, new = _begun(candidate, DRIFT, task)
        is_left = candidate.by_model(residuals_of(candidate).blocks) > CLEAR_DRIFT
        in_doubt = (candidate.chain.k > 1) & is_left
        in_doubt |= may_be_tiles(candidate.chain) & (task.wishes.k < 0)
        # Hum blurs the levels, so an earlier drift may have slipped from one to the next.
        is_blurred = _is_on(new, DRIFT) & (new.chain.k > 2) & has_loud_hum(new)
        in_doubt |= (begun | is_blurred) & spans_a_step(new)
        if len(models := indices(begun | in_doubt)):
            chosen_for, task = candidate.traces.take(models), task.take(candidate, models)
            yield models, best_drift(new.take(models), chosen_for, task, in_doubt[models])


def _is_on(candidate: Candidate, part: Part) -> Array:
    return candidate.by_model(candidate.fit.settings[part.name]) > 0


def _is_open(candidate: Candidate, part: Part, task: Task) -> Array:
    """Counts have no baseline."""
    return (candidate.by_model(task.given[part.name]) < 0) & ~are_counts(candidate)


def _begun(candidate: Candidate, part: Part, task: Task) -> tuple[Array, Candidate]:
    """Try the part for a few rounds. Returns where it pays, and the models with it there."""
    xp, is_open = namespace(candidate.fit.x), task.given[part.name] < 0
    models = indices(candidate.by_model(is_open & (candidate.fit.settings[part.name] == 0)) > 0)
    begun = xp.zeros(len(candidate.chain.k), dtype=bool)
    if len(models):
        own = candidate.take(models)
        found = proposal(own, part, with_steps(own), task.take(candidate, models).given)
        proposed = indices(own.by_model(found[part.name]) > 0)
        models, own = models[proposed], own._replace(fit=own.fit.replace(settings=found))
    if len(models):
        own, task = own.take(proposed), task.take(candidate, models)
        new = settle(own.with_fit(part.start(own.fit)), task.training, TRIAL_ROUNDS)
        # States that go round with the hum must be chosen again before it pays.
        if part is HUM and len(poor := indices(~is_as_good(new, own))):
            new = new.put(poor, _roughly(new.take(poor), task.take(new, poor)))
        begun[models] = is_as_good(new, own)
        candidate = candidate.adopt(models, new, begun[models])
    return begun, candidate


def _roughly(candidate: Candidate, task: Task) -> Candidate:
    """Start the hum again, since the states that it was settled with were wrong."""
    new = candidate.without_baseline({name: candidate.fit.settings[name] for name in task.given})
    new = with_states(new.with_fit(HUM.start(new.fit)), task, roughly=True)
    return settle(new, task.training, TRIAL_ROUNDS)


def _without_hum(candidate: Candidate) -> Candidate:
    xp, fit = namespace(candidate.fit.x), candidate.fit
    baseline, none = fit.baseline.copy(), {"hum": xp.zeros(len(fit.x))}
    add_hum(baseline, fit, -1.0)
    waves = {k: type(wave)(*(0 * each for each in wave)) for k, wave in fit.waves.items()}
    quiet = fit.replace(baseline=baseline, settings=none, costs=none, waves=waves)
    return candidate.with_fit(quiet)


def has_loud_hum(candidate: Candidate) -> Array:
    hum = clear_padding(hums_of(candidate.fit), candidate.fit.n)
    hum /= candidate.chain.typical_deviation[:, None]
    power = candidate.traces.pooled(namespace(hum).einsum("ij,ij->i", hum, hum))
    return power > _FAINT * candidate.traces.size
