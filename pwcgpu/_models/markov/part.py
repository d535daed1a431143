"""Recurring levels as a part of `denoise`'s model, in place of free ones.

The states share one deviation and have no outliers, since other parts model the noise.
"""

import weakref
from typing import Any

from ..._backends.arrays import Array, namespace, to_numpy
from ..._inputs.rules import Rule
from ..._routines.markov.detector import NO_OUTLIERS
from ..._routines.markov.emissions import HmmSamples, States
from ..._routines.markov.residuals import residual_sums
from ..._routines.markov.viterbi import decode
from ..baseline import common
from ..baseline.drift import DRIFT
from ..baseline.hum import HUM
from ..part import Fit, Part, RecurringStates, Settings, WaveShape
from .backfitting import TRIAL_ROUNDS
from .baseline_moves import CLEAR_DRIFT, has_loud_hum
from .candidate import Candidate, Task, settle
from .chain import Chain, Traces, indices, narrowest_for, no_states
from .order_selection import CHOSEN, LONG, Wishes, choose
from .records import BASELINE_RULES
from .search import explore, improved
from .thinning import MOST_CORRELATION
from .training import Training, briefly, evaluate, train

_MOST_CHOSEN, _MOST_GIVEN = 10, 32
_RULES = {
    "states": Rule(
        f"a whole number from 0 to {_MOST_GIVEN}",
        lambda v: (v >= 0) & (v <= _MOST_GIVEN) & (v % 1 == 0),
        0.0,
    )
}
_TRAINING = Training(tol=1e-5)  # levels a few thousandths of the noise from their optimum
_ROUGH = Training(tol=1e-4)  # for a proposal or a start, which the refits then improve
_Start = tuple[Array, dict[str, WaveShape], RecurringStates]  # a baseline, its waves and the chain
_starts: dict[int, dict[Any, _Start]] = {}


class Markov(Part):
    rules = _RULES
    makes_steps = True

    def propose(self, fit: Fit) -> Settings:
        """States that leave white noise; and a drift with them, if they have been tiling one."""
        xp, fit = namespace(fit.x), common.head(fit, LONG)
        if bool((common.setting(fit, "states") > 0).all()) and _has_drift(fit):
            return {"states": fit.settings["states"]}  # they were chosen together
        traces, wishes = traces_of(fit), _wishes(xp.full(len(fit.x), CHOSEN))
        chain = choose(traces, wishes, _MOST_CHOSEN, _TRAINING)
        path = decode(traces.samples, chain.states).states
        left = residual_sums(traces.samples, chain.states, path)[0]
        k = xp.where((chain.k > 1) & (left.correlation < 2 * MOST_CORRELATION), chain.k, 0)
        found = {name: common.setting(fit, name).copy() for name in BASELINE_RULES}
        rows = indices(
            (k > 0) & (left.correlation < MOST_CORRELATION) & (left.blocks > CLEAR_DRIFT)
        )
        if len(rows):
            blank = _blank(fit.take(rows), dict.fromkeys(found, xp.zeros(len(rows))), _MOST_CHOSEN)
            given = dict.fromkeys(found, xp.full(len(rows), -1.0))
            task = Task(wishes.take(rows), given, _ROUGH)
            if fit.baseline is None:  # these are the states that `explore` would begin with
                best = improved(blank._replace(chain=chain.take(rows)), task)
            else:
                best = explore(blank, task)
            k[rows] = best.chain.k * (best.chain.k > 1)
            for name, value in found.items():
                value[rows] = best.fit.settings[name]
        return {"states": k.astype(xp.float64), **found}

    def start(self, fit: Fit) -> Fit:
        """A drift as large as the steps is found only from the right start."""
        if not _has_drift(fit) or int(fit.n.min()) > 4 * LONG:  # only a trial; see `long_rows`
            return fit
        if fit.x is not fit.raw or bool((common.setting(fit, "outlier_height") > 0).any()):
            baseline, waves, chain = _remembered(
                fit, sorted(fit.settings.keys() - DRIFT.rules.keys())
            )
        else:
            baseline, waves, chain = _remembered(
                fit.replace(weights=fit.raw_weights), ["states", "hum"]
            )
        return fit.replace(baseline=baseline.copy(), waves=waves, chain=chain)

    def refit(self, fit: Fit) -> Fit:
        xp, traces = namespace(fit.x), traces_of(fit)
        tied, part = xp.ones(len(fit.x), dtype=bool), _spread(traces)
        if fit.chain is not None:
            chain = evaluate(part, kept_states(fit), tied, fit.chain.even)
            chain = train(part, chain, briefly(_TRAINING))
        else:
            chain = _chosen(part, _count(fit))
        chain = chain if part is traces else evaluate(traces, chain.states, tied, chain.even)
        path = decode(traces.samples, chain.states)
        # The search counts the path's residuals as Gaussian noise, so that share is left out.
        squares = residual_sums(traces.samples, chain.states, path.states)[0].all_squares
        count = chain.visits.sum(axis=1)
        variance = xp.maximum(squares / count, 1e-6) * (chain.deviations[:, 0] / fit.white) ** 2
        noise_cost = 0.5 * count * (1 + xp.log(variance))
        cost = chain.cost - chain.likelihood - noise_cost
        return fit.replace(
            steps=path.steps, chain=_kept(chain), costs={"steps": xp.maximum(cost, 0.0)}
        )


