"""Zarr stores, of version 2 or 3."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...options import chunk_damage_reported, require
from ..contract import Batch, Store, store_in
from .companions import companions

_CHUNK_SAMPLES = 2**18


@contextmanager
def open_arrays(path: Path, only: str | None) -> Iterator[dict[str, Any]]:
    """List the arrays of all groups."""
    with chunk_damage_reported("Zarr"):
        yield _members(path, only)


def _members(path: Path, only: str | None) -> dict[str, Any]:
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


@contextmanager
def open_signals(path: Path, batch: Batch) -> Iterator[Store]:
    """Write `signals` and its companions, as a group that xarray opens."""
    group = require("zarr", "Zarr stores").open_group(path, mode="w")
    for each in companions(batch):
        each.copy_to(
            group.create_array(
                each.name,
                shape=each.values.shape,
                dtype=str if each.is_text else each.values.dtype,
                dimension_names=each.dimensions,
                attributes=each.attributes,
            )
        )
    total, samples = batch.shape
    chunks = (max(min(total, _CHUNK_SAMPLES // samples), 1), min(samples, _CHUNK_SAMPLES))
    yield store_in(
        group.create_array(
            "signals",
            shape=batch.shape,
            dtype=batch.dtype,
            chunks=chunks,
            dimension_names=["signal", "time"],
        )
    )
