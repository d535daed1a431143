"""Residual diagnostics: a fit's noise and costs, and z-scores for what its model may lack."""

from ..._backends.arrays import namespace
from ..._backends.types import Array
from ..._compiler.fusion import fused
from ..._routines.evidence.residuals import Residuals, examine
from ..._routines.evidence.runs import Runs, collect
from ..._routines.evidence.segments import BRIEF, FLEETING, Pattern, Tally, pattern, tally
from ..part import Diagnostics, Fit, Settings, add
from .description_length import LEAST_VARIANCE, Remainder, correlation, describe, persistence

# The share of segments between random levels that seem to return to the level before last.
_CHANCE_RETURN = 0.15
# A z-score counts this many samples at most, since in a longer row the slightest bias would show.
_FULL_EVIDENCE = 2**16
_SIZES = ("jumps", "spike_count", "wildest", "lasting", "extent", "weak", "log_step", "returning")
# A fit is poor beyond this correlation at a lag of 2 that AR(1) leaves, this kurtosis, or this
# share of the misfit in slopes. Chance stays well below them from this many samples on.
_POOR_ECHO, _POOR_KURTOSIS, _POOR_SLOPES, _FEWEST_TO_TELL = 0.3, 12.0, 0.5, 300


def assess(
    fit: Fit, y: Array, stride: Array, free: bool, runs: Runs | None = None, is_last: bool = True
) -> Fit:
    """Measure the residuals of `y`, the samples less the baseline, from the steps.

    The steps' own cost is set too if their levels are `free`. This needs `fit.unit`, the white
    noise of `y`, and `fit.price`, that of a jump in units of its variance. The steps' `runs` are
    collected unless they are at hand. Only steps that are a fit's last get diagnostics.
    """
    left, steps = examine(y, fit.steps, fit.weights, fit.n, fit.unit, stride), None
    if free or is_last:
        runs = runs or collect(y, fit.steps, fit.weights, fit.n, fit.unit)
        steps = tally(runs, runs.means)
    costs, prices, scale = _measured(fit, left, steps if free else None, stride)
    fit = fit.replace(
        noise=prices["noise"], costs=costs, settings=prices, stride=stride, squares=left.squares
    )
    if runs is None or steps is None or not is_last:
        return fit
    diagnostics, poor = _diagnosed(fit, runs, steps, left, pattern(runs, scale, fit.price), free)
    return fit.replace(poor=poor, diagnostics=diagnostics)


@fused
def _measured(
    fit: Fit, left: Residuals, free_steps: Tally | None, stride: Array
) -> tuple[dict[str, Array], Settings, Array]:
    """The costs; the noise, correlation and gamma; and the variance of a mean times its samples."""
    xp, unit = namespace(stride), fit.unit
    count, coarse, costs = xp.maximum(left.count, 1.0), fit.quantum > 0, {}
    if free_steps is not None:
        near = left.rough_one / xp.maximum(left.pairs_one, 1.0)
        rough = left.rough / xp.maximum(left.pairs, 1.0)
        least = xp.maximum(fit.settings["min_length"], 1.0)
        remainder = Remainder(count, free_steps.count, left.squares, rough, stride, coarse, least)
        cost, costs["steps"], variance, rho, _ = describe(remainder, free_steps)
        rho = xp.where((rho > 0) | (stride > 1), correlation(near, variance), 0.0)
    else:  # frequent jumps inflate the white noise, and a few levels cannot follow noise
        variance = xp.maximum(left.squares / count, xp.where(coarse, LEAST_VARIANCE, 1e-12))
        cost, rho = 0.5 * count * xp.log(variance), 0 * count
    costs["noise"] = cost + (count * xp.log(unit) - 0.5 * left.log_weights) / stride
    scale, noise = variance * persistence(rho), unit * xp.sqrt(variance)
    return costs, {"noise": noise, "correlation": rho, "gamma": fit.price / scale}, scale


@fused
def _diagnosed(
    fit: Fit, runs: Runs, steps: Tally, left: Residuals, kinds: Pattern, free: bool
) -> tuple[Diagnostics, Array]:
    diagnostics = _diagnostics(runs, steps, left, kinds)
    if not free:  # states have accounted for their brief dwells
        diagnostics = diagnostics._replace(spikes=0 * left.count, crowded=0 * left.count)
    return diagnostics, _is_poor(fit, runs, left, fit.stride)


def total_cost(fit: Fit) -> Array:
    return add(fit.costs[name] for name in sorted(fit.costs))


