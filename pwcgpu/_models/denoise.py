"""`denoise` on rows: from the best model of each to its signal, weights and parameters."""

import functools
from typing import Any, NamedTuple

from numpy.typing import DTypeLike

from .._backends.arrays import namespace
from .._backends.progress import stage
from .._backends.sparse_rows import SparseRows, densified, put_rows
from .._backends.types import Array
from .._compiler.few_rows import on_host_if_few_rows
from .._compiler.fusion import fused
from .._compiler.launch import on_cuda
from .._compiler.native import Buffer, run_native
from .._routines.evidence.pieces import total
from .._routines.evidence.residuals import examine
from .._routines.evidence.runs import count_runs, segment_means
from .._routines.evidence.small_steps import without_small_steps
from .._routines.jumps.multichannel_pelt import shared_jump_penalty
from .._routines.support.noise import IGNORED
from .choice import RULES, best_fits, plain_fits, prepare
from .fitting import CURVE, PRICES
from .part import Fit, Settings, take_rows
from .scoring.description_length import persistence
from .state_space.detector import lower_median
from .state_space.selection import CHANNEL
from .steps.channels import best_shared_price, evened_out, in_some_channels
from .steps.response import sharp

NO_WEIGHT = 1e-30
"""That of a sample which was set aside. It counts for nothing, but 0 would make it a gap."""

# A channel with no noise is given this share of its largest step, so that each of them is a jump.
_NO_NOISE = 1e-9
# An estimate, not timed on a GPU: with more samples the host would be the slower.
_MOST_FOR_HOST = 2**22
_LOCAL_NOISE, _MIN_LENGTH = map(list(RULES).index, ("local_noise", "min_length"))


class Answer(NamedTuple):
    signal: Array
    baseline: Array
    weights: Array
    settings: Array  # a column for each of `RULES`
    energy: Array
    poor: Array  # 1 where the residuals are far from what the model assumes


_USUAL = (0.0, 0.0, 1.0, 0.0, 0.0, 0.0)  # each field of an `Answer`, where a fit has None


def denoise(
    x: Array,
    n: Array,
    weights: Array,
    index: Array,
    time: Array,
    given: Array,
    direction: int = 0,
    channels: int = 0,
    sparse: bool = False,
) -> Answer:
    """`given` has a column for each of `RULES`, negative where the setting is to be chosen.

    `weights`, `index` and `time` have a single column if the samples have no weights, no gaps, or
    even times. If so many adjoining rows are `channels`, each sample of the answer is at its
    `index`, with the gaps between.
    If it may be `sparse`, its baseline and weights can be `SparseRows`.
    """
    outputs = [*[Buffer(x.shape[1])] * 3, Buffer(len(RULES)), Buffer(()), Buffer(())]
    native = functools.partial(_denoise, direction=direction, channels=channels, sparse=sparse)
    return Answer(*run_native(native, (x, n, weights, index, time, given), outputs))


def _denoise(
    x: Array,
    n: Array,
    weights: Array,
    index: Array,
    time: Array,
    columns: Array,
    direction: int,
    channels: int,
    sparse: bool,
) -> Answer:
    xp, count = namespace(x), len(x)
    columns = xp.broadcast_to(columns, (count, len(RULES))).astype(xp.float64).T
    given = dict(zip(RULES, xp.ascontiguousarray(columns), strict=True))
    given["direction"] = xp.full(count, 1.0 * direction)
    if channels:
        given["states"] = xp.zeros(count)
    time = index if time.shape[1] == 1 else _in_samples(time, index, n, count)
    rows, mean_weight = prepare(x, n, weights, time, given)
    if channels:
        answer = _shared(rows, index, given, x.dtype, channels)
    else:
        answer = _gather(rows, given, x.dtype, is_last=True)
        _clear_ignored(answer.weights)  # only now, when a long row's fit has left the memory

    answer.settings[:, 0] *= xp.sqrt(mean_weight)
    answer.settings[:, _MIN_LENGTH] = xp.maximum(answer.settings[:, _MIN_LENGTH], 1.0)
    if weights.shape[1] > 1:
        used = densified(answer.weights)
        used = xp.where(used > NO_WEIGHT, used * mean_weight[:, None], used)
        answer = answer._replace(weights=used)

    def final(each: Array) -> Array:
        if not isinstance(each, SparseRows):
            return each.astype(x.dtype, copy=False)
        each = each._replace(values=each.values.astype(x.dtype, copy=False))
        return each if sparse and len(each.row) else each.dense()

    return Answer(*map(final, answer._replace(poor=answer.poor * xp.all(columns < 0, axis=0))))


def _in_samples(time: Array, index: Array, n: Array, count: int) -> Array:
    """From each row's first sample, in units of the median time that a sample or a gap takes."""
    xp = namespace(time)
    time = xp.broadcast_to(time.astype(xp.float64) - time[:, :1], (count, time.shape[1]))
    inside = xp.broadcast_to(xp.arange(time.shape[1]) < n[:, None], time.shape)
    steps = xp.diff(xp.where(inside, time, 0.0), axis=1)
    if index.shape[1] > 1:
        steps /= xp.maximum(xp.diff(index, axis=1), 1)
    usual = lower_median(steps, steps > 0)
    time = xp.where(inside, time / xp.where(usual > 0, usual, 1.0)[:, None], 0.0)
    return xp.where(inside, time, time.max(axis=1, keepdims=True))


