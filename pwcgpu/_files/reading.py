"""`read`: from a path to a Recording."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from .array_signals import read_array
from .formats.identify import ARRAY_FORMATS, input_format
from .formats.tables.delimited import read_delimited
from .formats.tables.las import read_las
from .formats.tables.xlsx import read_spreadsheet
from .options import MissingLibraryError, Options
from .recording import Recording
from .tables.orientation import read_rows, runs_along_rows
from .tables.signal_columns import read_columns
from .text.delimiter import DELIMITER_NAMES

_TABLE_READERS = {"text": read_delimited, "xlsx": read_spreadsheet, "las": read_las}


def read(
    path: str | os.PathLike[str],
    *,
    column: str | int | Iterable[str | int] | None = None,
    layout: Literal["columns", "rows", "long"] | None = None,
    id_column: str | int | Iterable[str | int] | None = None,
    time_column: str | int | None = None,
    meta_columns: int | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
    skip_footer: int = 0,
    sheet: str | int | None = None,
    dataset: str | None = None,
    null: str | float | Iterable[str | float] | None = None,
    lazy: bool = False,
) -> Recording:
    """Read signals from delimited text, .xlsx, .npy, HDF5, Zarr or LAS.

    Whatever is left as None is detected, and the result's ``notes`` say what was found. An option
    that does not apply to the file's format is ignored.

    Parameters
    ----------
    path : str or path
        A local file, or the folder of a Zarr store.
    column : str, int or a sequence of them, optional
        The signals to read, by name or 0-based index; rows, if signals run along rows. By default
        every column of numbers but the time and the id.
    layout : {"columns", "rows", "long"}, optional
        A signal per column, per row, or per value of the id column.
    id_column : str, int or a sequence of them, optional
        The column that names the signals, or several that do so together; "none" for none.
    time_column : str or int, optional
        The column of time or depth; "none" for none.
    meta_columns : int, optional
        How many columns come before the samples, if signals run along rows.
    delimiter : str, optional
        One character, "tab", or "space" for runs of blanks.
    decimal : {".", ","}, optional
        The decimal mark. The other one may group thousands.
    encoding : str, optional
        The encoding of a text or LAS file.
    header : bool, optional
        Whether the first row, after `skip_rows` and comments, names the columns.
    skip_rows, skip_footer : int, default 0
        Lines to ignore at the top, and rows with any content to ignore at the end.
    sheet : str or int, optional
        The sheet of a workbook. By default the first visible one with a table of numbers.
    dataset : str, optional
        The array in an HDF5 file or Zarr group, if it has several. A group, or a pattern such as
        "*/intensity", reads every 1-D array in it as a signal.
    null : str, float or a sequence of them, optional
        Further values that mean a gap.
    lazy : bool, default False
        Leave a .npy, HDF5 or Zarr array on disk, and read rows when ``signals`` is sliced.

    Returns
    -------
    Recording
        The signals, with NaN at gaps, their names and their time axis.

    Raises
    ------
    ValueError
        If the file is malformed or ambiguous. The message names the option that settles it.
    OSError
        If the file cannot be opened.

    Examples
    --------
    >>> import pathlib, tempfile, pwcgpu
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "trace.csv")
    ...     _ = path.write_text("time;force\\n0;1,5\\n1;\\n2;2,5\\n")
    ...     recording = pwcgpu.read(path)
    >>> recording.names, recording.signals.tolist(), recording.gaps
    (('force',), [[1.5, nan, 2.5]], 1)
    """
    options = Options(
        column=_several(column),
        layout=layout,
        id_column=_several(id_column),
        time_column=time_column,
        meta_columns=meta_columns,
        delimiter=delimiter and DELIMITER_NAMES.get(delimiter, delimiter),
        decimal=decimal,
        encoding=encoding,
        header=header,
        skip_rows=skip_rows,
        skip_footer=skip_footer,
        sheet=sheet,
        dataset=dataset,
        null=tuple(str(value).strip() for value in _several(null)),
        lazy=lazy,
    )
    notes: list[str] = []
    try:
        return _read(Path(path), options, notes)
    except MissingLibraryError:
        raise
    except ValueError as error:
        # A guessed code page may be why a name was not found.
        guesses = "".join(f" ({note})" for note in notes if "--encoding" in note)
        raise ValueError(f"{os.fspath(path)}: {error}{guesses}") from error.__cause__
    except OSError as error:
        if error.filename:
            raise
        raise OSError(f"{os.fspath(path)}: {error}") from error


def _several(value: Any) -> tuple[Any, ...]:
    if value is None:
        return ()
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


def _read(path: Path, options: Options, notes: list[str]) -> Recording:
    kind = input_format(path)
    if kind in ARRAY_FORMATS:
        found = read_array(path, kind, options, notes)
        return found if isinstance(found, Recording) else read_columns(found, options, notes)
    table = _TABLE_READERS[kind](path, options, notes)
    if kind == "las":
        axis = 0 if options.time_column is None else options.time_column
        return read_columns(table, replace(options, time_column=axis), notes)
    arrange = read_rows if runs_along_rows(table, options) else read_columns
    return arrange(table, options, notes)
