"""Baselines against free levels. A row that is all trend gets a few segments, not one flat line."""

from .._backends.arrays import namespace
from .._backends.types import Native
from .._routines.evidence.pieces import total
from .baseline.drift import Drift
from .baseline.hum import Hum
from .fitting import samples_of, spaced
from .free_levels import highest_price
from .part import CLUE, Fit, Settings

# Of the jumps that follow a curve 97 rows in 100 have this share weak, and of random steps 4.
_MOSTLY, _FEWEST_FOR_HUM = 0.62, 6
_SMALL = 2.0  # noises, as the geometric mean of their sizes
# Jumps too weak to find leave up to this correlation, which shows in a long row.
_SLIGHT = 0.03
# States that gain more than this are not chance. Uneven noise would swallow their bursts of brief
# dwells, so it pays for each jump that is lost.
_MOST_CREDIT, _PER_LOST = 30.0, 2.0
# Real dwells come in bursts, so states describe them at more than their cost.
_PER_DWELL = 0.25
# A trend has this many times the noise's variance. It is followed until it has no more than that,
# or this share of the row's variance is left.
_DOMINANCE, _LEFT = 3.0, 0.05
# Correlated noise is a trend if the row holds under this many independent samples of it.
_FEWEST_SAMPLES = 4
# In nats, from a sweep on random steps and on true drift. A curve that wanders pays for the jumps
# that it replaces, by their size in noises; for each that it leaves; and most for weak ones, which
# show that jumps come in all sizes. To lose every jump to any curve costs more again.
_WANDERING, _PER_SIZE, _PER_NARROW, _PER_LEFT, _PER_WEAK, _PER_LAST = 2.5, 0.55, 1.5, 0.75, 4.0, 1.3


class HumAmongSteps(Hum):
    def suspects(self, fit: Fit) -> Native:
        """Free levels follow a hum with many weak jumps that keep returning, and hide the rest."""
        clues = fit.clues
        followed = _may_follow_a_curve(fit) & (clues.jumps >= _FEWEST_FOR_HUM) & (clues.returns > 0)
        quick = (clues.lag_one < -CLUE) | (abs(clues.lag_two) > CLUE) | (clues.returns > CLUE)
        return (_is_unsettled(fit) | followed | quick) & ~self.is_on(fit.settings)


class DriftAmongSteps(Drift):
    def suspects(self, fit: Fit) -> Native:
        return _is_unsettled(fit) | _may_follow_a_curve(fit) | (abs(fit.clues.slope) > CLUE)

    def proposals(self, fit: Fit) -> list[Settings]:
        """A curve that wanders has more to prove, so a straight line is tried beside it."""
        best = self.propose(fit)
        wanders = 1.0 * (best["drift_order"] == 1) * (fit.clues.slope**2 > 1)
        return [best, {"drift": 2 * fit.n * wanders, "drift_order": 2 * wanders}]


def _may_follow_a_curve(fit: Fit) -> Native:
    """Stairs on a curve are weak jumps, and small ones unless the curve is all there is."""
    xp, weak = namespace(fit.x), fit.clues.weak
    size = xp.exp(fit.own["log_steps"] / xp.maximum(fit.clues.jumps, 1.0))
    return (weak >= _MOSTLY) & ((size < _SMALL) | (weak > 0.85))


def _is_unsettled(fit: Fit) -> Native:
    modelled = (fit.settings["correlation"] > _SLIGHT) | (fit.settings["states"] > 0)
    return (
        modelled
        | (fit.settings["drift"] > 0)
        | (fit.clues.lag_one > CLUE)
        | (fit.clues.slopes > CLUE)
    )