def _clear_ignored(weights: Array) -> None:
    weights = weights.values if isinstance(weights, SparseRows) else weights
    namespace(weights).copyto(weights, NO_WEIGHT, where=weights <= IGNORED)


def _gather(rows: Fit, given: Settings, dtype: DTypeLike, is_last: bool) -> Answer:
    """Each row's best fit; or, unless this `is_last`, its cleaned samples in place of the steps.

    A GPU first settles the plain rows, so that a search for the few others can run on the host.
    """
    xp, count = namespace(rows.x), len(rows.x)
    if not on_cuda(rows.x) or (first := plain_fits(rows, given)) is None:
        return _searched(rows, given, dtype, is_last)
    row, fit, is_final = first
    whole = _with_rows(_unanswered(rows.x), row, _summed_up(fit, rows, is_last))
    del first, fit
    is_left = xp.ones(count, dtype=bool)
    is_left[row] = ~is_final
    (row,) = xp.nonzero(is_left)
    if len(row) == 0:
        return whole
    search = _searched
    if len(row) * rows.x.shape[1] <= _MOST_FOR_HOST:
        search = on_host_if_few_rows("the search of denoise", once=2 * len(row) <= count)(search)
    return _with_rows(whole, row, search(rows.take(row), take_rows(given, row), dtype, is_last))


def _searched(rows: Fit, given: Settings, dtype: DTypeLike, is_last: bool) -> Answer:
    whole = _unanswered(rows.x)
    with stage("comparing models", len(rows.x)) as advance:
        for row, fit in best_fits(rows, given, dtype):
            fit = sharp(fit)
            if is_last and fit.x is not fit.raw:  # the answer takes the cleaned samples' memory
                fit = fit.replace(x=None)
            with stage("summing up", 1):
                whole = _with_rows(whole, row, _summed_up(fit, rows, is_last))
            del fit
            advance(len(row))
    return whole


def _summed_up(fit: Fit, rows: Fit, is_last: bool) -> Answer:
    """Later fits overwrite some of its rows, so it must not share the weights that they read."""
    answer = _answer(fit) if is_last else _cleaned(fit)
    if answer.weights is not None and answer.weights is rows.raw_weights and len(rows.x) > 1:
        return answer._replace(weights=answer.weights.copy())
    return answer


def _unanswered(x: Array) -> Answer:
    xp, none = namespace(x), SparseRows.like(0.0, x)
    rows = (none._replace(usual=usual) for usual in _USUAL[:3])
    return Answer._make([*rows, xp.zeros((len(x), len(RULES))), *xp.zeros((2, len(x)))])


def _with_rows(whole: Answer, row: Array, some: Answer) -> Answer:
    def put(old: Any, new: Any, usual: float) -> Any:
        if not isinstance(new, SparseRows):
            return put_rows(old, row, new, usual)
        old = put_rows(old, row, None, usual)
        return put_rows(old, row[new.row], new.values, usual) if len(new.row) else old

    return Answer(*map(put, whole, some, _USUAL))


def _plain_weights(weights: Array, given: Array) -> Array:
    """Levels are means of the samples that were kept, with only the user's weights."""
    if weights is None or bool(weights.min() > IGNORED):
        return given
    return namespace(weights).where(weights > IGNORED, 1.0 if given is None else given, IGNORED)


def _answer(fit: Fit) -> Answer:
    xp, settings, steps, weights = namespace(fit.raw), fit.settings, fit.steps, fit.weights
    least, needs = _needs(fit)
    has_least, is_uneven, is_bound, is_penalised = xp.stack(needs).any(axis=1).tolist()
    is_plain = fit.x is fit.raw and weights is fit.raw_weights and fit.diagnostics is not None
    # A GPU's routines add in different orders. There one of them writes every row's levels, so that
    # their rounding does not depend on the other rows.
    if is_plain and not has_least and not on_cuda(steps):
        squares, jumps = fit.squares, fit.diagnostics.jumps
    else:
        plain = weights
        if not is_bound and (is_uneven or is_penalised):  # the others have these means already
            plain = _plain_weights(weights, fit.raw_weights) if is_uneven else weights
            steps = segment_means(fit.raw, steps, plain, fit.n, fit.baseline)
        if has_least:
            y = fit.replace(x=fit.raw).level_data()
            steps = without_small_steps(y, steps, plain, fit.n, least)
            del y
        del plain
        left = examine(fit.raw, steps, weights, fit.n, fit.unit, fit.stride, fit.baseline)
        squares = left.squares
        jumps = count_runs(steps, fit.n) - 1
    table = xp.stack([settings[name] for name in RULES], axis=1)
    return Answer(steps, fit.baseline, weights, table, *_summary(fit, squares, jumps))


