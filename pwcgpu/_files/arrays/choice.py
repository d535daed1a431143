"""Which of a file's arrays hold the signals."""

import fnmatch
import posixpath
from typing import Any

from ..options import Options, both, listing, option
from .attributes import dimension_names, is_time


def several_traces(arrays: dict[str, Any], options: Options) -> list[str]:
    """Return the 1-D arrays in the group, or of the pattern, that `dataset` names."""
    if options.dataset is None or (wanted := options.dataset.strip("/")) in arrays:
        return []
    return [
        key
        for key, array in arrays.items()
        if posixpath.dirname(key) == wanted or fnmatch.fnmatchcase(key, wanted)
        if array.ndim == 1 and array.size and array.dtype.kind in "fiub"
        if not is_time(posixpath.basename(key))
    ]


def choose_array(arrays: dict[str, Any], options: Options) -> str:
    """Return the array that `dataset` names, or the only one that can hold signals."""
    if options.dataset is not None:
        if options.dataset.strip("/") in arrays:
            return options.dataset.strip("/")
        raise ValueError(
            f"no dataset {options.dataset!r}; {both('dataset')} takes {listing(list(arrays))}"
        )
    if len(arrays) == 1:
        return next(iter(arrays))
    axes = {name for array in arrays.values() if array.shape for name in dimension_names(array)}
    found = [
        key
        for key, array in arrays.items()
        if array.shape and array.dtype.kind in "fiubV"
        if (name := posixpath.basename(key)) not in axes and not is_time(name)
    ]
    if sorted(found) == ["lengths", "signals"]:
        return "signals"
    found = [key for key in found if arrays[key].size > 1] or found  # beside settings
    if len(found) == 1:
        return found[0]
    if not found:
        raise ValueError(
            "found no array of numbers; objects, such as MATLAB's tables, are not read"
        )
    raise ValueError(
        f"choose one of {listing(found)} with {option('dataset', 'NAME')}; a group or a pattern "
        "with * takes each 1-D array in it"
    )
