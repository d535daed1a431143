"""What an array's attributes and neighbours declare about it."""

import base64
import posixpath
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..recording import default_name
from ..tables.name_meanings import fold, is_clock, stem
from ..units import tidy_unit, unit_in

_RATES = {"fs", "sr", "srate", "rate", "samplerate", "samplingrate", "samplingfrequency", "sfreq"}


class Described:
    """An array that is read when it is indexed, for a format with no such object of its own."""

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: np.dtype,
        read: Callable[[Any], np.ndarray],
        attrs: dict[str, Any] | None = None,
        dimensions: Sequence[str] = (),
    ) -> None:
        self.shape, self.dtype, self._read = shape, dtype, read
        self.attrs, self.dimensions = attrs or {}, dimensions
        self.ndim, self.size = len(shape), int(np.prod(shape, dtype=float))

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._read(index)


def load(array: Any) -> np.ndarray:
    """Read a whole array, with any text as str."""
    values = np.asarray(array[...])
    if values.dtype.kind not in "OST":
        return values
    items = values.ravel().tolist()
    texts = [item.decode(errors="replace") if isinstance(item, bytes) else item for item in items]
    return np.array(texts, str).reshape(values.shape)


def is_time(name: str) -> bool:
    """Tell whether the name of an array or a dimension means an axis."""
    return is_clock(name) or stem(name) in ("t", "depth", "times", "frame", "frames")


def is_own(arrays: dict[str, Any]) -> bool:
    """Tell whether a file is laid out as pwcgpu writes it."""
    has_both = "signals" in arrays and "names" in arrays and arrays["signals"].ndim == 2
    return has_both and arrays["names"].shape == arrays["signals"].shape[:1]


def text_attribute(array: Any, *names: str) -> str:
    """Return the first of these attributes that an array has, or ""."""
    attributes = getattr(array, "attrs", {})
    found = np.ravel(next((attributes[name] for name in names if name in attributes), ""))
    return str(load(found)[0]) if found.size == 1 else ""


def unit_of(array: Any) -> str:
    """Return an array's unit, or ""."""
    return tidy_unit(text_attribute(array, "units", "unit"))


def per_signal(arrays: dict[str, Any], key: str, name: str, total: int) -> np.ndarray | None:
    """Return the array of this name beside a 2-D one, if it has an entry for each signal."""
    at = posixpath.join(posixpath.dirname(key), name)
    if at not in arrays or at == key or arrays[key].ndim != 2 or arrays[at].shape != (total,):
        return None
    is_pickled = isinstance(arrays[at], Described) and arrays[at].dtype.hasobject
    return None if is_pickled else load(arrays[at])


def names_and_units(
    arrays: dict[str, Any], key: str, total: int, dimension: str
) -> tuple[list[str], list[str]]:
    """Return those of an array's signals, which lie along `dimension`."""
    names, coordinate, units = (
        per_signal(arrays, key, each, total) for each in ("names", dimension, "units")
    )
    stored = coordinate if names is None else names
    labels = list(map(default_name, range(total)) if stored is None else map(str, stored))
    if units is not None:
        return labels, list(map(str, units))
    unit = unit_of(arrays[key])
    return labels, [unit] * total if unit or stored is None else list(map(unit_in, labels))


def sampling_rate(arrays: dict[str, Any], key: str) -> tuple[str, float] | None:
    """Return the name and value of a rate, from an attribute or a number beside the array."""
    folder = posixpath.dirname(key)
    beside = {posixpath.basename(k): a for k, a in arrays.items() if posixpath.dirname(k) == folder}
    for place in (getattr(arrays[key], "attrs", {}), beside):
        for name in place:
            if fold(name).replace("_", "").removesuffix("hz") in _RATES:
                value = place[name] if hasattr(place[name], "dtype") else np.asarray(place[name])
                if value.size == 1 and value.dtype.kind in "fiu":
                    rate = float(np.ravel(value[...])[0])
                    return (name, rate) if 0 < rate < np.inf else None
    return None


def dimension_names(array: Any) -> list[str]:
    """Return the names that Zarr, xarray or HDF5 dimension scales give to an array's axes."""
    if hasattr(array, "dims"):
        return [dim.label or (dim[0].name.rpartition("/")[2] if dim else "") for dim in array.dims]
    found = getattr(getattr(array, "metadata", None), "dimension_names", None)
    found = found or getattr(array, "dimensions", None)
    found = found or getattr(array, "attrs", {}).get("_ARRAY_DIMENSIONS")
    return [name or "" for name in found or [""] * array.ndim]


def packing(array: Any) -> tuple[list[Any], float, float]:
    """Return the nulls, scale and offset that an array declares by the CF conventions."""
    attributes = dict(getattr(array, "attrs", {}))
    fills = [attributes[key] for key in ("_FillValue", "missing_value") if key in attributes]
    # xarray keeps the null as the fill value in Zarr 2, and as a base64 double in Zarr 3.
    if "_ARRAY_DIMENSIONS" in attributes:
        fills.append(array.fill_value)
    for fill in list(fills):
        if isinstance(fill, str) and len(fill) == 12 and fill.endswith("="):
            fills.append(np.frombuffer(base64.b64decode(fill), "<f8"))
    scale = float(np.ravel(attributes.get("scale_factor", 1))[0])
    offset = float(np.ravel(attributes.get("add_offset", 0))[0])
    return [value for fill in fills for value in np.ravel(fill).tolist()], scale, offset
