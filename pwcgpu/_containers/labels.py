"""pandas and xarray objects: labels come off for the fit, and go back on its answer."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._inputs.origin import rows_named
from .._inputs.signals import sample_axis
from .._results.result import Result
from .arguments import PER_EDGE, PER_SAMPLE, Options, map_arrays
from .job import PATH, SAMPLES, rebuild, split


def _is(value: Any, module: str, *classes: str) -> bool:
    library = sys.modules.get(module)
    return any(isinstance(value, getattr(library, name, ())) for name in classes)


def _is_pandas(value: Any) -> bool:
    return _is(value, "pandas", "Series", "DataFrame")


def is_labelled(value: Any) -> bool:
    return _is_pandas(value) or _is(value, "xarray", "DataArray", "Dataset")


def unlabelled(name: str, value: Any) -> Any:
    """The array inside a labelled object; anything else as it is."""
    if _is(value, "xarray", "Dataset"):
        raise TypeError(
            f"{name} must be one variable of a Dataset, such as ds['name']; "
            "ds.to_dataarray() stacks them all"
        )
    if _is(value, "xarray", "DataArray"):
        return value.data
    if not _is_pandas(value):
        return value
    columns = value.dtypes.items() if value.ndim == 2 else [(value.name, value.dtype)]
    dtypes = set()
    for label, dtype in columns:
        if dtype.kind not in "biuf":
            raise TypeError(
                f"{name} must hold real numbers, but column {label!r} is {dtype}; "
                "drop it, or move it to the index with set_index"
            )
        dtypes.add(getattr(dtype, "numpy_dtype", dtype))
    return value.to_numpy(np.float32 if dtypes == {np.dtype("f4")} else float, na_value=np.nan)


def run_labelled(run: Callable[[Any, Options], Any], x: Any, options: Options) -> Any:
    values = unlabelled("x", x)
    labels: Any = (_Pandas if _is_pandas(x) else _Xarray)(x, options.get("axis"))
    if isinstance(channels := options.get("channel_axis"), str):
        names = ("index", "columns")[: x.ndim] if _is_pandas(x) else x.dims
        if channels not in names:
            raise ValueError(f"channel_axis must be one of {names}; got {channels!r}")
        options = options | {"channel_axis": names.index(channels)}

    def align(name: str, value: Any) -> Any:
        return unlabelled(name, labels.align(name, value) if is_labelled(value) else value)

    with rows_named(labels.row_name):
        answer = run(values, map_arrays(options, align) | {"axis": labels.axis})
    fields = split(answer) if isinstance(answer, Result) or hasattr(answer, "shape") else {}
    for key, value in fields.items():
        if key[0] == SAMPLES and key[1] != "_weights":
            fields[key] = labels.on_samples(value)
        elif key[0] not in (SAMPLES, PATH) and value.ndim == x.ndim - 1:
            fields[key] = labels.on_rows(key[1] or None, value)
    return rebuild(answer, fields, getattr(answer, "_data", None)) if fields else answer


def _order(name: str, own: Any, wanted: Any) -> Any:
    """Where each of the `wanted` labels is among an argument's `own`."""
    if own.equals(wanted):
        return slice(None)
    if not own.is_unique:
        raise ValueError(f"{name} repeats labels, so it cannot be matched to x; pass a plain array")
    order = own.get_indexer(wanted)
    if (order < 0).any():
        raise ValueError(
            f"{name} has no value for the label {wanted[order < 0].tolist()[0]!r} of x; "
            "pass a plain array to match by position"
        )
    return order


class _Pandas:
    def __init__(self, x: Any, axis: Any) -> None:
        axis = 0 if axis in (None, "index") else 1 if axis == "columns" else axis
        self.x, self.axis = x, sample_axis(axis, x.ndim) + x.ndim
        self.pandas = sys.modules["pandas"]

    def align(self, name: str, value: Any) -> Any:
        if not _is_pandas(value):
            raise TypeError(f"x is from pandas and {name} from xarray; convert one of them")
        axes = list(self.x.axes)
        if name == PER_EDGE and value.ndim <= len(axes):  # edges have no labels, so go by position
            axes[self.axis] = value.axes[self.axis if value.ndim == len(axes) else 0]
        if value.ndim < len(axes):
            axes = [axes[self.axis if name in PER_SAMPLE else 1 - self.axis]]
        if value.ndim > len(axes):
            return value
        orders = [_order(name, *pair) for pair in zip(value.axes, axes, strict=True)]
        return value.iloc[orders[0] if value.ndim == 1 else tuple(orders)]

    def on_samples(self, values: Any) -> Any:
        x = self.x
        if x.ndim == 1:
            labelled = self.pandas.Series(values, x.index, name=x.name, copy=False)
        else:
            labelled = self.pandas.DataFrame(values, x.index, x.columns, copy=False)
        labelled.attrs = x.attrs
        return labelled

    def on_rows(self, name: str | None, values: Any) -> Any:
        if self.x.ndim == 1:
            return values
        return self.pandas.Series(values, self.x.axes[1 - self.axis], name=name)

    def row_name(self, row: int) -> str:
        if self.x.ndim == 1:
            return str(row)
        return f"{row} ({self.x.axes[1 - self.axis][row : row + 1].tolist()[0]!r})"


class _Xarray:
    def __init__(self, x: Any, axis: Any) -> None:
        if axis is None:
            axis = next((dim for dim in x.dims if str(dim).lower() == "time"), -1)
        if isinstance(axis, str):
            if axis not in x.dims:
                raise ValueError(f"axis must be one of the dimensions {x.dims}; got {axis!r}")
            axis = x.dims.index(axis)
        self.x, self.axis = x, sample_axis(axis, x.ndim) + x.ndim
        self.dimension = x.dims[self.axis]
        self.row_dims = tuple(dim for dim in x.dims if dim != self.dimension)

    def align(self, name: str, value: Any) -> Any:
        if not _is(value, "xarray", "DataArray"):
            raise TypeError(f"x is a DataArray, so {name} must be one too, or a plain array")
        dims = self.x.dims if name in PER_SAMPLE else self.row_dims
        if not set(value.dims) <= set(dims):
            raise ValueError(f"{name} may have the dimensions {dims}; got {value.dims}")
        indexed = [dim for dim in value.dims if dim in value.indexes and dim in self.x.indexes]
        sizes = dict(self.x.sizes)
        if name == PER_EDGE:  # edges have no labels, so go by position
            indexed = [dim for dim in indexed if dim != self.dimension]
            sizes[self.dimension] = value.sizes.get(self.dimension, sizes[self.dimension] - 1)
        value = value.isel({d: _order(name, value.indexes[d], self.x.indexes[d]) for d in indexed})
        if not value.dims or (name in ("weights", PER_EDGE) and value.dims == (self.dimension,)):
            return value
        return value.variable.set_dims({dim: sizes[dim] for dim in dims}).data

    def on_samples(self, values: Any) -> Any:
        labelled = self.x.copy(deep=False, data=values)
        labelled.encoding = {}  # it may pack values into integers, which would round the fit
        return labelled

    def on_rows(self, name: str | None, values: Any) -> Any:
        coords = {key: c for key, c in self.x.coords.items() if self.dimension not in c.dims}
        return sys.modules["xarray"].DataArray(values, coords, self.row_dims, name)

    def row_name(self, row: int) -> str:
        shape = [self.x.sizes[dim] for dim in self.row_dims]
        at = np.unravel_index(row, shape) if shape else ()
        place = ", ".join(f"{dim}={i}" for dim, i in zip(self.row_dims, at, strict=True))
        return f"({place})" if place else str(row)