@fused
def _needs(fit: Fit) -> tuple[Array, list[Array]]:
    """The least step; and the rows with one, uneven noise, levels that are bound, and a penalty."""
    xp, settings = namespace(fit.n), fit.settings
    # On a curve with no noise, a step below its own move at each sample is a rounding error.
    least = xp.maximum(settings["min_step"], fit.stats.white * (fit.stats.growth > CURVE))
    is_bound = (settings["states"] > 0) | (settings["direction"] != 0)
    return least, [least > 0, settings["local_noise"] > 0, is_bound, settings["marginal"] == 0]


@fused
def _summary(fit: Fit, squares: Array, jumps: Array) -> tuple[Array, Array]:
    """The energy, and 1 where the fit is poor."""
    xp, settings = namespace(fit.n), fit.settings
    variance = (settings["noise"] / fit.unit) ** 2 * persistence(settings["correlation"])
    energy = settings["gamma"] * jumps + xp.where(variance > 0, 0.5 * squares / variance, 0.0)
    return energy, 1.0 * (fit.poor & ~fit.is_exact())


def _cleaned(fit: Fit) -> Answer:
    """In place of the steps, the samples that they were fitted to."""
    table = namespace(fit.x).stack([fit.settings[name] for name in RULES], axis=1)
    y, poor = fit.level_data().copy(), 1.0 * fit.poor
    return Answer(y, fit.baseline, fit.weights, table, 0 * fit.noise, poor)


def _shared(rows: Fit, index: Array, given: Settings, dtype: DTypeLike, channels: int) -> Answer:
    """Each channel gets its baseline and noise on its own, and then they share their jumps."""
    xp, (count, size), silent = namespace(rows.x), rows.x.shape, rows.stats.noiseless
    alone = given | {name: xp.where(silent, given[name], -1.0) for name in PRICES}
    alone["marginal"] = xp.where(given["marginal"] < 0, CHANNEL, given["marginal"])
    own = _gather(rows, alone | {"min_length": xp.ones(count)}, dtype, is_last=False)
    own = Answer(*map(densified, own))
    noise, rho = (
        xp.where(given[name] >= 0, given[name], own.settings[:, k])
        for k, name in enumerate(PRICES[:2])
    )
    extent = xp.max(abs(rows.x - rows.x[:, :1]), axis=1)
    unit = xp.where(
        noise > 0, noise * persistence(rho) ** 0.5, xp.where(extent > 0, _NO_NOISE * extent, 1.0)
    )[:, None]

    packed = xp.arange(size) < rows.n[:, None]
    valid = packed
    if index.shape[1] > 1:
        valid = xp.zeros((count, size), dtype=bool)
        valid[xp.arange(count)[:, None], index] = True
    source = xp.maximum(xp.cumulative_sum(valid, axis=1) - 1, 0)

    def spread(values: Array) -> Array:
        """A gap takes the value before it."""
        return (
            values
            if values is None
            else xp.take_along_axis(xp.broadcast_to(values, source.shape), source, axis=1)
        )

    y, baseline, weights = spread(own.signal), spread(own.baseline), spread(own.weights) * valid
    z, w = (each.reshape(-1, channels, size) for each in ((y - y[:, :1]) / unit, weights))
    least = xp.max(given["min_length"].reshape(-1, channels), axis=1)
    least = xp.maximum(least, 1).astype(xp.int64)
    gamma = total(given["gamma"].reshape(-1, channels)) / channels
    (free,) = xp.nonzero(xp.any((given["gamma"] < 0).reshape(-1, channels), axis=1))
    noisy = 1.0 * (noise > 0).reshape(-1, channels)
    uneven = (own.settings[:, _LOCAL_NOISE] > 0).reshape(-1, channels, 1)
    if bool(uneven.any()):
        w = xp.where(uneven, evened_out(z, w, noisy, least), w)
        weights = w.reshape(count, size)
    if len(free):
        gamma[free] = best_shared_price(z[free], w[free], noisy[free], least[free])
    m = in_some_channels(z, w, shared_jump_penalty(z, w, gamma, least)[0], noisy, gamma, least)

    y = spread(rows.x) - baseline
    m = m.reshape(count, size) * unit + spread(own.signal)[:, :1]
    plain, n = _plain_weights(weights, spread(rows.raw_weights)), xp.full(count, size)
    m = segment_means(y, m, plain, n)
    if bool((given["min_step"] > 0).any()):
        plain = plain if plain is None else xp.maximum(plain, IGNORED)
        m = without_small_steps(y, m, plain, n, given["min_step"])
    kept, jumps = xp.where(weights > IGNORED, weights, 0.0), count_runs(m, n) - 1
    energy = 0.5 * total(kept * ((y - m) / unit) ** 2)
    energy += xp.repeat(gamma, channels) * jumps / channels
    own.settings[:, 0], own.settings[:, 1], own.settings[:, 2] = (
        noise,
        rho,
        xp.repeat(gamma, channels),
    )
    own.settings[:, _MIN_LENGTH] = xp.repeat(least, channels)
    return Answer(m, baseline, xp.maximum(kept, NO_WEIGHT) * valid, own.settings, energy, own.poor)
