"""`hmm` on NumPy or CuPy rows: which kind of model each gets, and its search from start to end."""

import functools
import operator
from collections.abc import Callable, Sequence

from ..._backends.arrays import Array, is_broadcast, namespace
from ..._compiler.fusion import fused
from ..._compiler.native import Buffer, run_native
from ..._routines.markov import noise_laws as laws
from ..._routines.markov.detector import Detector, read_detector
from ..._routines.markov.emissions import HmmSamples
from ..part import Settings
from .baseline_moves import ChangeDrift, ChangeHum
from .candidate import Candidate, has_baseline
from .chain import indices
from .drift_fitting import from_scratch
from .ensemble_fit import EnsembleFit, fit_ensemble, rows_differ
from .free_step_moves import FromFreeSteps
from .noise import onto_rails
from .noise_moves import Autoregression, Counts, Outliers
from .preparation import prepare, with_laws, without_dropouts
from .records import BASELINE_RULES, DETECTOR_SETTINGS, SETTINGS, Given, HmmFit, named
from .report import report
from .search import explore, improved, is_structured, polish
from .state_moves import ChangeStates
from .training import Training

_MODEL = Given._fields.index("levels")
_MOVES = (
    ChangeHum(),
    ChangeDrift(),
    FromFreeSteps(),
    Autoregression(),
    Outliers(),
    ChangeStates(),
    Counts(),  # last, since counts can have none of the others
)


def fit_states(given: Given, most: int, channels: int, shared: bool, training: Training) -> HmmFit:
    """Each `channels` rows in turn are one recording."""
    rows, size = given.x.shape
    outputs = [Buffer(size), Buffer(size), Buffer(size, int), Buffer(len(SETTINGS))]
    outputs += [Buffer(most), Buffer(most), Buffer((most, most)), Buffer(())]
    outputs += [*[Buffer((), int)] * 3, Buffer(3), Buffer((), int)]
    outputs += [Buffer(3), Buffer((most, channels)), Buffer(2 * laws.ORDER)]
    native = functools.partial(_fit, outputs, most, channels, rows if shared else 0, training)
    return HmmFit(*run_native(native, given, outputs))


def in_double_precision(arrays: Sequence[Array]) -> list[Array]:
    """NumPy's or CuPy's, each with as many rows as the first."""
    xp, count = namespace(arrays[0]), len(arrays[0])
    whole = [xp.broadcast_to(each, (count, *each.shape[1:])) for each in arrays]
    return [a.astype(xp.float64 if a.dtype.kind == "f" else xp.int64, copy=False) for a in whole]


def _fit(
    outputs: list[Buffer],
    most: int,
    channels: int,
    together: int,
    training: Training,
    *arrays: Array,
) -> list[Array]:
    """NumPy or CuPy code. Under `vmap` the rows are several batches, each `together` long."""
    xp, count, dtype = namespace(arrays[0]), len(arrays[0]), arrays[0].dtype
    # The model's arrays are only copied into float64 ones.
    whole = [*in_double_precision(arrays[:_MODEL]), *arrays[_MODEL:]]
    step, parts = together or count, []
    for start in range(0, count, step):
        given, rows = Given(*(each[start : start + step] for each in whole)), None
        if together and 0 < int(given.failed.sum()) < step:
            kept = xp.maximum(xp.cumulative_sum(1 - given.failed[::channels]) - 1, 0)
            rows = (channels * kept[:, None] + xp.arange(channels)).ravel()
            given = Given(*(each[given.failed == 0] for each in given))
        if channels > 1:
            answer = fit_ensemble(given, most, channels, together > 0, training).answer
        else:
            answer = (_fit_together if together else _fit_each)(given, most, training)
        parts.append([each if rows is None else each[rows] for each in answer])
    joined = parts[0] if len(parts) == 1 else map(xp.concat, zip(*parts, strict=True))
    # A broadcast array must be copied, or the user could not write to it.
    return [
        each.astype(out.dtype(dtype), order="C", copy=is_broadcast(each))
        for each, out in zip(joined, outputs, strict=True)
    ]


