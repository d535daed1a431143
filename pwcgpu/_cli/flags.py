"""The flags that stand for the arguments of the methods and of `read`."""

from collections.abc import Callable
from typing import Any

import click

from .._models.options import OPTIONS, Option
from .catalogue import METHODS, SOLVERS

Flags = dict[str, dict[str, Any]]


def _parse_list(text: str, kind: type, wanted: str) -> tuple[Any, ...]:
    try:
        return tuple(map(kind, text.split(",")))
    except ValueError:  # older versions of click would drop a ValueError's message
        raise click.BadParameter(f"{text!r} is {wanted}") from None


def whole_numbers(text: str) -> tuple[int, ...]:
    return _parse_list(text, int, "not a list of whole numbers such as 4,8,16")


def numbers(text: str) -> tuple[float, ...]:
    return _parse_list(text, float, "not a list of numbers such as 0.1,0.25")


def count_or_values(text: str) -> int | tuple[float, ...]:
    if text.isdecimal():
        return int(text)
    return _parse_list(text, float, "neither a count nor a list such as 0,0.5,1")


def matrix(text: str) -> tuple[tuple[float, ...], ...]:
    return tuple(map(numbers, text.split("/")))


def _number(help: str, kind: type = float) -> dict[str, Any]:
    return {"type": kind, "metavar": "X" if kind is float else "N", "help": help}


def _text(metavar: str, help: str, **options: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": help, **options}


def _switch(help: str) -> dict[str, Any]:
    """A part of a model that the user can force on or off. If it is left out, it is chosen."""
    return _text("0|1", help, type=click.IntRange(0, 1))


def _setting(option: Option) -> dict[str, Any]:
    return _switch(option.help) if option.kind is bool else _number(option.help, option.kind)


PARAMETERS: Flags = {
    # Those of auto, of which other methods share some.
    **{name.replace("_", "-"): _setting(option) for name, option in OPTIONS.items()},
    # Those of many methods.
    "weights": _text("FILE", "A weight per sample: a file, or the name of a column of the input."),
    "edge-weights": _text("FILE", "A factor on --gamma for each pair of neighbours."),
    "direction": {"type": click.Choice(["up", "down"]), "help": "Allow steps only this way."},
    # hmm and posterior
    "k": _number("The number of levels.", int),
    "levels": _text(
        "N|X,X,...", "The levels of hmm or of a grid; or how many a grid has.", type=count_or_values
    ),
    "standard-deviations": _text("X,X,...", "The noise at each of --levels.", type=numbers),
    "transition-matrix": _text("X,X/X,X", "The transition probabilities, by row.", type=matrix),
    "equal-noise": _switch("Give all states the same noise."),
    "even-spacing": _switch("Space the levels evenly."),
    "autoregression": _text("0|X,X,X,X", "The noise's coefficients by lag.", type=count_or_values),
    "response": _text("X,X,X,X", "With those, how late a jump shows.", type=numbers),
    "rounding": _number("The step to which the samples were rounded; 0 for none."),
    "railed": _switch("An extreme value that repeats is a rail."),
    "dropouts": _switch("One that lies far from all others marks lost samples."),
    "counts": _switch("The samples are Poisson counts."),
    "outlier-share": _number("The share of the samples that are outliers; 0 for none."),
    "outlier-width": _number("The standard deviation of their further noise."),
    "shared": {"is_flag": True, "default": None, "help": "Fit one model to all signals."},
    "spread": _text("0|X,X,X", "How much signals differ from that model.", type=count_or_values),
    "rate": _number("The prior probability of a jump between two samples."),
    "probability": _number("The probability of the credible interval; by default 0.9."),
    # The other methods.
    "n-jumps": _number("The number of jumps.", int),
    "quantile": _number("The quantile of the noise that the levels follow."),
    "beta": _number("The precision of a soft kernel. A smaller one merges more levels."),
    "radius": _number("Values this close to each other are averaged."),
    "half-width": _number("The samples on each side of a window's centre.", int),
    "median-half-width": _number("The half-width of the median within that window.", int),
    "trim": _number("The fraction of a window that is dropped at each extreme."),
    "time": _number("How long a diffusion runs."),
    "threshold": _number("Smaller wavelet coefficients are dropped."),
    "windows": _text("N,N,...", "The lengths of the predictors.", type=whole_numbers),
    "power": _number("How strongly the best predictor is preferred."),
    "boundary": {"type": click.Choice(["free", "zero"]), "help": "What lies beyond the ends."},
    # Solvers.
    "solver": _text("NAME", f"One of {', '.join(SOLVERS)}.", type=click.Choice(SOLVERS)),
    "step": _number("The step size of euler, midpoint or runge-kutta."),
    "strategy": _text("NAME", "For greedy: placement, removal or alternating."),
    "max-iter": _number("The most steps that an iterative solver may take.", int),
    "tol": _number("The tolerance of an iterative solver; 0 runs all --max-iter steps."),
}

INPUT_FILES = [
    name.replace("-", "_") for name, flag in PARAMETERS.items() if flag.get("metavar") == "FILE"
]
"""The parameters whose values are read from files, which no output may replace."""

READING: Flags = {
    "column": _text("NAME|INDEX", "A signal to read, counted from 0; repeatable.", multiple=True),
    "layout": {
        "type": click.Choice(["columns", "rows", "long"]),
        "help": "A signal per column, per row, or per id.",
    },
    "id-column": _text("NAME|INDEX", "The column of ids, or none; repeatable.", multiple=True),
    "time-column": _text("NAME|INDEX", "The column of time or depth, or none."),
    "meta-columns": _number("Columns before the samples, if signals run along rows.", int),
    "delimiter": _text("CHAR", "One character, tab, or space for runs of blanks."),
    "decimal": {"type": click.Choice([".", ","]), "help": "The decimal mark."},
    "encoding": _text("NAME", "The encoding of a text file."),
    "header/--no-header": {"default": None, "help": "Whether the first row holds names."},
    "skip-rows": _number("Lines to ignore at the top.", int),
    "skip-footer": _number("Rows to ignore at the end.", int),
    "sheet": _text("NAME|INDEX", "The sheet of a workbook."),
    "dataset": _text("NAME", "The array, group or pattern to read in a file of several arrays."),
    "null": _text("TEXT", "A further value that means a gap; repeatable.", multiple=True),
}

method_flag = click.option(
    "-m",
    "--method",
    type=click.Choice(list(METHODS)),
    default="auto",
    metavar="NAME",
    help="The method. The default, auto, chooses everything from each signal.",
)
backend_flag = click.option(
    "--backend",
    type=click.Choice(["numpy", "jax", "cupy"]),
    default="numpy",
    help="Where the work is done; by default numpy.",
)


def with_flags(flags: Flags) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for name, options in reversed(flags.items()):
            command = click.option(f"--{name}", **options)(command)
        return command

    return decorate


def given(flags: Flags, values: dict[str, Any]) -> dict[str, Any]:
    """Return the `flags` that the user set, under their Python names."""
    names = (flag.partition("/")[0].replace("-", "_") for flag in flags)
    return {name: values[name] for name in names if values[name] not in (None, ())}
