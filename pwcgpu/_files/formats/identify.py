"""Which format a file is in."""

from pathlib import Path

SUFFIXES = {
    ".csv": "text",
    ".tsv": "text",
    ".txt": "text",
    ".xlsx": "xlsx",
    ".npy": "npy",
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".zarr": "zarr",
}
ARRAY_FORMATS = ("npy", "hdf5", "zarr")

_SIGNATURES = {b"\x93NUMPY": "npy", b"\x89HDF\r\n\x1a\n": "hdf5"}
_REFUSED = {
    b"\x80\x02": "a pickle, which is never loaded",
    b"\x80\x03": "a pickle, which is never loaded",
    b"\x80\x04": "a pickle, which is never loaded",
    b"\x80\x05": "a pickle, which is never loaded",
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook",
    b"\x1f\x8b": "a gzip archive",
    b"PK\x03\x04": "a zip archive, such as .npz or .ods",
    b"PAR1": "a Parquet file",
    b"MATLAB ": "a MATLAB file",
    b"%PDF": "a PDF file",
}


def input_format(path: Path) -> str:
    """Identify a file by its first bytes, and by its name where those do not tell."""
    if path.is_dir():
        return "zarr"
    if path.exists() and not path.is_file():
        raise ValueError("this is a pipe or a device; save its contents to a file")
    with path.open("rb") as file:
        start = file.read(4096)
    if not start:
        raise ValueError("the file is empty")
    suffix = path.suffix.lower()
    for signature, kind in _SIGNATURES.items():
        # HDF5 allows a block of other content first, as MATLAB 7.3 writes.
        if start.startswith(signature) or start[512:].startswith(signature):
            return kind
    if start.startswith(b"PK") and (suffix in (".xlsx", ".xlsm") or b"xl/" in start):
        return "xlsx"
    for signature, description in _REFUSED.items():
        if start.startswith(signature):
            raise ValueError(
                f"this is {description}; the formats are delimited text, .xlsx, .npy, HDF5, Zarr "
                "and LAS"
            )
    if suffix == ".las" or any(line[:8].upper() == b"~VERSION" for line in start.splitlines()):
        return "las"
    return SUFFIXES[suffix] if SUFFIXES.get(suffix) in ("npy", "hdf5") else "text"


def output_format(path: Path, allowed: tuple[str, ...] = ("text", "xlsx", *ARRAY_FORMATS)) -> str:
    """Choose the format to write from a file's name."""
    kind = SUFFIXES.get(path.suffix.lower())
    if kind is None or kind not in allowed:
        suffixes = ", ".join(suffix for suffix, kind in SUFFIXES.items() if kind in allowed)
        raise ValueError(f"{path}: the name of this output must end in one of {suffixes}")
    return kind
