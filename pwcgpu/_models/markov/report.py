"""From the chosen model to what `hmm` returns."""

from ..._backends.arrays import Array, namespace, to_numpy
from ..._compiler.fusion import fused
from ..._routines.markov import noise_laws as laws
from ..._routines.markov.emissions import HmmSamples
from ..._routines.markov.forward_backward import expect
from ..._routines.markov.residuals import MOST_OUTLIERS, OUTLIER_DEVIATIONS, STRAYS, residual_sums
from ..._routines.markov.viterbi import decode
from .candidate import Candidate, Task, has_baseline
from .order_selection import extremes, is_exact
from .records import LAW_SETTINGS, OUT_OF_STATES, SETTINGS, HmmFit, units_energy
from .training import ALL_HELD, Training


def report(best: Candidate, most: int, task: Task) -> HmmFit:
    training = task.training
    xp, (fit, traces, chain) = namespace(best.fit.x), best
    path, levels, rows = decode(traces.samples, chain.states), chain.levels, len(fit.x)
    left, _ = residual_sums(traces.samples._replace(x=path.values), chain.states, path.states)
    steps, exact, misfit = path.steps, is_exact(traces, path), left.misfit
    if chain.room > 2 and not training.held:
        is_full = (task.wishes.k < 0) & (chain.k == most)
        misfit = xp.where((misfit == 0) & is_full, OUT_OF_STATES, misfit)
    if to_numpy(exact).any():
        misfit = misfit * ~exact
        if "levels" not in training.held:  # each state's one value is its level, free of rounding
            lowest = extremes(traces, path)[:, 0]
            levels = xp.where(exact[:, None] & (lowest < xp.inf), lowest, levels)
            steps = levels[xp.arange(len(levels))[:, None], path.states]
    # Where rows share a model, each still has its own likelihood.
    likelihood = (expect(traces.samples, chain.states) if traces.shared else chain).likelihood
    converged, is_optimum = _at_rest(chain.gain, traces.size, training)
    smooth = is_optimum if fit.baseline is None else is_optimum & ~has_baseline(best)
    found = dict(zip(SETTINGS, map(best.by_row, chain.scalars[:3]), strict=False)) | fit.settings
    zeros = xp.zeros(rows)
    answer = HmmFit(
        signal=steps,
        baseline=xp.broadcast_to(zeros[:, None], fit.x.shape)
        if fit.baseline is None
        else fit.baseline,
        states=path.states,
        settings=xp.stack([found.get(name, zeros) for name in SETTINGS], axis=1),
        levels=best.by_row(levels[:, :most]),
        deviations=best.by_row(chain.deviations[:, :most]),
        transitions=best.by_row(chain.transitions[:, :most, :most]),
        energy=units_energy(fit.n, traces.samples.unit, traces.samples.weights) - likelihood,
        iterations=best.by_row(chain.steps),
        converged=best.by_row(converged),
        misfit=misfit,
        scales=best.by_row(xp.stack([*traces.samples[3:5], traces.narrowest], axis=1)),
        smooth=best.by_row(smooth),
        spread=xp.broadcast_to(zeros[:, None], (rows, 3)),
        correlations=xp.ones((rows, most, 1)),
        coefficients=xp.broadcast_to(zeros[:, None], (rows, 2 * laws.ORDER)),
    )
    return answer if traces.samples.law is None else _with_noise(answer, traces.samples)


@fused
def _at_rest(gain: Array, size: Array, training: Training) -> tuple[Array, Array]:
    """Whether each model has met the tolerance, and whether it is near enough for derivatives."""
    if training.held == ALL_HELD:
        return size > 0, size > 0
    return gain <= training.tol * size, gain <= max(training.tol, Training().tol) * size


def _with_noise(answer: HmmFit, samples: HmmSamples) -> HmmFit:
    """The answer under a law of the noise, whose energy may count probabilities."""
    assert samples.law is not None
    xp, law = namespace(samples.x), samples.law
    rounding, counts = law[:, laws.ROUNDING], law[:, laws.COUNTS]
    sides = xp.zeros((len(law), 1)) if samples.sides is None else samples.sides
    lost, at_rail = xp.sum(sides == laws.LOST, axis=1), xp.sum(abs(sides) == 1, axis=1)
    at_rail = at_rail * (counts == 0)
    found = rounding, at_rail > 0, lost > 0, counts, law[:, laws.SHARE], law[:, laws.WIDTH]
    answer.settings[:, -len(LAW_SETTINGS) :] = xp.stack([1.0 * each for each in found], axis=1)
    seen = (samples.n - lost) * xp.log(rounding)
    widths = xp.where(rounding > 0, seen, at_rail * xp.log(samples.unit))
    widths += lost * xp.log((2 * xp.pi) ** 0.5 * samples.unit)
    return answer._replace(
        energy=answer.energy - widths,
        misfit=xp.where(_lacks_a_level(answer, samples), STRAYS, answer.misfit),
        smooth=0 * samples.n,
        coefficients=law[:, laws.AUTOREGRESSION :],
    )


def _lacks_a_level(answer: HmmFit, samples: HmmSamples) -> Array:
    """True outliers come one at a time. Those of a missing level follow one another."""
    xp, (x, n) = namespace(samples.x), samples[:2]
    reach = OUTLIER_DEVIATIONS * answer.deviations[xp.arange(len(x))[:, None], answer.states]
    is_far = (abs(x - answer.signal) > reach) & (xp.arange(x.shape[1]) < n[:, None])
    are_pairs = is_far[:, 1:] & is_far[:, :-1] & (abs(xp.diff(x, axis=1)) < reach[:, 1:])
    has_outliers = answer.settings[:, SETTINGS.index("outlier_share")] > 0
    return has_outliers & (are_pairs.sum(axis=1) > MOST_OUTLIERS / 2 * n + 1)
