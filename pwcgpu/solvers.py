"""Solvers: ways to minimise a functional. `minimize` picks one unless it is given one."""

from ._solvers.descent import AdaptiveEuler, Euler, Midpoint, RungeKutta
from ._solvers.exact import Exact
from ._solvers.proximal import Proximal

__all__ = [
    "AdaptiveEuler",
    "Euler",
    "Exact",
    "Midpoint",
    "Proximal",
    "RungeKutta",
]
