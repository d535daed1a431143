"""Outputs that appear whole or not at all, and never in place of an input."""

import errno
import os
import secrets
import shutil
import signal
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from .formats.arrays.stores import is_zarr

PathLike = str | os.PathLike[str]


def check_outputs(
    outputs: Sequence[PathLike], inputs: Iterable[PathLike], origins: Sequence[PathLike] = ()
) -> None:
    """Raise ValueError if an output is an input, is in or around one, or is another output.

    `origins` has the input that each output is made from, for the message.
    """
    sources: dict[object, PathLike] = {}
    around: dict[object, PathLike] = {}
    for source in inputs:
        real = Path(os.path.realpath(source))
        sources[_identity(real)] = source
        for parent in real.parents:
            around.setdefault(_identity(parent), source)
    protected = around | sources
    seen: dict[object, int] = {}
    for i, output in enumerate(outputs):
        real = Path(os.path.realpath(output))
        identity = _identity(real)
        stores = [_identity(parent) for parent in real.parents if is_zarr(parent)]
        for key, known in [(identity, protected), *((store, sources) for store in stores)]:
            if key in known:
                raise ValueError(
                    f"the output {output} would overwrite the input {known[key]}; "
                    "choose another name"
                )
        first = seen.setdefault(identity, i)
        if origins and origins[first] != origins[i]:
            raise ValueError(
                f"the outputs of {origins[first]} and {origins[i]} would be the same file, "
                f"{output}; rename one, or denoise them into different folders"
            )
        if first != i:
            raise ValueError(f"the outputs {outputs[first]} and {output} are the same file")


def _identity(path: Path) -> object:
    """Identify a file through hard links and through names that differ only in case."""
    try:
        status = path.stat()
    except OSError:
        return os.path.normcase(path)
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.normcase(path)


@contextmanager
def atomic_output(path: PathLike, *, directory: bool = False) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which becomes `path` if the block succeeds.

    An error, Ctrl-C, SIGTERM or SIGHUP removes it and leaves any earlier `path` as it was.
    """
    target = Path(os.path.realpath(path))
    _check_target(target, directory)
    temporary = _beside(target, Path(path).suffix)
    with _exit_on_termination():
        try:
            try:
                # Unlike tempfile's, these get the permissions that the umask allows.
                temporary.mkdir() if directory else temporary.touch(exist_ok=False)
            except OSError as error:
                raise OSError(error.errno, error.strerror, os.fspath(path)) from None
            yield temporary
            _publish(temporary, target)
        finally:
            _remove(temporary)


def _beside(target: Path, suffix: str) -> Path:
    return target.with_name(f".{target.stem[:40]}.{secrets.token_hex(6)}.part{suffix}")


def _check_target(target: Path, directory: bool) -> None:
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "No such folder", os.fspath(target.parent))
    if not target.exists():
        return
    if not directory and not target.is_file():
        raise ValueError(f"{target} is a folder or a device; name a file for the output")
    if directory and not (target.is_dir() and (is_zarr(target) or not any(target.iterdir()))):
        raise ValueError(f"{target} exists and is not a Zarr store, so it will not be replaced")
    if not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "Permission denied", os.fspath(target))


def _publish(temporary: Path, target: Path) -> None:
    if temporary.is_file():
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
    if not target.is_dir():
        temporary.replace(target)
        return
    # A folder cannot be renamed over another, so the old one steps aside until the new one is in.
    old = _beside(target, ".old")
    try:
        target.rename(old)
        temporary.rename(target)
    finally:
        if target.exists():
            _remove(old)
        else:
            old.rename(target)


def _remove(path: Path) -> None:
    if not path.is_dir():
        path.unlink(missing_ok=True)
        return
    # Zarr's threads may still be finishing a chunk when an interrupt arrives.
    for _ in range(5):
        shutil.rmtree(path, ignore_errors=True)
        if not path.exists():
            return


@contextmanager
def _exit_on_termination() -> Iterator[None]:
    """Turn signals that would kill the process at once into SystemExit, so that cleanup runs."""

    def leave(number: int, frame: object) -> None:
        raise SystemExit(128 + number)

    numbers = []
    if threading.current_thread() is threading.main_thread():
        known = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
        numbers = [number for number in known if signal.getsignal(number) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, leave)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
