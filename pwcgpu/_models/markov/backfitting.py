"""Backfitting of states and a baseline, and the signs that the states tile something."""

from ..._backends.arrays import Array, namespace
from ..baseline.common import clear_padding
from ..baseline.drift import DRIFT
from ..baseline.hum import add_hum
from .candidate import Candidate, Task, proposal, settle, with_states, with_steps
from .chain import Chain, Traces, indices

TRIAL_ROUNDS, _ROUNDS, _MOST_CHOICES = 2, 12, 3
_TILE = 2.5  # deviations; tiles that lie farther apart would show in the residuals
_MOVED = 0.35  # a baseline that moves by this much of the noise may change the choice of states


def may_be_tiles(chain: Chain) -> Array:
    """States that follow something smooth lie close together, and may leave no other trace."""
    return (chain.k > 2) & (level_gaps(chain).min(axis=1) < _TILE)


def level_gaps(chain: Chain) -> Array:
    """From each level to the next, in deviations."""
    xp, deviations = namespace(chain.k), chain.deviations
    gaps = xp.diff(chain.levels, axis=1) / xp.maximum(deviations[:, 1:], deviations[:, :-1])
    return xp.where(chain.used[:, 1:], gaps, xp.inf)


def converge(candidate: Candidate, chosen_for: Traces, task: Task, afresh: Array) -> Candidate:
    """Settle the baseline, and choose the states again if `afresh` or whenever it has moved far."""
    xp, own, models = namespace(afresh), candidate, candidate.every_model
    for turn in range(_MOST_CHOICES):
        own = rescaled(own, task, _ROUNDS)
        candidate = candidate.put(models, own)
        if "deviations" in task.training.held or turn == _MOST_CHOICES - 1:
            break
        change = own.traces.samples.x - chosen_for.samples.x
        change /= own.chain.typical_deviation[:, None]
        clear_padding(change, own.fit.n)
        moved = own.traces.pooled(xp.einsum("ij,ij->i", change, change)) / own.traces.size
        again = indices((moved > _MOVED**2) | (afresh if turn == 0 else False))
        if len(again) == 0:
            break
        models, task = models[again], task.take(own, again)
        own = with_states(own.take(again), task)
        chosen_for = own.traces
    return candidate


def spans_a_step(candidate: Candidate) -> Array:
    """Whether the drift goes half of the way from one level to another."""
    xp, (fit, _, chain) = namespace(candidate.fit.x), candidate
    spacing = xp.where(chain.used[:, 1:], xp.diff(chain.levels, axis=1), xp.inf)
    drift = xp.zeros_like(fit.x) if fit.baseline is None else fit.baseline.copy()
    add_hum(drift, fit, -1.0)
    drift -= drift[:, :1].copy()
    clear_padding(drift, fit.n)
    span = candidate.by_model(drift.max(axis=1) - drift.min(axis=1))
    return span > xp.where(chain.k > 1, spacing.min(axis=1) / 2, 0.0)


def rescaled(candidate: Candidate, task: Task, rounds: int) -> Candidate:
    """Settle with the drift's scale chosen again, where it is on and open."""
    xp, fit = namespace(candidate.fit.x), candidate.fit
    is_open = (fit.settings["drift"] > 0) & (task.given["drift"] < 0)
    if bool(is_open.any()):
        found = proposal(candidate, DRIFT, with_steps(candidate), task.given)
        is_open &= found["drift"] > 0
        settings = {name: xp.where(is_open, found[name], fit.settings[name]) for name in found}
        candidate = candidate._replace(fit=fit.replace(settings=settings))
    return settle(candidate, task.training, rounds)
