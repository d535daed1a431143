"""The move that starts afresh from what `denoise` finds with free levels.

States that tile a drift, slow noise or a blur leave no way out by single changes. Free steps need
no levels to tell a jump from those, and their levels can then be clustered.
"""

from ..._backends.arrays import Array, namespace
from ..._routines.markov.emissions import HmmSamples
from ..._routines.markov.viterbi import decode
from ..._routines.support.noise import IGNORED
from ..baseline import common
from ..baseline.drift import DRIFT
from ..baseline.hum import HUM
from ..choice import RULES
from ..denoise import denoise
from ..part import Fit, add, where_on
from ..scoring.description_length import persistence
from .backfitting import TRIAL_ROUNDS, may_be_tiles
from .candidate import Candidate, Move, Task, Trials, residuals_of, retrained, without_steps
from .chain import Chain, Traces, indices
from .noise import begun_law, fitted_law, may_fit_law, refitted, rough
from .order_selection import amend, choose
from .state_moves import ChangeStates, has_brief_state
from .thinning import MOST_CORRELATION

# What `hmm` has no place for is off. So is the marginal fit, which is slow and gains little here.
_OFF = {"states": 0.0, "second_hum": 0.0, "min_length": 1.0, "marginal": 0.0}
_PARTS = ("hum", "drift", "correlation", "rise", "outlier_height", "clip")
# A free jump lies at the steepest point of its change. The chain's begins up to so much earlier.
_LEADS = (0, 1, 2, 4)


class FromFreeSteps(Move):
    once = True

    def is_indicated(self, candidate: Candidate, task: Task) -> Array:
        """Where states may stand for something else, or something else for the states."""
        chain = candidate.chain
        is_doubtful = has_brief_state(chain) & (task.wishes.k < 0)
        is_doubtful |= may_be_tiles(chain) | ((chain.k == 1) & candidate.has_part)
        is_doubtful |= residuals_of(candidate).correlation > MOST_CORRELATION
        return is_doubtful & may_fit_law(candidate) & (not task.training.held)

    def trials(self, candidate: Candidate, task: Task) -> Trials:
        free = _free_steps(candidate.fit, task)
        if len(models := indices(add(free.settings[name] for name in _PARTS) > 0)) == 0:
            return
        new = _started(candidate.take(models), free.take(models), task.take(candidate, models))
        yield models, new
        for some, other in ChangeStates().trials(new, task.take(candidate, models)):
            yield models[some], other


def _free_steps(fit: Fit, task: Task) -> Fit:
    xp, given = namespace(fit.x), _OFF | task.given
    columns = xp.stack([given.get(name, -1.0) + 0 * fit.white for name in RULES], axis=1)
    none = xp.ones((1, 1))
    found = denoise(fit.x, fit.n, none, common.times(fit), none, columns)
    settings = dict(zip(RULES, found.settings.T, strict=True))
    weights = common.clear_padding(found.weights * (found.weights > IGNORED), fit.n)
    blank = Fit(fit.x, fit.n, fit.white, fit.time, settings)
    return blank.replace(steps=found.signal, weights=weights, noise=settings["noise"])


def _started(candidate: Candidate, free: Fit, task: Task) -> Candidate:
    """With the levels, the baseline and the kinds of noise that the free steps show."""
    xp, found = namespace(free.x), free.settings
    chain, steps = _clustered(candidate, free, task)
    start = candidate._replace(chain=chain).with_fit(_baseline_about(steps, free, task))
    is_correlated = found["correlation"] + found["rise"] > 0
    has_outliers = found["outlier_height"] + found["clip"] > 0
    best = start = start.with_law(begun_law(start, task, is_correlated, has_outliers))
    for lead in _LEADS:
        if len(models := indices(found["rise"] >= lead)) == 0:
            break
        own, index = start.take(models), xp.arange(steps.shape[1]) + lead
        early = xp.take_along_axis(steps[models], xp.minimum(index, own.fit.n[:, None] - 1), axis=1)
        law = fitted_law(own.traces, own.chain, task.take(start, models), early)
        own = retrained(own.with_law(law), task.training)
        best = best.adopt(models, own) if lead else own
    best = refitted(best, task)
    as_many = task.wishes.with_most(best.chain.k)
    return best._replace(chain=amend(best.traces, best.chain, as_many, rough(task.training)))


def _clustered(candidate: Candidate, free: Fit, task: Task) -> tuple[Chain, Array]:
    """States for the free levels, and their path. No state is narrower than the noise, which counts
    √τ times if it is correlated, so the errors of the levels make no states."""
    xp, traces = namespace(free.x), candidate.traces
    noise = xp.maximum(free.noise, traces.narrowest)
    samples = HmmSamples(free.steps, free.n, xp.ones((1, 1)), *traces.samples[3:5])
    clean = Traces(samples, noise * xp.sqrt(persistence(free.settings["correlation"])))
    wishes = task.wishes._replace(tied=xp.ones_like(task.wishes.k))
    chain = choose(clean, wishes, candidate.chain.room, task.training)
    steps, tied = decode(samples, chain.states).steps, 1.0 * (task.wishes.tied > 0)
    deviations = noise[:, None] + 0 * chain.levels
    return chain._replace(deviations=deviations, typical_deviation=noise, tied=tied), steps


def _baseline_about(steps: Array, free: Fit, task: Task) -> Fit:
    settings = {name: free.settings[name] for name in (*task.given, "correlation")}
    settings["states"] = namespace(steps).ones(len(steps))
    fit = Fit(free.x - steps, free.n, free.white, free.time, settings, weights=free.weights)
    fit = where_on(HUM, "start", fit).replace(x=free.x, steps=steps, noise=free.noise)
    for _ in range(TRIAL_ROUNDS):
        fit = where_on(DRIFT, "refit", where_on(HUM, "refit", fit))
    return without_steps(fit)
