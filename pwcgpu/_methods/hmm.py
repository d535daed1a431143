"""The hidden Markov model of Section 7.2: a few levels, visited again and again."""

from typing import Any

from .._backends.arrays import Array, namespace, peek
from .._backends.control import call
from .._backends.types import Data, Parameter
from .._inputs.rows import Rows
from .._inputs.rules import UnsupportedError
from .._models.markov.derivatives import differentiable_fit
from .._models.markov.records import OUT_OF_STATES, SETTINGS, Given
from .._models.markov.training import Training
from .._results.result import Result
from .._results.row_warnings import FitWarning, warn_about
from .._routines.markov.noise_laws import ORDER
from .._routines.markov.residuals import CORRELATED, STRAYS
from .._solvers.base import Settings, Solution
from .._solvers.finish import finish
from .._solvers.run import with_limits
from . import defaults
from .entry import method
from .hmm_arguments import PARTS, read_model, read_recordings, read_settings
from .hmm_noise import Noise, read_noise

_ADVICE = {
    CORRELATED: "the residuals of {rows} are correlated, so its jumps and rates may be wrong. If "
    "the signal was filtered, keep only every few samples; if its levels do not recur, use "
    "denoise; and leave out any of k, levels, drift, hum and autoregression that you gave",
    STRAYS: "many samples of {rows} lie far from every level. Leave out or raise k, or leave out "
    "levels; if they are outliers, or the levels do not recur, use denoise",
    OUT_OF_STATES: "{rows} took as many states as can be chosen, so its levels may not recur. If "
    "they do not, use denoise; if they do, give k",
}


