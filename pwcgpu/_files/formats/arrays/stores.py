"""One way into .npy files, HDF5 files and Zarr stores."""

import base64
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...options import require


@contextmanager
def open_arrays(path: Path, kind: str, only: str | None = None) -> Iterator[dict[str, Any]]:
    """Yield a file's arrays by their path in it, unread. With `only`, others may be left out."""
    try:
        if kind == "npy":
            yield {"": _open_npy(path)}
        elif kind == "hdf5":
            with require("h5py", "HDF5 files").File(path, "r") as file:
                yield {only: file[only]} if only else _datasets(file)
        else:
            yield _open_zarr(path, only)
    except (RuntimeError, EOFError, KeyError, TypeError) as error:
        # The libraries report damaged chunks and metadata with these.
        raise ValueError(f"not a readable {kind} file ({error})") from error


def _open_npy(path: Path) -> np.ndarray:
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except ValueError as error:
        if "Python objects" in str(error):
            raise ValueError(
                "this .npy file holds pickled objects, which are never loaded; save an array of "
                "numbers, padding unequal lengths with NaN"
            ) from None
        raise ValueError(f"not a readable .npy file; it may be cut short ({error})") from error


def _datasets(file: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    file.visititems(
        lambda name, item: found.update({name: item}) if hasattr(item, "dtype") else None
    )
    return found


def _open_zarr(path: Path, only: str | None) -> dict[str, Any]:
    zarr = require("zarr", "Zarr stores")
    if not is_zarr(path):
        raise ValueError("this is a folder, but not a Zarr store; name the files in it")
    root = zarr.open(store=zarr.storage.LocalStore(path, read_only=True), mode="r")
    if isinstance(root, zarr.Array):
        arrays = {"": root}
    else:
        members = [(only, root[only])] if only else sorted(root.members(max_depth=None))
        arrays = {name: item for name, item in members if isinstance(item, zarr.Array)}
    for array in arrays.values():
        metadata = array.metadata.to_dict()
        codecs = [metadata.get(key) for key in ("filters", "compressor", "codecs")]
        if "pickle" in str(codecs).lower():
            raise ValueError("this Zarr store uses the pickle codec, which is never loaded")
    return arrays


def is_zarr(path: Path) -> bool:
    """Tell whether a folder is a Zarr array or group."""
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def dimension_names(array: Any) -> list[str]:
    """Return the names that Zarr, xarray or HDF5 dimension scales give to an array's axes."""
    if hasattr(array, "dims"):
        return [dim.label or (dim[0].name.rpartition("/")[2] if dim else "") for dim in array.dims]
    found = getattr(getattr(array, "metadata", None), "dimension_names", None)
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
