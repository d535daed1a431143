"""The reader's options, and the wording of messages that name them."""

import importlib
from dataclasses import dataclass
from types import ModuleType

Column = str | int


@dataclass(frozen=True)
class Options:
    """The arguments of `read`, checked. `None` means detect."""

    column: tuple[Column, ...]
    layout: str | None
    id_column: tuple[Column, ...]
    time_column: Column | None
    meta_columns: int | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    header: bool | None
    skip_rows: int
    skip_footer: int
    sheet: Column | None
    dataset: str | None
    null: tuple[str, ...]
    lazy: bool

    def __post_init__(self) -> None:
        allowed = {
            "layout": ("columns", "rows", "long"),
            "decimal": (".", ","),
            "header": (True, False),
        }
        for name, choices in allowed.items():
            value = getattr(self, name)
            if value is not None and not any(
                value == c and type(value) is type(c) for c in choices
            ):
                raise ValueError(f"{both(name)} must be one of {choices}, not {value!r}")
        for name in ("skip_rows", "skip_footer", "meta_columns"):
            value = getattr(self, name)
            if value is not None and (not isinstance(value, int) or value < 0):
                raise ValueError(f"{both(name)} must be a whole number from 0, not {value!r}")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(
                f'{both("delimiter")} must be one character, "tab" or "space", '
                f"not {self.delimiter!r}"
            )


def both(name: str) -> str:
    """Spell an option's name for Python and for the command line."""
    return f"{name} (--{name.replace('_', '-')})"


def option(name: str, value: object) -> str:
    """Spell a setting for Python and for the command line. Capitals mark a placeholder."""
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    if isinstance(value, int) or value in ("NAME", "N", "TEXT", "CHAR"):
        return f"{name}={value} (--{flag} {value})"
    plain = all(char.isalnum() or char in ".,_-/" for char in str(value))
    return f'{name}="{value}" (--{flag} {value if plain else repr(value)})'


def listing(items: list[str], limit: int = 12) -> str:
    """Quote the first few of `items`."""
    more = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(repr(item[:60]) for item in items[:limit]) + more


def count(n: int, noun: str) -> str:
    """Spell `n` things."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


class MissingLibraryError(ImportError, ValueError):
    """A format's library is absent. It is a ValueError too, as all users' mistakes are."""


def require(module: str, purpose: str) -> ModuleType:
    """Import a library of the `io` extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingLibraryError(f'{purpose} need {module}: pip install "pwcgpu[io]"') from error
