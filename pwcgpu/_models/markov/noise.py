"""Estimating the law of the noise. The laws are those of `_routines/markov/noise_laws.py`.

Baum-Welch fits the states under a law. The law's own numbers come from the residuals of a path:
a regression for autoregressive noise, and EM for the outliers.
"""

from ..._backends.arrays import Array, namespace
from ..._routines.evidence.local import running_median
from ..._routines.evidence.pieces import total
from ..._routines.markov.noise_laws import (
    AUTOREGRESSION,
    COLUMNS,
    COUNTS,
    INNOVATION,
    ORDER,
    RESPONSE,
    SHARE,
    WIDTH,
)
from ..._routines.markov.residuals import OUTLIER_DEVIATIONS
from ..._routines.markov.viterbi import decode
from .backfitting import TRIAL_ROUNDS, rescaled
from .candidate import Candidate, Task
from .chain import Chain, Traces
from .order_selection import SHORT
from .training import Training, reevaluate

_FAR_BEYOND = 2.0  # deviations; under a fortieth of such a state's samples are seen
_ROUGH = 1e-4  # nats a sample
# With more outliers, or narrower ones, the two Gaussians would merely share the noise.
_MOST_OUTLIERS, _LEAST_WIDTH = 0.25, 2.0
_FIRST_SHARE, _FIRST_WIDTH = 0.05, 4.0  # to start from; the width is in deviations
_UNFITTED = -1e-9  # the `INNOVATION` of autoregressive noise that has no coefficients yet
_EM_STEPS = 8
_FEWEST_SAMPLES = 8 * ORDER  # four for each coefficient


def with_coefficients(law: Array, coefficients: Array) -> Array:
    """A copy of the laws with these φ and c."""
    law = law.copy()
    law[:, AUTOREGRESSION:], law[:, INNOVATION] = coefficients, 0.0
    kept = 1 - namespace(law).minimum(
        partial_correlations(law[:, AUTOREGRESSION:RESPONSE]) ** 2, 0.9999
    )
    law[:, INNOVATION] = kept.prod(axis=1) ** 0.5 - 1
    return law


def partial_correlations(phi: Array) -> Array:
    """By Levinson's recursion, run backwards. The noise is stationary if all are within ±1."""
    xp, found = namespace(phi), []
    while phi.shape[1]:
        found.append(last := phi[:, -1:])
        phi = (phi[:, :-1] + last * phi[:, :-1][:, ::-1]) / xp.maximum(1 - last**2, 1e-4)
    return xp.concat(found, axis=1)


def law_of(traces: Traces) -> Array:
    models, law = traces.narrowest, traces.samples.law
    return namespace(models).zeros((len(models), COLUMNS)) if law is None else law


def are_counts(candidate: Candidate) -> Array:
    return law_of(candidate.traces)[:, COUNTS] > 0


def may_fit_law(candidate: Candidate) -> Array:
    """Whether correlated noise or outliers can be tried."""
    return ~are_counts(candidate) & (candidate.traces.size >= _FEWEST_SAMPLES)


def begun_law(
    candidate: Candidate, task: Task, correlated: Array | None, outliers: Array | None
) -> Array:
    """The law with each of those parts begun anew or off, unless it is None or is given."""
    xp, law = namespace(candidate.chain.k), law_of(candidate.traces).copy()
    if correlated is not None and task.may_correlate:
        law[:, INNOVATION], law[:, AUTOREGRESSION:] = _UNFITTED * correlated, 0.0
    if outliers is not None:
        is_open, width = task.law["outlier_share"] < 0, candidate.chain.typical_deviation
        law[:, SHARE] = xp.where(is_open, _FIRST_SHARE * outliers, law[:, SHARE])
        law[:, WIDTH] = xp.where(is_open, _FIRST_WIDTH * width * outliers, law[:, WIDTH])
    return law


def excerpt_of(traces: Traces) -> Traces:
    """So many samples give each coefficient to about 0.01."""
    return traces.excerpt(SHORT) if traces.samples.x.shape[1] > SHORT else traces


def rough(training: Training) -> Training:
    return training._replace(tol=max(training.tol, _ROUGH))


def refitted(candidate: Candidate, task: Task) -> Candidate:
    """Backfit all that is on and open: the law, the states and the baseline."""
    for _ in range(TRIAL_ROUNDS):
        fit, traces, chain = candidate
        if traces.samples.law is not None:
            traces = traces.with_law(fitted_law(excerpt_of(traces), chain, task))
        chain = reevaluate(traces, chain, rough(task.training))
        candidate = rescaled(Candidate(fit, traces, chain), task, TRIAL_ROUNDS)
    return candidate