def margin(trial: Fit, rival: Fit) -> Native:
    """What `trial` must gain over `rival` for its drift or its states; negative if it drops drift.

    Free steps are credited with their best places alone, but a curve with all its shapes and states
    with all their paths, so these would win over weak steps.
    """
    states = [bool((fit.settings["states"] > 0).any()) for fit in (trial, rival)]
    if states[0] != states[1]:
        free, recurring = (rival, trial) if states[0] else (trial, rival)
        credit = free.clues.weak * free.clues.jumps
        if states[0]:
            return namespace(credit).minimum(credit, _MOST_CREDIT)
        xp, regular = namespace(credit), trial.settings["min_length"] > 1
        return xp.where(regular, -credit, _PER_DWELL * recurring.clues.jumps)
    if states[0] and bool((trial.settings["local_noise"] > rival.settings["local_noise"]).any()):
        return _PER_LOST * (rival.clues.jumps - trial.clues.jumps).clip(0)
    drifts = [bool((fit.settings["drift"] > 0).any()) for fit in (trial, rival)]
    if drifts[0] == drifts[1]:
        return 0 * trial.noise
    return _margin(trial, rival) if drifts[0] else -_margin(rival, trial)


def _margin(drifting: Fit, level: Fit) -> Native:
    xp, free, left = namespace(level.x), drifting.settings["states"] == 0, drifting.clues.jumps
    replaced = xp.maximum(level.clues.jumps - left, 0.0) * free
    size = xp.exp((level.own["log_steps"] - drifting.own["log_steps"]) / xp.maximum(replaced, 1.0))
    # Steps that keep coming back are spread no wider than one of them is high.
    narrow = xp.maximum(1 - _variance(level, level.steps, level.noise) / size**2, 0.0)
    weak = free * drifting.clues.weak * xp.maximum(left - 1, 1.0)
    wandering = _WANDERING + replaced * (_PER_SIZE * xp.minimum(size, 2.0) + _PER_NARROW * narrow)
    wandering += _PER_LEFT * left * free + _PER_WEAK * weak
    smooth = weak + _PER_LEFT * free * xp.maximum(left - 1, 0.0)
    needed = xp.where(drifting.settings["drift_order"] == 1, wandering, smooth)
    return needed + _PER_LAST * replaced * (left == 0)


def _variance(fit: Fit, values: Native, unit: Native) -> Native:
    inside = namespace(values).arange(values.shape[1]) < fit.n[:, None]
    values = inside * (values - values[:, :1]) / unit[:, None]
    return total(values * values) / fit.n - (total(values) / fit.n) ** 2


def is_trend(fit: Fit) -> Native:
    flat = fit.clues.jumps == 0
    trend = (fit.n > 16) & (4 * _FEWEST_SAMPLES * fit.own["smoothness"] > fit.n)
    if fit.baseline is not None and bool(flat.any()):
        trend |= _variance(fit, fit.baseline, fit.noise) > _DOMINANCE
    return (flat & trend & (fit.settings["hum"] == 0)) | is_clean_curve(fit)


def is_clean_curve(fit: Fit) -> Native:
    """With no noise to measure them by, all models would be judged by their rounding errors."""
    stairs = (fit.clues.weak > 0.9) | (fit.clues.jumps == 0)
    return fit.own["curved"] & stairs & (fit.baseline is None)


def trend_prices(fit: Fit) -> tuple[Settings, Settings]:
    """The settings without drift, and the prices at which steps follow the trend."""
    xp = namespace(fit.x)
    samples, growth = samples_of(fit.replace(baseline=None))
    noise = fit.white if fit.baseline is None else xp.maximum(fit.noise, fit.white)
    spread = _variance(fit, fit.x, noise)
    allowed, gamma = xp.maximum(_LEFT * spread, 1 + _DOMINANCE), xp.zeros(len(noise))
    allowed = xp.minimum(allowed, 0.5 * spread)
    for row, stride, some, _ in spaced(samples, growth):
        scale = (noise[row] / some.unit) ** 2
        gamma[row] = highest_price(some, allowed[row] * scale * some.n) * stride / scale
    none = 0 * gamma
    settings = fit.settings | {"drift": none, "drift_order": none, "rise": none}
    return settings, {"noise": noise, "correlation": none, "gamma": gamma}