def _diagnostics(runs: Runs, steps: Tally, left: Residuals, kinds: Pattern) -> Diagnostics:
    xp, jumps = namespace(left.count), runs.count - 1.0
    count = xp.maximum(left.count, 1.0)
    square, size = xp.maximum(left.squares / count, 1e-30), left.sizes / count
    variance = square * count / xp.maximum(count - runs.count, 1.0)
    size_variance = xp.maximum(square - size * size, 1e-30)

    def lag(rough: Array, pairs: Array) -> Array:
        return (pairs - 0.5 * rough / variance) / xp.sqrt(xp.maximum(pairs, 1.0))

    between = (left.square_blocks - left.sizes * size) / size_variance
    level_variance = xp.maximum(left.square_levels - left.levels**2 / count, 1e-30)
    briefs = jumps * (jumps / count)  # of one sample, by chance
    pairs = 0.5 * jumps * (2 * BRIEF * jumps / count) ** 2
    returns = _CHANCE_RETURN * xp.maximum(jumps - 1, 0.0)
    diagnostics = Diagnostics(
        jumps=jumps,
        lag_one=lag(left.rough_one, left.pairs_one),
        lag_two=lag(left.rough_two, left.pairs_two),
        slope=runs.pull / xp.sqrt(xp.maximum(runs.lever, 1e-300)) / xp.sqrt(variance),
        slopes=_chi_square_score(runs.sloped / variance, runs.slopes),
        along=runs.along / xp.sqrt(variance * xp.maximum(runs.stairs, 1.0)),
        returns=_excess(kinds.returns, returns),
        tails=(left.fourths / count / (square * square) - 3) * count**0.5 / 24**0.5,
        uneven=_chi_square_score(between, left.blocks - 1),
        by_level=(left.sized_levels - size * left.levels) / xp.sqrt(size_variance * level_variance),
        crowded=_excess(kinds.crowded, pairs),
        spikes=_excess(kinds.spikes, _CHANCE_RETURN * briefs),
        spike_count=kinds.spikes,
        wildest=xp.maximum(kinds.wildest, left.largest),
        lasting=kinds.lasting,
        extent=kinds.above + kinds.below,
        weak=kinds.weak / xp.maximum(jumps - 1, 1.0),
        # For random lengths, the mean logarithm is below that of the mean by Euler's constant.
        regular=(0.577 + steps.log_lengths / steps.count - xp.log(count / steps.count))
        * jumps**0.5
        / 0.8,
        slides=slide_score(kinds, jumps, count),
        log_step=steps.log_steps / xp.maximum(jumps, 1.0),
        returning=kinds.returns / steps.count,
    )
    fading = xp.minimum(_FULL_EVIDENCE / count, 1.0) ** 0.5
    scores = {
        name: fading * value for name, value in diagnostics._asdict().items() if name not in _SIZES
    }
    return diagnostics._replace(**scores)


def slide_score(kinds: Pattern, jumps: Array, samples: Array) -> Array:
    """By chance, a third of the fleeting segments lie between their neighbours."""
    fleeting = namespace(jumps).maximum(jumps * (jumps / samples), jumps / FLEETING)
    return _excess(kinds.slides, fleeting / 3)


def _excess(found: Array, expected: Array) -> Array:
    """The standard score of a Poisson count."""
    xp = namespace(expected)
    return (found - expected) / xp.sqrt(xp.maximum(expected, 1e-3))


def _is_poor(fit: Fit, runs: Runs, left: Residuals, stride: Array) -> Array:
    """Whether the residuals are far from what the model assumes."""
    square = left.squares / left.count
    one = 1 - 0.5 * left.rough_one / left.pairs_one / square
    two = 1 - 0.5 * left.rough_two / left.pairs_two / square
    echoing = (stride == 1) & (two - one * one > _POOR_ECHO * (1 - one * one))
    heavy = (fit.quantum == 0) & (left.fourths > _POOR_KURTOSIS * left.count * square * square)
    sloping = (runs.count > 3) & (runs.sloped > _POOR_SLOPES * left.squares)
    # The stairs of a slow rise, and of a change against `direction`, are misfit that is expected.
    expected = (fit.settings["rise"] > 0) | (fit.settings["direction"] != 0)
    return (
        ~expected
        & (left.count >= _FEWEST_TO_TELL * stride)
        & (square > 0.5)
        & (echoing | heavy | sloping)
    )


def _chi_square_score(value: Array, freedom: Array) -> Array:
    """Wilson and Hilferty's cube root, which is close to normal even for few degrees of freedom."""
    xp = namespace(value)
    spread = 2 / (9 * xp.maximum(freedom, 1.0))
    root = (4.5 * spread * xp.maximum(value, 0.0)) ** (1 / 3)
    return xp.where(freedom > 0, (root - 1 + spread) / xp.sqrt(spread), 0.0)
