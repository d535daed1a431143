"""Losses: the cost of a difference between two values. A parameter may be one per row."""

from ._functional.custom import Custom
from ._functional.losses import (
    Absolute,
    Count,
    Hard,
    Huber,
    Power,
    Quantile,
    Soft,
    Square,
    StudentT,
)
from ._functional.pointwise import Poisson

__all__ = [
    "Absolute",
    "Count",
    "Custom",
    "Hard",
    "Huber",
    "Poisson",
    "Power",
    "Quantile",
    "Soft",
    "Square",
    "StudentT",
]
