"""Which files are read, and what their outputs are called."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import click

from .._files import check_outputs, output_format
from .._files.formats.arrays.stores import is_zarr
from .._files.formats.identify import SUFFIXES
from .._files.options import listing
from .._files.table_writing import TABLE_FORMATS

_DATA_SUFFIXES = (*SUFFIXES, ".las", ".dat", ".lvm", ".atf", ".asc", ".xlsm")
_PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff")
_FIT, _SEGMENTS = "_denoised", "_segments"


class Target(NamedTuple):
    source: Path
    output: Path | None
    segments: Path | None
    plot: Path | None

    @property
    def outputs(self) -> list[Path]:
        return [path for path in self[1:] if path is not None]


def find_inputs(names: Sequence[str]) -> list[Path]:
    """The files named, and those directly in the folders named that are not earlier outputs."""
    found = []
    for path in map(Path, names):
        if not path.is_dir() or is_zarr(path):
            found.append(path)
            continue
        visible = [item for item in sorted(path.iterdir()) if not item.name.startswith((".", "~$"))]
        inside = [item for item in visible if _is_data(item)]
        if not inside:
            raise ValueError(f"the folder {path} has no file ending in {' '.join(_DATA_SUFFIXES)}")
        if others := [item.name for item in visible if not _is_data(item)]:
            click.echo(f"{path}: left out {listing(others, 5)}; name a file to read it")
        found += inside
    return list(dict.fromkeys(found))


def _is_data(path: Path) -> bool:
    return path.suffix.lower() in _DATA_SUFFIXES and not path.stem.endswith((_FIT, _SEGMENTS))


def plan_targets(
    sources: list[Path],
    output: str | None,
    segments: str | None,
    plot: str | None,
    weights: str | None,
) -> list[Target]:
    """Name every output and refuse any clash, before anything is read or written."""
    if output is None and segments is None and plot is None:
        output = os.curdir
    patterns = {"--output": output, "--segments": segments, "--plot": plot}
    for flag, pattern in patterns.items():
        if len(sources) > 1 and pattern and not (_is_folder(pattern) or "{name}" in pattern):
            raise click.UsageError(
                f"{len(sources):,} files cannot share {flag} {pattern}. Give a folder, such as "
                f"results/, or a pattern, such as {{name}}_fit{Path(pattern).suffix or '.csv'}"
            )
    targets = []
    for source in sources:
        name, suffix = Path(os.path.abspath(source)).stem, source.suffix.lower()
        suffix = suffix if suffix in SUFFIXES else ".zarr" if source.is_dir() else ".csv"
        target = Target(
            source,
            _resolve(output, name, _FIT + suffix),
            _resolve(segments, name, f"{_SEGMENTS}.csv"),
            _resolve(plot, name, ".png"),
        )
        _check_formats(target)
        targets.append(target)
    written = [path for target in targets for path in target.outputs]
    origins = [target.source for target in targets for _ in target.outputs]
    check_outputs(written, [*sources, *filter(None, [weights])], origins)
    return targets


def _is_folder(pattern: str) -> bool:
    path = Path(pattern)
    if path.suffix.lower() == ".zarr":
        return False
    return pattern.endswith(("/", os.sep)) or path.is_dir()


def _resolve(pattern: str | None, name: str, ending: str) -> Path | None:
    if pattern is None:
        return None
    path = Path(pattern.replace("{name}", name))
    return path / (name + ending) if _is_folder(pattern) else path


def _check_formats(target: Target) -> None:
    if target.output:
        output_format(target.output)
    if target.segments:
        output_format(target.segments, TABLE_FORMATS)
    if target.plot and target.plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise ValueError(f"{target.plot}: a plot's name must end in {', '.join(_PLOT_SUFFIXES)}")