def kept_states(fit: Fit) -> States:
    assert fit.chain is not None
    return States(*fit.chain[:4])


def spread_states(fit: Fit) -> States:
    """As many states as the settings say, from samples all over the rows."""
    return _chosen(_spread(traces_of(fit)), _count(fit)).states


def count_states(fit: Fit) -> Array:
    """How many states those samples show."""
    wishes = _wishes(namespace(fit.x).full(len(fit.x), CHOSEN))
    return 1.0 * choose(_spread(traces_of(fit)), wishes, _MOST_CHOSEN, _TRAINING).k


def _spread(traces: Traces) -> Traces:
    return traces.excerpt(LONG) if traces.samples.x.shape[1] > LONG else traces


def _chosen(traces: Traces, k: Array) -> Chain:
    return train(traces, choose(traces, _wishes(k), max(int(k.max()), 2), _TRAINING), _TRAINING)


def _has_drift(fit: Fit) -> bool:
    return bool((common.setting(fit, "drift") > 0).all())


def _first_baseline(fit: Fit) -> _Start:
    """The drift is sought as `propose` does. Begun at a given scale, it can slip by a level."""
    xp, k = namespace(fit.x), _count(fit)
    given, names = {name: common.setting(fit, name) for name in BASELINE_RULES}, DRIFT.rules
    blank = _blank(fit, given | dict.fromkeys(names, xp.zeros(len(k))), max(int(k.max()), 2))
    free = given | dict.fromkeys(names, xp.full(len(k), -1.0))
    task = Task(_wishes(k), free, _ROUGH)
    best = (
        _drift_before_hum(blank, task) if bool((given["hum"] > 0).all()) else explore(blank, task)
    )
    baseline = xp.zeros_like(fit.x) if best.fit.baseline is None else best.fit.baseline
    return baseline, best.fit.waves, _kept(best.chain)


def _drift_before_hum(blank: Candidate, task: Task) -> Candidate:
    """A first estimate of faint hum is mostly the steps, and misleads the search for the drift."""
    hum = task.given["hum"]
    quiet = blank._replace(fit=blank.fit.replace(settings={"hum": 0 * hum}))
    best = explore(quiet, task._replace(given=task.given | {"hum": 0 * hum}))
    begun = HUM.start(best.fit.replace(settings={"hum": hum}))
    best = settle(best.with_fit(begun), _ROUGH, 2 * TRIAL_ROUNDS)
    loud = indices(has_loud_hum(best))
    return (
        best.adopt(loud, explore(blank.take(loud), task.take(blank, loud))) if len(loud) else best
    )


def _remembered(fit: Fit, names: list[str]) -> _Start:
    """Models that agree in these settings share a start, which is most of their cost.

    It is kept for as long as the search's own array of row lengths.
    """
    if id(fit.n) not in _starts:
        _starts[id(fit.n)] = {}
        weakref.finalize(fit.n, _starts.pop, id(fit.n))
    settings = (to_numpy(common.setting(fit, name)).tolist() for name in names)
    known, key = _starts[id(fit.n)], tuple(map(tuple, settings))
    if key not in known:
        known[key] = _first_baseline(fit)
    return known[key]


def _count(fit: Fit) -> Array:
    return fit.settings["states"].astype(namespace(fit.x).int64)


def _kept(chain: Chain) -> RecurringStates:
    return RecurringStates(*chain.states, chain.even)


def traces_of(fit: Fit) -> Traces:
    xp = namespace(fit.x)
    quantum = getattr(fit, "quantum", None)
    samples = HmmSamples(
        fit.level_data(), fit.n, common.weights(fit), fit.white, xp.full(1, NO_OUTLIERS)
    )
    return Traces(samples, narrowest_for(fit.white, 0 * fit.white if quantum is None else quantum))


def _wishes(k: Array) -> Wishes:
    xp = namespace(k)
    return Wishes(k, xp.ones_like(k), xp.full_like(k, CHOSEN), xp.where(k > 0, k, _MOST_CHOSEN))


def _blank(fit: Fit, settings: Settings, room: int) -> Candidate:
    traces, chain = traces_of(fit).with_values(fit.x), no_states(len(fit.x), room, fit.x)
    return Candidate(Fit(fit.x, fit.n, fit.white, fit.time, settings), traces, chain)


MARKOV = Markov()
