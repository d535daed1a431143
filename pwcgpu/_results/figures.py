"""Results are data, and ask for their figures by name. The layer that draws says how."""

from collections.abc import Callable
from typing import Any

painters: dict[str, Callable[..., Any]] = {}


def draw(figure: str, *arguments: Any, **options: Any) -> Any:
    return painters[figure](*arguments, **options)
