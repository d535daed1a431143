"""Drifts to start from where the drift is as large as the steps. Each suits some of the models."""

from collections.abc import Callable

from ..._backends.arrays import Array, namespace
from ..._routines.baseline.cells import cut_into_cells, draw_cells
from ..._routines.jumps.jump_penalty import jump_penalty
from ..baseline import common
from ..baseline.drift import DRIFT
from ..baseline.hum import hums_of
from ..part import Fit, Settings
from .candidate import Candidate, proposal
from .order_selection import SHORT

_ROUNDS, _MIXTURE_STEPS = 2, 20
BRIEF_DWELL = 20  # samples; between jumps closer than this, little shows the drift's slope
_PHASE_CELL = 48  # samples; three such cells place levels 4 deviations apart to a twentieth


def _bare(candidate: Candidate, **settings: Array | float) -> Fit:
    """The fit with no drift yet."""
    xp, fit = namespace(candidate.fit.x), candidate.fit
    hum, zeros = hums_of(fit), xp.zeros(len(fit.x))
    own = {name: zeros + value for name, value in ({"correlation": 0.0} | settings).items()}
    return fit.replace(baseline=hum, noise=fit.white, settings=own)


def _length(candidate: Candidate) -> Array:
    return 1.0 * candidate.by_row(candidate.traces.longest)


def _running_mean(candidate: Candidate, given: Settings) -> Fit:
    """Brief dwells average out. The scale suits a drift that bends a few times in a short row."""
    xp, length = namespace(candidate.fit.x), _length(candidate)
    scale = xp.maximum(xp.minimum(length / 16, 10 * xp.sqrt(length)), 1.0)
    fit = _bare(candidate, states=1.0, drift=scale, drift_order=2.0)
    return DRIFT.refit(fit.replace(steps=fit.x[:, :1] + xp.zeros_like(fit.x)))


def between_free_steps(candidate: Candidate, given: Settings) -> Fit:
    """Long dwells show the drift whatever their levels."""
    xp, fit = namespace(candidate.fit.x), _bare(candidate, states=0.0)
    origin, unit, price = fit.x[:, :1], fit.white[:, None], 2 + common.log_length(fit)
    for _ in range(_ROUNDS):
        y = (fit.level_data() - origin) / unit
        steps = jump_penalty(y, fit.n, xp.ones((1, 1)), price, xp.full(1, 1))[0]
        fit = fit.replace(steps=origin + unit * steps)
        found = proposal(candidate, DRIFT, fit, given)
        found["drift"] = xp.where(found["drift"] > 0, found["drift"], _length(candidate))
        found["drift_order"] = xp.where(found["drift_order"] > 0, found["drift_order"], 2.0)
        fit = DRIFT.refit(fit.replace(settings=found))
    return fit


def _modulo_spacing(candidate: Candidate, given: Settings) -> Fit:
    """Evenly spaced levels are all one, modulo their spacing, and that one moves with the drift."""
    xp, chain = namespace(candidate.fit.x), candidate.chain
    fit = _bare(candidate, drift=1.0 * _PHASE_CELL, drift_order=1.0)
    rises = (chain.levels[:, None, :] - chain.levels[:, :, None]).reshape(len(chain.k), -1)
    # Weighted by size, so that it is a jump and not a move between states that tile the drift.
    busiest = xp.argmax(chain.moves.reshape(rises.shape) * rises, axis=1)
    spacing = xp.maximum(rises[candidate.every_model, busiest], candidate.traces.narrowest)
    spacing = xp.where(has_long_dwells(candidate), spacing, _usual_jump(candidate, spacing))
    radian = candidate.by_row(spacing)[:, None] / (2 * xp.pi)
    angle, time = (fit.level_data() - fit.x[:, :1]) / radian, common.times(fit)
    width, no_jumps = xp.full(len(fit.x), _PHASE_CELL), xp.zeros(fit.x.shape, dtype=bool)
    sums = []
    for wave in (xp.sin, xp.cos):
        cells, starts = cut_into_cells(wave(angle), fit.n, time, xp.ones((1, 1)), width, no_jumps)
        own = xp.pad(xp.nan_to_num(cells.mean * cells.mass), ((0, 0), (1, 1)))
        sums.append(own[:, :-2] + 2 * own[:, 1:-1] + own[:, 2:])
    drift, lengths = radian * xp.unwrap(xp.arctan2(*sums), axis=1), xp.diff(starts, axis=1)
    drift -= (drift * lengths).sum(axis=1, keepdims=True) / fit.n[:, None]
    assert fit.baseline is not None
    draw_cells(fit.baseline, time, cells, starts, drift, sloped=True)
    return fit


def _usual_jump(candidate: Candidate, guess: Array) -> Array:
    """The spacing at which neighbours differ by 0, 1 or 2 steps and noise, whatever the drift."""
    xp, (x, n) = namespace(guess), candidate.traces.samples[:2]
    sizes = xp.abs(xp.diff(x[:, :SHORT], axis=1))[:, :, None] / guess[:, None, None]
    inside = (xp.arange(1, sizes.shape[1] + 1) < n[:, None])[:, :, None] & (sizes < 4)
    sizes, steps = xp.where(inside, sizes, 0.0), xp.arange(-1.0, 3.0)

    def total(values: Array) -> Array:
        return candidate.traces.pooled(values.sum(axis=(1, 2), keepdims=True)) + 1e-9

    spacing, variance, shares = xp.ones(1), xp.full(1, 0.1), xp.ones(len(steps))
    for _ in range(_MIXTURE_STEPS):
        odds = shares * xp.exp(-0.5 * (sizes - spacing * steps) ** 2 / variance) + 1e-200
        chances = inside * odds / odds.sum(axis=2, keepdims=True)
        counts = candidate.traces.pooled(chances.sum(axis=1, keepdims=True))
        # Sizes have no sign, so a step of either sign is as likely, and no step counts twice.
        one = counts[:, :, :1] + counts[:, :, 2:3]
        shares = xp.concat([one, 2 * counts[:, :, 1:2], one, counts[:, :, 3:]], axis=2) + 1e-9
        spacing = total(chances * steps * sizes) / total(chances * steps * steps)
        variance = total(chances * (sizes - spacing * steps) ** 2) / total(chances) + 1e-6
    return guess * xp.clip(xp.reshape(spacing, (-1,)), 0.5, 2.0)


def has_long_dwells(candidate: Candidate) -> Array:
    moves = candidate.chain.moves
    jumps = moves.sum(axis=(1, 2)) - namespace(moves).einsum("mii->m", moves)
    return jumps * BRIEF_DWELL < candidate.traces.size


# In this order, since the last needs the spacing of the best so far.
DRIFT_STARTS: list[tuple[Callable[[Candidate], Array], Callable[[Candidate, Settings], Fit]]] = [
    (lambda candidate: candidate.chain.k > 0, _running_mean),
    (has_long_dwells, between_free_steps),
    (lambda candidate: candidate.chain.k > 1, _modulo_spacing),
]
