"""Making figures, and writing users' text on them."""

from typing import Any

# Names come from users' files, where $, _ and \ are ordinary characters.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_LONGEST_TEXT = 90


def new_figure(width: float, height: float) -> Any:
    """A pyplot figure, so that `pyplot.show()` shows it. Without a display pyplot draws to Agg."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'plotting needs Matplotlib, from the "plot" extra: pip install "pwcgpu[plot]"'
        ) from error
    return pyplot.figure(figsize=(width, height), layout="constrained")


def one_line(name: object) -> str:
    """`name` without control characters, and short enough to leave room for the axes."""
    text = "".join(char if char.isprintable() else " " for char in str(name))
    half = _LONGEST_TEXT // 2
    return text if len(text) <= _LONGEST_TEXT else f"{text[:half]}…{text[-half:]}"