@method
def hmm(
    x: Data,
    *,
    k: Parameter | None = None,
    levels: Any = None,
    standard_deviations: Any = None,
    transition_matrix: Any = None,
    channel_correlations: Any = None,
    spread: Any = None,
    equal_noise: Parameter | None = None,
    even_spacing: Parameter | None = None,
    hum: Parameter | None = None,
    drift: Parameter | None = None,
    drift_order: Parameter | None = None,
    autoregression: Any = None,
    response: Any = None,
    rounding: Parameter | None = None,
    railed: Parameter | None = None,
    dropouts: Parameter | None = None,
    counts: Parameter | None = None,
    outlier_share: Parameter | None = None,
    outlier_width: Parameter | None = None,
    shared: bool = False,
    channel_axis: int | str | None = None,
    weights: Any = None,
    max_iter: int | None = None,
    tol: float | None = None,
    axis: int | str = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """A Gaussian hidden Markov model on a baseline: Baum-Welch, and then Viterbi's path.

    x = level of the state + baseline + noise. What you leave out is chosen by a penalised
    likelihood. States are added one by one where the fit is worst, so the answer is repeatable and
    rarely visited levels are found. Each is equally likely to be the first. Every density has a
    floor of 1e-7 / σ, for noise σ, so that an outlier beyond about 5.5 deviations moves no level.

    `fit.states` numbers the states by rising level, `fit.dwells()` lists the visits to them, and
    `fit.energy` is minus the log-likelihood of `x - fit.baseline`. `hmm(y, **fit.params)` applies
    the model to other data. In `fit.params` the model's arrays have room for the largest `k` given,
    or else for 10 states, and are NaN beyond a row's own `k`. A `FitWarning` says when the
    residuals are far from white and Gaussian. JAX and PyTorch can differentiate a fit that has
    converged and has no baseline, once.

    Parameters
    ----------
    k : int or array, optional
        The number of states, up to 32; a row that fewer states fit exactly gets fewer. By default
        up to 10, of which neighbours must differ by three standard errors of a visit of mean
        length.
    levels : array, optional
        The states' levels along the last axis, for all rows or for each. They are held fixed.
        States may share a level, and then differ in how long they last.
    standard_deviations : array, optional
        The noise in each of those states, held fixed.
    transition_matrix : array, optional
        Entry [i, j] is the chance of going from state i of `levels` to j in one sample. It is held
        fixed, with 1e-12 in place of 0.
    channel_correlations : array, optional
        With `channel_axis`, entry [i, c] of a channel is the correlation of its noise with that of
        channel c, in state i. It is held with `standard_deviations`, and by default is then 0.
    spread : 0 or array, optional
        How much rows differ from the model, as three standard deviations: of each level, in units
        of its noise; of a factor on all levels; and of the noise's logarithm. With `shared=True`
        and no `levels` they are chosen by the evidence; 0 turns that off.
    equal_noise : bool or array, optional
        Whether all states have one standard deviation.
    even_spacing : bool or array, optional
        Whether the levels are evenly spaced, as those of several like channels are.
    hum : float or array, optional
        The hum's frequency in cycles per sample, or 0 for none. Its harmonics come with it.
    drift : float or array, optional
        The number of samples over which the drift follows the data, or 0 for none.
    drift_order : int or array, optional
        1 for a drift that wanders like a random walk, and 2 for a smooth one.
    autoregression : 0 or array, optional
        The coefficients of the last 4 samples' noise, in the prediction of a sample's. They are
        held fixed and need `levels`. 0 is white noise.
    response : array, optional
        With `autoregression`, how a filter delays a jump: the share of it that is missing from the
        prediction of its first 4 samples. By default it is then 0.
    rounding : float or array, optional
        The step to which the samples were rounded, or 0.
    railed : bool or array, optional
        Whether a lowest or highest value that repeats is a rail, beyond which the signal was cut.
    dropouts : bool or array, optional
        Whether such a value marks lost samples, if it lies far from all others and comes at random.
    counts : bool or array, optional
        Whether the samples are Poisson counts, whose means are the levels. There is no baseline.
    outlier_share : float or array, optional
        The share of the samples that are outliers, or 0 to leave those to the floor.
    outlier_width : float or array, optional
        With that, the standard deviation of the further noise that an outlier has.
    shared : bool
        One model for all rows, which suits many short traces. Each has its own path and baseline.
    channel_axis : int, optional
        The axis of channels that are in one state together, such as donor and acceptor. States are
        then numbered by the last channel's level, and there is no baseline. In a list of
        recordings of shape (channels, samples), the shorter ones are padded with gaps.
    weights : array, optional
        A sample's variance is its state's over its weight. They have the shape of `x` or of one
        signal, and 0 is a gap.
    max_iter : int, optional
        The most Baum-Welch steps for each number of states, by default 2,000.
    tol : float, optional
        A row stops once a step raises its log-likelihood by less than `tol` per sample, by default
        1e-6. 0 runs exactly `max_iter` steps.
    %(shared)s

    Examples
    --------
    >>> fit = hmm([0.1, -0.1, 0.0, 5.2, 4.8, 0.1, -0.1, 5.0], k=2)
    >>> fit.states
    array([0, 0, 0, 1, 1, 0, 0, 1])
    >>> fit.params["transition_matrix"].round(2)
    array([[0.6, 0.4],
           [0.5, 0.5]])
    """
    batch, channels = read_recordings(x, axis, nan_policy, backend, weights, channel_axis)
    law = (rounding, railed, dropouts, counts, outlier_share, outlier_width)
    values = (k, equal_noise, even_spacing, hum, drift, drift_order, *law)
    named = dict(zip(SETTINGS, values, strict=True))
    wanted = read_settings(batch, named, shared, levels is not None)
    parts = (levels, standard_deviations, transition_matrix, channel_correlations, spread)
    model, held, most = read_model(batch, channels, k, dict(zip(PARTS, parts, strict=True)), shared)
    count = 1 if channels is None else channels.count
    if count > 1 and (known := peek(wanted)) is not None and (known[:, 2:5] > 0).any():
        raise UnsupportedError("even_spacing, hum and drift cannot be combined with channel_axis")
    is_alone = not shared and count == 1 and batch.rows.weights is None
    noise = Noise(autoregression, response, *law)
    wanted, coefficients = read_noise(batch, noise, wanted, model[-1], held, is_alone)
    settings = with_limits(Settings(max_iter=2000, tol=1e-6), max_iter, tol)
    rows = batch.rows
    time = rows.lengths[:1, None] if batch.packing is None else batch.packing.source
    xp, none = namespace(rows.x), 0 * rows.lengths
    failed = none if batch.failed is None else xp.astype(batch.failed, none.dtype)
    precision, scale = _relative_weights(rows, bool(shared))
    if scale is not None:
        model[1] = xp.where(xp.isnan(model[1]), 1.0, model[1]) * scale
    sigma = call(defaults.sigma, rows)
    data = [rows.x, rows.lengths, precision, time, failed, sigma, wanted]
    data = data if channels is None else list(map(channels.grouped, data))
    given = Given._make([*data, *model, coefficients])
    training = Training(settings.max_iter, settings.tol, held)
    answer = call(
        differentiable_fit, given, most=most, channels=count, shared=bool(shared), training=training
    )
    answer = answer if channels is None else answer._make(map(channels.restored, answer))

    found = {name: answer.settings[:, column] for column, name in enumerate(SETTINGS)}
    found["k"] = xp.astype(found["k"], answer.iterations.dtype)
    found["levels"], found["standard_deviations"] = answer.levels, answer.deviations
    if scale is not None:  # NaN must not meet a derivative
        is_used = ~xp.isnan(answer.deviations)
        deviations = xp.where(is_used, answer.deviations, 0.0) / scale
        found["standard_deviations"] = xp.where(is_used, deviations, xp.nan)
    found["transition_matrix"] = answer.transitions
    found["autoregression"], found["response"] = (
        answer.coefficients[:, :ORDER],
        answer.coefficients[:, ORDER:],
    )
    if shared or spread is not None:
        found["spread"] = answer.spread
    if channels is not None:
        found["channel_correlations"], batch.params["channel_axis"] = (
            answer.correlations,
            channel_axis,
        )
    batch.params.update({name: batch.restore_rows(found[name], move=False) for name in found})
    solution = Solution(answer.signal, answer.energy, answer.iterations, answer.converged > 0)
    fit = finish(batch, solution, settings, baseline=answer.baseline, states=answer.states)
    misfit = peek(answer.misfit)
    if misfit is not None and misfit.any():
        warn_about(misfit > 0, _ADVICE[int(misfit[misfit > 0][0])], FitWarning)
    return fit


def _relative_weights(rows: Rows, shared: bool) -> tuple[Array, Array | None]:
    """Those that make the mean variance that of weight 1, which the search for a baseline assumes;
    and the factor that this puts on the deviations."""
    if rows.weights is None or rows.x.shape[1] == 1:
        return rows.weights_or_one, None
    xp = namespace(rows.x)
    weights = rows.mask(xp.broadcast_to(rows.weights, rows.x.shape), 1.0)
    variance = (rows.total(1 / weights) / rows.counts)[:, None]
    variance = xp.mean(variance, axis=0, keepdims=True) if shared else variance
    return weights * variance, xp.sqrt(variance)
