"""Which files are read, and what their outputs are called."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import click

from ..._files import check_outputs, output_format
from ..._files.formats.arrays.zarr import is_zarr
from ..._files.formats.catalogue import INPUT_SUFFIXES, output_suffixes
from ..._files.options import listing
from ..._files.source import STANDARD_STREAM, without_gz
from ..products import PRODUCTS

_PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff")
_ENDINGS = tuple(each.ending for each in PRODUCTS.values() if each.ending)


class Target(NamedTuple):
    source: Path
    outputs: dict[str, Path]  # by their names in PRODUCTS


def name_of(source: Path) -> str:
    """What an input's outputs, and its sample if it names none, are called."""
    return "stdin" if source == STANDARD_STREAM else without_gz(Path(os.path.abspath(source))).stem


def find_inputs(names: Sequence[str]) -> list[Path]:
    """The files named, and those directly in the folders named that are not earlier outputs."""
    found = []
    for path in map(_path, names):
        if path == STANDARD_STREAM or not path.is_dir() or is_zarr(path):
            found.append(path)
            continue
        visible = [item for item in sorted(path.iterdir()) if not item.name.startswith((".", "~$"))]
        inside = [item for item in visible if _is_data(item)]
        if not inside:
            raise ValueError(f"the folder {path} has no file ending in {' '.join(INPUT_SUFFIXES)}")
        if others := [item.name for item in visible if not _is_data(item)]:
            click.echo(f"{path}: left out {listing(others, 5)}; name a file to read it", err=True)
        found += inside
    return list(dict.fromkeys(found))


def _path(name: str) -> Path:
    """pathlib spells ./- as -, but only the latter is a standard stream."""
    return Path(name).absolute() if name != "-" and Path(name) == STANDARD_STREAM else Path(name)


def _is_data(path: Path) -> bool:
    plain = without_gz(path)
    if plain.suffix.lower() not in INPUT_SUFFIXES or plain.stem.endswith(_ENDINGS[:2]):
        return False
    # A recording may well be called run_baseline, so such a name must have an input beside it.
    stems = [plain.stem.removesuffix(ending) for ending in _ENDINGS if plain.stem.endswith(ending)]
    return not any(path.with_name(f"{stem}_denoised{plain.suffix}").exists() for stem in stems)


def plan_targets(
    sources: list[Path], given: Mapping[str, str], method: str, other_inputs: list[str]
) -> list[Target]:
    """Name every output and refuse any clash, before anything is read or written."""
    patterns = dict(given) or {"output": "-" if sources == [STANDARD_STREAM] else os.curdir}
    for name, pattern in patterns.items():
        if method not in (methods := PRODUCTS[name].methods or (method,)):
            raise click.UsageError(f"--{name} needs --method {' or '.join(methods)}")
        if len(sources) > 1 and not (_is_folder(pattern) or "{name}" in pattern):
            raise click.UsageError(
                f"{len(sources):,} files cannot share --{name} {pattern}. Give a folder, such as "
                f"results/, or a pattern, such as {{name}}_fit{Path(pattern).suffix or '.csv'}"
            )
    if list(patterns.values()).count("-") > 1:
        raise click.UsageError("only one output can go to standard output")
    targets = [
        Target(source, {name: _resolve(each, source, name) for name, each in patterns.items()})
        for source in sources
    ]
    written = [path for target in targets for path in target.outputs.values()]
    origins = [target.source for target in targets for _ in target.outputs]
    check_outputs(written, [*sources, *other_inputs], origins)
    return targets


def _is_folder(pattern: str) -> bool:
    path = Path(pattern)
    if path.suffix.lower() == ".zarr" or pattern == "-":
        return False
    return pattern.endswith(("/", os.sep)) or path.is_dir()


def _resolve(pattern: str, source: Path, product: str) -> Path:
    kind, ending = PRODUCTS[product][:2]
    path = _path(pattern.replace("{name}", name_of(source)))
    if _is_folder(pattern):
        suffix = without_gz(source).suffix.lower()
        if suffix not in output_suffixes("signals"):
            suffix = ".zarr" if source.is_dir() else ".csv"
        path /= (
            name_of(source) + ending + {"signals": suffix, "table": ".csv", "plot": ".png"}[kind]
        )
    if kind == "plot" and path.suffix.lower() not in _PLOT_SUFFIXES:
        raise ValueError(f"{path}: a plot's name must end in {', '.join(_PLOT_SUFFIXES)}")
    if kind == "signals":
        output_format(path)
    elif product == "segments":
        output_format(path, "table", "regions")
    elif kind == "table":
        output_format(path, "table")
    return path
