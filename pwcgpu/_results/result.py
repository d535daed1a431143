"""What every method returns."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import numpy as np

from .._addresses import public
from .._backends.arrays import Array, to_numpy
from .._backends.control import register_pytree
from .._inputs.gaps import plan_packing, take
from .._inputs.rows import Rows
from .._inputs.rules import FRACTION, NON_NEGATIVE, check, single
from .dwells import Dwells, join_dwells, tabulate_dwells
from .figures import draw
from .indexing import Indexed, plain
from .intervals import Rerun, likely_starts
from .segments import Segments, as_table, level_sets, segment_starts, tabulate

if TYPE_CHECKING:
    import typing_extensions

    Signal = typing_extensions.TypeVar("Signal", bound=Array, default=Any, covariant=True)
else:
    Signal = TypeVar("Signal", covariant=True)

SAMPLE_FIELDS = ("signal", "states", "jump_probability", "_low", "_high", "_baseline", "_weights")
"""What a method may give for each sample, in the shape of its input."""


class _Plots:
    """The figures of `Result` and `Results`. They need the `plot` extra."""

    def plot(
        self: Any,
        *,
        rows: Any = None,
        time: Any = None,
        time_label: str | None = None,
        names: Any = None,
    ) -> Any:
        """A Matplotlib Figure of data, fit, baseline and residuals. Gaps are left blank.

        A long signal is drawn by its extremes, so every spike shows, and in full on zooming in.
        A pandas or xarray fit brings its own axis and names.

        Parameters
        ----------
        rows : int, str, slice or sequence, optional
            Up to 24 signals, by name or numbered as in `segments`. By default the first four.
        time : array or list of arrays, optional
            A number, date or text for each sample: one axis for all signals, or one per signal.
        time_label : str, optional
            The label of that axis.
        names : sequence of str, optional
            A name for every signal of the batch, shown as plain text.
        """
        return draw("fit", self, rows, time, time_label, names)

    def plot_path(self: Any, *, row: int = 0, ax: Any = None) -> Any:
        """A Matplotlib Figure of each sample's value against the iteration, for up to 200 samples.

        The fit must come from `minimize(..., record_path=True)`.

        Parameters
        ----------
        row : int
            The signal of a batch.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.
        """
        return draw("iteration_path", self, row, ax)


@public()
@dataclasses.dataclass(frozen=True, eq=False)
class Result(_Plots, Indexed, Generic[Signal]):
    """A fit. It is a JAX pytree, so it can be returned from `jit` and `vmap`.

    The fit of a batch has rows as an array does: `len(fit)`, `fit[2]`, `fit[fit.converged]` and
    `for row in fit` count and give fits. `np.asarray(fit)` is the signal, on the host.

    Attributes
    ----------
    signal : array
        The denoised signals, with the library, device, shape and floating dtype of the input.
    energy, iterations, converged : array
        One entry per row: the functional's value, the steps taken, and whether the row came to
        rest. With `tol=0` a row has converged only if its last step changed nothing.
    params : dict
        The method's parameters, whether given or chosen from the data. `objective_step_fit` adds
        its `n_jumps`, which cannot be passed back.
    path : array or None
        With `record_path=True`, every iterate from the start on, along a new first axis.
    states : array or None
        From `hmm`, each sample's state, as integers numbered by rising level.
    jump_probability : array or None
        From `posterior`, the chance that a new segment starts at each sample; 0 at the first.
    """

    signal: Signal
    energy: Signal
    iterations: Signal
    converged: Signal
    params: dict[str, Any]
    path: Signal | None = None
    _data: Any = dataclasses.field(default=None, repr=False)  # the input; not finite at gaps
    _weights: Array | None = dataclasses.field(default=None, repr=False)
    _axis: int = dataclasses.field(default=-1, repr=False)  # negative, so that vmap can add axes
    # Differences up to this share of a row's spread are ripples left by descent, not jumps.
    _ripple: float = dataclasses.field(default=0.0, repr=False)
    _baseline: Any = dataclasses.field(default=None, repr=False)
    states: Signal | None = dataclasses.field(default=None, repr=False)
    jump_probability: Signal | None = dataclasses.field(default=None, repr=False)
    # A posterior's interval, its probability, and the way to any other.
    _low: Any = dataclasses.field(default=None, repr=False)
    _high: Any = dataclasses.field(default=None, repr=False)
    _share: float | None = dataclasses.field(default=None, repr=False)
    _rerun: Rerun | None = dataclasses.field(default=None, repr=False)
    _SAMPLE_FIELDS: ClassVar = SAMPLE_FIELDS

    @property
    def baseline(self) -> Signal:
        """Drift and hum, shaped like `signal`, which holds the mean. It is zero if there is none.

        The residuals are `x - fit.signal - fit.baseline`.
        """
        return self.signal - self.signal if self._baseline is None else self._baseline

    def interval(self, probability: float | None = None) -> tuple[Signal, Signal]:
        """From `posterior`: the ends of a central credible interval at each sample.

        Parameters
        ----------
        probability : float, optional
            By default the one given to `posterior`, 0.9. For any other, that call is repeated on
            the input, of which no copy is kept.
        """
        if self._share is None:
            raise TypeError("only a fit from pwcgpu.posterior has intervals")
        if probability is None or single("probability", probability, FRACTION) == self._share:
            return self._low, self._high
        if self._rerun is None:
            raise ValueError(
                f"this copy of a fit has only the interval of probability {self._share}; call "
                f"posterior(..., probability={probability})"
            )
        return self._rerun(probability).interval()

    def jumps(self, *, tol: float | None = None) -> Any:
        """The index of each new segment's first sample: an array, or for a batch a list of them.

        Parameters
        ----------
        tol : float, optional
            Differences up to `tol`, in the signal's units, are not jumps. By default it is 0 for
            solvers whose output is flat, and for descent 1% of the row's spread, as for `tol` in
            `minimize`. For `posterior` the default is the jumps that are more likely than not.
        """
        starts = self._starts(self._rows(self.signal), tol)
        return self._nest([np.flatnonzero(row)[1:] for row in starts])

    def segments(self, *, tol: float | None = None) -> Segments:
        """A table of row, start, stop, level, step and standard_error. `tol` is as for `jumps`.

        The errors come from the input, of which no copy is kept: call this before overwriting it.
        """
        m, x = self._rows(self.signal), self._rows(self._data)
        x = x if self._baseline is None else x - self._rows(self._baseline)
        weights = np.isfinite(x) * (1.0 if self._weights is None else self._rows(self._weights))
        correlation = to_numpy(self.params.get("correlation", 0.0))
        correlation = np.broadcast_to(correlation, np.shape(self.energy)).ravel()
        return tabulate(m, x, weights, self._starts(m, tol), correlation)

    def dwells(self) -> Dwells:
        """A table of row, state, level, start, duration and cut_short for each visit to a state.

        A fit without `states` has one for each of its distinct levels.
        """
        states = None if self.states is None else self._rows(self.states)
        return tabulate_dwells(self._rows(self.signal), states)

    def level_sets(self, *, tol: float | None = None) -> Any:
        """A dict from each level, lowest first, to its samples' indices; for a batch, a list.

        `tol` is as for `jumps`.
        """
        return self._nest(list(map(level_sets, self._rows(self.signal), self._tolerance(tol))))

    def plain_params(self) -> dict[str, Any]:
        """`params` as Python numbers, text and lists, for `json.dumps` or to be passed back."""
        return plain(self.params)

    def _rows(self, array: Array) -> np.ndarray:
        """A per-sample array as float64 of shape (rows, N), on the host."""
        array = np.moveaxis(to_numpy(array), self._axis, -1)
        return array.reshape(-1, array.shape[-1]).astype(np.float64, copy=False)

    def _starts(self, m: np.ndarray, tol: float | None) -> np.ndarray:
        if tol is None and self.jump_probability is not None:
            return likely_starts(self._rows(self.jump_probability))
        return segment_starts(m, self._tolerance(tol))

    def _tolerance(self, tol: float | None) -> np.ndarray:
        shape = np.shape(self.energy)
        if tol is not None:
            check("tol", tol, NON_NEGATIVE)
            return np.broadcast_to(to_numpy(tol), shape).ravel()
        if self._ripple == 0:
            return np.zeros(math.prod(shape))
        x = self._rows(self._data)
        packing = plan_packing(valid := np.isfinite(x))
        rows = Rows(take(np.where(valid, x, 0.0), packing.source), packing.n)
        return self._ripple * rows.spread()

    def _nest(self, items: list[Any]) -> Any:
        """One item per row, in lists nested as the batch's axes are."""
        nested = np.empty(len(items), object)
        for i, item in enumerate(items):
            nested[i] = item
        return nested.reshape(np.shape(self.energy)).tolist()