def _fit_together(given: Given, most: int, training: Training) -> HmmFit:
    """One plain chain, or an ensemble on its baseline if that is asked for or scores better."""
    detector = read_detector(given.x, given.n, given.sigma)
    blank, task = prepare(given, detector, most, True, training)
    is_given = given.spread.shape[1] > 1
    is_open = not (is_given or training.held) and len(given.x) > 1

    def rival(best: Candidate) -> EnsembleFit | None:
        if not (is_open and bool(task.wishes.even < 1) and rows_differ(best)):
            return None
        found = _on_baseline(best, given, most, training)
        return found if bool(found.score > best.chain.score) else None

    first = from_scratch(blank, task)
    # The search for a baseline is slow, and the states that tile the rows' levels would start it.
    if (early := rival(first)) is not None and not bool(is_structured(early.structure, True)):
        return early.answer
    best = polish(improved(first, task), task)
    if is_given and bool(given.spread.any()):
        return _on_baseline(best, given, most, training).answer
    other = rival(best) if is_open and bool(has_baseline(best)) else early
    return report(best, most, task) if other is None else other.answer


def _fit_each(given: Given, most: int, training: Training) -> HmmFit:
    """A model for each row. Rows with a law of their noise take longer, and are kept apart."""
    xp, detector = namespace(given.x), read_detector(given.x, given.n, given.sigma)
    if given.spread.shape[1] > 1 and bool(given.spread.any()):
        blank, task = prepare(given, detector, most, False, training)
        best = polish(explore(blank, task), task)
        return _on_baseline(best, given, most, training).answer

    def fit(rows: Array | slice, has_law: bool) -> HmmFit:
        own, seen = Given(*(a[rows] for a in given)), Detector(*(a[rows] for a in detector))
        if has_law:
            own, seen, lost = without_dropouts(own, seen)
        blank, task = prepare(own, seen, most, False, training)
        wished = named(own.settings)
        law = {"outlier_share": wished["outlier_share"], "counts": wished["counts"] * seen.counts}
        task = task._replace(may_correlate=given.coefficients.shape[1] == 1, law=law)
        if has_law:
            blank, task = with_laws(blank, task, own, seen, lost)
        best = explore(blank, task, _MOVES)
        if best.traces.samples.law is None:
            return report(polish(best, task), most, task)

        def finish(models: Array | slice, has_law: bool) -> HmmFit:
            models = best.every_model[models]
            own = best.take(models) if has_law else best.take(models).with_law(None)
            own_task = task.take(best, models)
            return report(onto_rails(polish(own, own_task), own_task), most, own_task)

        return _apart(_has_law(best.traces.samples), finish)

    is_special = _may_have_law(named(given.settings), detector.is_plain)
    if given.coefficients.shape[1] > 1:
        is_special |= xp.any(given.coefficients != 0, axis=1)
    return _apart(is_special, fit)


@fused
def _may_have_law(given: Settings, is_plain: Array) -> Array:
    own = [(given[k] > 0) | ((given[k] < 0) & (is_plain == 0)) for k in DETECTOR_SETTINGS]
    return functools.reduce(operator.or_, own, given["outlier_share"] > 0)


def _apart(marked: Array, fit: Callable[[Array | slice, bool], HmmFit]) -> HmmFit:
    """The answers for the rows that are `marked` and for the others, put together."""
    xp, rows = namespace(marked), indices(marked)
    if len(rows) in (0, len(marked)):
        return fit(slice(None), len(rows) > 0)
    others = indices(~marked)
    order, parts = xp.argsort(xp.concat([rows, others])), (fit(rows, True), fit(others, False))
    return HmmFit(*(xp.concat(pair)[order] for pair in zip(*parts, strict=True)))


def _has_law(samples: HmmSamples) -> Array:
    assert samples.law is not None
    xp = namespace(samples.law)
    has_rail = False if samples.sides is None else xp.any(samples.sides != 0, axis=1)
    return xp.any(samples.law != 0, axis=1) | has_rail


def _on_baseline(best: Candidate, given: Given, most: int, training: Training) -> EnsembleFit:
    fit, traces, _ = best
    found = fit_ensemble(given._replace(x=traces.samples.x), most, 1, traces.shared, training)
    for name in BASELINE_RULES:
        found.answer.settings[:, SETTINGS.index(name)] = fit.settings[name]
    found.answer.baseline[...] = 0.0 if fit.baseline is None else fit.baseline
    return found