def fitted_law(traces: Traces, chain: Chain, task: Task, steps: Array | None = None) -> Array:
    """The law with new numbers for what is on and open, about `steps` or else Viterbi's path."""
    xp, law, x = namespace(chain.k), law_of(traces), traces.samples.x
    is_correlated = (law[:, INNOVATION] != 0) & task.may_correlate
    has_outliers = (law[:, SHARE] > 0) & (task.law.get("outlier_share", 0.0) < 0)
    if not bool((is_correlated | has_outliers).any()):
        return law
    steps = decode(traces.samples, chain.states).steps if steps is None else steps
    unit, sides = chain.typical_deviation[:, None], traces.samples.sides
    used = xp.arange(ORDER, x.shape[1]) < traces.samples.n[:, None]
    if sides is not None:
        for lag in range(ORDER + 1):
            used &= sides[:, lag : x.shape[1] - ORDER + lag] == 0
    if bool(is_correlated.any()):
        tame = _without_spikes(x, steps, traces)
        found = _regression(tame, steps, chain, used, 1 + law[:, INNOVATION])
        law = xp.where(is_correlated[:, None], with_coefficients(law, found), law)
    if bool(has_outliers.any()):
        left, design = _lagged((x - steps) / unit, steps / unit)
        left = left - (law[:, AUTOREGRESSION:, None] * design).sum(axis=1)
        state = xp.argmin(abs(steps[:, ORDER:, None] - chain.states.levels[:, None]), axis=2)
        tame = xp.take_along_axis(chain.deviations, state, axis=1) / unit
        tame *= 1 + law[:, INNOVATION, None]
        share, width = _contamination(left, tame, used, law[:, SHARE], law[:, WIDTH] / unit[:, 0])
        law = law.copy()
        law[:, SHARE] = xp.where(has_outliers, share, law[:, SHARE])
        law[:, WIDTH] = xp.where(has_outliers, width * unit[:, 0], law[:, WIDTH])
    return law


def _without_spikes(x: Array, steps: Array, traces: Traces) -> Array:
    """As a predictor, one outlier would pull the coefficients towards 0."""
    xp, median = namespace(x), running_median(x, traces.samples.n, 3)
    is_wild = abs(x - median) > OUTLIER_DEVIATIONS * traces.samples.unit[:, None]
    is_level = running_median(steps, traces.samples.n, 3) == steps
    return xp.where(is_wild & is_level, median, x)


def _lagged(left: Array, steps: Array) -> tuple[Array, Array]:
    """The residuals from `ORDER` on, and what φ and c multiply to predict them."""
    xp, size = namespace(left), left.shape[1]
    rises, lags = xp.diff(steps, axis=1), [slice(ORDER - j, size - j) for j in range(1, ORDER + 1)]
    design = xp.stack([*(left[:, lag] for lag in lags), *(-rises[:, lag] for lag in lags)], axis=1)
    return left[:, ORDER:], design


def _regression(x: Array, steps: Array, chain: Chain, used: Array, fresh: Array) -> Array:
    """Least squares for φ and c, once with all samples and then without the outliers."""
    xp, unit = namespace(x), chain.typical_deviation[:, None]
    left, steps = (x - steps) / unit, (steps - chain.levels[:, :1]) / unit
    # While a jump is under way, samples may be as far off as the levels lie apart.
    reach = OUTLIER_DEVIATIONS + steps.max(axis=1, keepdims=True)
    target, design = _lagged(xp.clip(left, -reach, reach), steps)
    # A prior of 0 ± 1 for each, where the errors of the predictions are as large as `fresh`.
    prior = fresh[:, None, None] ** 2 * xp.eye(2 * ORDER)
    for _ in range(2):
        weighted = design * used[:, None]
        normal = weighted @ xp.swapaxes(design, 1, 2) + prior
        coefficients = xp.linalg.solve(normal, weighted @ target[..., None])
        squares = used * (target - (coefficients * design).sum(axis=1)) ** 2
        variance = squares.sum(axis=1) / xp.maximum(used.sum(axis=1), 1)
        used = used & (squares <= OUTLIER_DEVIATIONS**2 * variance[:, None])
    return coefficients[..., 0]


def _contamination(
    left: Array, tame: Array, used: Array, share: Array, width: Array
) -> tuple[Array, Array]:
    """EM for the share and the width of the outliers, among residuals of the deviations `tame`."""
    xp, count = namespace(left), used.sum(axis=1) + 1.0
    squares, least = xp.minimum(left**2, 1e12), _LEAST_WIDTH**2 * total(used * tame**2) / count
    share, extra = xp.maximum(share, 1 / count), xp.maximum(width**2, least)
    for _ in range(_EM_STEPS):
        wide = tame**2 + extra[:, None]
        odds = xp.sqrt(wide) / tame * xp.exp(0.5 * squares * (1 / wide - 1 / tame**2))
        stray = used / (1 + odds * ((1 - share) / share)[:, None])
        strays = total(stray) + 0.5  # half an event more, so that the share cannot become 0
        share = xp.minimum(strays / count, _MOST_OUTLIERS)
        extra = xp.maximum(total(stray * (squares - tame**2)) / strays, least)
    return share, xp.sqrt(extra)


def onto_rails(candidate: Candidate, task: Task) -> Candidate:
    """A state far beyond a rail could lie anywhere there. It is put on the rail, if that fits."""
    (_, traces, chain), samples = candidate, candidate.traces.samples
    if samples.sides is None or task.training.held:
        return candidate
    xp, levels, deviations = namespace(samples.x), chain.levels, chain.deviations
    # So narrow, and just so far beyond the rail, that none of its samples falls short of it.
    narrow = 1e-3 * traces.narrowest[:, None]
    for side in (-1, 1):
        rail = xp.where(samples.sides == side, side * samples.x, xp.inf).min(axis=1, keepdims=True)
        is_far = side * chain.levels > rail + _FAR_BEYOND * chain.deviations
        levels = xp.where(is_far, side * (rail + OUTLIER_DEVIATIONS * narrow), levels)
        deviations = xp.where(is_far, narrow, deviations)
    moved = reevaluate(
        traces, chain._replace(levels=levels, deviations=deviations, tied=0.0, even=0.0)
    )
    fits = xp.any(levels != chain.levels, axis=1) & (moved.likelihood > chain.likelihood - 1)
    fits &= (task.wishes.tied < 1) & (task.wishes.even < 1)
    moved = moved._replace(gain=chain.gain, steps=chain.steps)
    return candidate._replace(chain=chain.replaced(fits, moved))
