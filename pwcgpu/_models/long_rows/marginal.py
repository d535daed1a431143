"""The marginal fit of a long row: its jumps by stretches, and then its levels as a whole."""

from ..._backends.arrays import namespace
from ..._routines.evidence.pieces import add_up
from ..._routines.evidence.runs import segment_means
from ..baseline.common import jumps_of
from ..baseline.hum import SEASONS, hums_of
from ..part import Fit, Settings
from ..state_space.fit import marginal_fit
from ..state_space.model import differs
from .stretches import Stretch, Whole, middle, sweep


def fit_long_marginal(row: Fit, settings: Settings, given: Settings) -> Fit:
    """Each stretch has a model of its own. The settings that are reported are the middle's."""
    xp, n, whole = namespace(row.x), int(row.n[0]), Whole(row)
    hums = {season.name: settings[season.name] for season in SEASONS}
    free = {name: 0 * value - 1 for name, value in given.items()}
    chosen = marginal_fit(middle(row), hums, free).fit
    changed = {k: xp.where(differs(v, chosen.settings[k]), v, -1.0) for k, v in given.items()}
    settings = {k: xp.where(v >= 0, v, chosen.settings[k]) for k, v in changed.items()}
    has_drift = bool(settings["drift"][0] > 0)

    def fit_some(group: list[Stretch], rows: Fit) -> None:
        own = [{k: v + 0.0 * rows.n for k, v in each.items()} for each in (hums, changed)]
        fit = marginal_fit(rows, *own).fit
        hum = hums_of(fit) if fit.waves else None
        whole.keep(group, jumps=jumps_of(fit.steps, fit.n), weights=fit.weights, baseline=hum)
        if has_drift and fit.baseline is not None:  # a stretch knows it only up to a constant
            drift = fit.baseline if hum is None else fit.baseline - hum
            whole.keep(group, moves=xp.diff(drift, axis=1, prepend=drift[:, :1]))

    sweep("fitting stretches", row, fit_some)
    found = whole.arrays
    if "moves" in found:
        add_up(found["moves"])
        found["moves"] -= found["moves"][:, :n].mean()
        found["moves"] += found.get("baseline", 0.0)
        found["baseline"] = found.pop("moves")
    # A byte is enough to tell a segment from the next, though the count wraps round.
    labels = xp.cumsum(found.pop("jumps"), axis=1, dtype=xp.int8)
    steps = segment_means(row.x, labels, found["weights"], row.n, found.get("baseline"))
    own = {name: getattr(chosen, name) for name in ("unit", "stride", "poor", "noise")}
    return row.replace(settings=settings, steps=steps, **own, **found)
