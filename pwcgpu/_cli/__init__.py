"""The command line. What it imports at the top loads no NumPy, so that help appears at once."""

from .commands import main

__all__ = ["main"]
