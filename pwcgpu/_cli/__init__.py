"""The command line. What it imports at the top loads no NumPy, so that help appears at once."""

import gc

from .commands import main

__all__ = ["main", "run"]


def run() -> None:
    """`main`, in a process of its own."""
    # Importing Numba makes 10⁵ lasting objects, which Python would scan over and over, and again
    # on exit.
    gc.set_threshold(50_000)
    try:
        main(prog_name="pwcgpu")
    finally:
        gc.freeze()
