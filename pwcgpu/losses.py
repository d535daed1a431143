"""Losses: the cost of a difference between two values. A parameter may be one per row."""

from ._functional.custom import Custom
from ._functional.losses import Absolute, Count, Hard, Huber, Power, Quantile, Soft, Square

__all__ = ["Absolute", "Count", "Custom", "Hard", "Huber", "Power", "Quantile", "Soft", "Square"]
