"""Solvers: ways to minimise a functional. `minimize` picks one unless it is given one."""

from ._solvers.coordinates import CoordinateDescent
from ._solvers.descent import AdaptiveEuler, Euler, Midpoint, RungeKutta
from ._solvers.exact import Exact
from ._solvers.greedy import Greedy
from ._solvers.interior_point import InteriorPoint
from ._solvers.proximal import Proximal

__all__ = [
    "AdaptiveEuler",
    "CoordinateDescent",
    "Euler",
    "Exact",
    "Greedy",
    "InteriorPoint",
    "Midpoint",
    "Proximal",
    "RungeKutta",
]
