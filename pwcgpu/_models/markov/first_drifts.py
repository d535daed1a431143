"""Drifts that need no states, from which to start where the drift is as large as the steps."""

from collections.abc import Iterator

from ..._backends.arrays import Array, namespace
from ..._routines.jumps.jump_penalty import jump_penalty
from ..baseline.common import jumps_of, log_length
from ..baseline.drift import DRIFT
from ..baseline.hum import add_hum
from ..part import Fit, Settings
from .attempt import Attempt, proposal, without_steps
from .chain import indices

_ROUNDS = 2
_BRIEF_DWELL = 20  # samples; between jumps closer than this, nothing shows the drift's slope


def first_drifts(attempt: Attempt, given: Settings) -> Iterator[tuple[Array, Fit]]:
    """Some models, and their fits: for brief dwells a running mean, for long ones free steps."""
    xp, fit = namespace(attempt.fit.x), attempt.fit
    ones, hum = xp.ones(len(fit.x)), xp.zeros_like(fit.x)
    add_hum(hum, fit, 1.0)
    bare = fit.replace(baseline=hum, noise=fit.white, settings={"correlation": 0 * ones})
    length = attempt.by_row(attempt.traces.longest).astype(xp.float64)

    # One scale for a drift that bends a few times a row, and one that long rows also need.
    level = bare.replace(steps=fit.x[:, :1] + xp.zeros_like(fit.x))
    for scale in (length / 16, 2 * xp.sqrt(length)):
        settings = {"states": ones, "drift": xp.maximum(scale, 1.0), "drift_order": 2 * ones}
        yield (
            xp.arange(len(attempt.chain.k)),
            _as_given(DRIFT.refit(level.replace(settings=settings)), given),
        )

    free = _with_free_steps(bare.replace(settings={"states": 0 * ones}))
    assert free.steps is not None
    jumps = attempt.traces.pooled(jumps_of(free.steps, fit.n).sum(axis=1))
    models = indices(jumps * _BRIEF_DWELL < attempt.traces.size)
    if len(models) == 0:
        return
    rows = attempt.rows(models)
    free, given = free.take(rows), {name: value[rows] for name, value in given.items()}
    for turn in range(_ROUNDS):
        free = _with_free_steps(free) if turn else free
        found = proposal(attempt, DRIFT, free, given)
        found["drift"] = xp.where(found["drift"] > 0, found["drift"], length[rows])
        found["drift_order"] = xp.where(found["drift_order"] > 0, found["drift_order"], 2.0)
        free = DRIFT.refit(free.replace(settings=found))
    yield models, _as_given(free, given)


def _with_free_steps(fit: Fit) -> Fit:
    xp, origin, unit = namespace(fit.x), fit.x[:, :1], fit.white[:, None]
    y, price = (fit.level_data() - origin) / unit, 2 + log_length(fit)
    return fit.replace(
        steps=origin + unit * jump_penalty(y, fit.n, xp.ones((1, 1)), price, xp.full(1, 1))[0]
    )


def _as_given(fit: Fit, given: Settings) -> Fit:
    xp = namespace(fit.x)
    settings = {
        name: xp.where(given[name] < 0, fit.settings[name], given[name]) for name in DRIFT.rules
    }
    return without_steps(fit.replace(settings=settings))