@public()
class Results(list[Result], _Plots):
    """A list with a `Result` for each signal of a list whose lengths differ.

    It also has the attributes and methods of `Result`, which give one entry per signal.
    """

    def __getitem__(self, index: Any) -> Any:
        item = super().__getitem__(index)
        return Results(item) if isinstance(index, slice) else item

    def _with_tolerances(self, tol: Any) -> Iterator[tuple[Result, Any]]:
        if np.ndim(tol) > 0 and np.shape(tol) != (len(self),):
            raise ValueError(f"tol must be a number or one per signal, {len(self)}; got {tol!r}")
        return zip(self, tol if np.ndim(tol) else [tol] * len(self), strict=True)

    @property
    def signal(self) -> list[Array]:
        return [fit.signal for fit in self]

    @property
    def baseline(self) -> list[Array]:
        return [fit.baseline for fit in self]

    @property
    def states(self) -> list[Array | None]:
        return [fit.states for fit in self]

    @property
    def jump_probability(self) -> list[Array | None]:
        return [fit.jump_probability for fit in self]

    def interval(self, probability: float | None = None) -> tuple[list[Array], list[Array]]:
        own = [fit.interval(probability) for fit in self]
        return [low for low, _ in own], [high for _, high in own]

    @property
    def energy(self) -> np.ndarray:
        return np.stack([to_numpy(fit.energy) for fit in self])

    @property
    def iterations(self) -> np.ndarray:
        return np.stack([to_numpy(fit.iterations) for fit in self])

    @property
    def converged(self) -> np.ndarray:
        return np.stack([to_numpy(fit.converged) for fit in self])

    @property
    def params(self) -> dict[str, Any]:
        """Each parameter: text once, since all signals share it, and numbers one per signal."""
        return {
            name: first
            if isinstance(first, str | tuple | None)
            else np.stack([to_numpy(fit.params[name]) for fit in self])
            for name, first in self[0].params.items()
        }

    def plain_params(self) -> dict[str, Any]:
        return plain(self.params)

    def jumps(self, *, tol: float | None = None) -> list[np.ndarray]:
        return [fit.jumps(tol=own) for fit, own in self._with_tolerances(tol)]

    def level_sets(self, *, tol: float | None = None) -> list[dict[float, np.ndarray]]:
        return [fit.level_sets(tol=own) for fit, own in self._with_tolerances(tol)]

    def dwells(self) -> Dwells:
        return join_dwells([fit.dwells() for fit in self])

    def segments(self, *, tol: float | None = None) -> Segments:
        tables = [fit.segments(tol=own) for fit, own in self._with_tolerances(tol)]
        joined: np.ndarray = np.concatenate(tables)
        joined["row"] = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
        return as_table([joined[name] for name in joined.dtype.names or ()])


@functools.cache
def register_with_jax() -> None:
    """Called when JAX arrays first appear, since `import pwcgpu` must not load JAX."""
    arrays = (*SAMPLE_FIELDS, "energy", "iterations", "converged", "path", "_data")

    def split(fit: Result) -> tuple[Any, Any]:
        fixed = {k: v for k, v in fit.params.items() if isinstance(v, str | tuple | int)}
        numbers = {k: v for k, v in fit.params.items() if k not in fixed}
        children = [*(getattr(fit, name) for name in arrays), numbers]
        return children, (tuple(fixed.items()), fit._axis, fit._ripple, fit._share)

    def join(static: Any, children: Any) -> Result:
        fixed, axis, ripple, share = static
        params = {**children[-1], **dict(fixed)} if isinstance(children[-1], dict) else children[-1]
        return Result(
            **dict(zip(arrays, children, strict=False)),
            params=params,
            _axis=axis,
            _ripple=ripple,
            _share=share,
        )

    register_pytree(Result, split, join)
    register_pytree(Results, lambda fits: (list(fits), None), lambda _, fits: Results(fits))
