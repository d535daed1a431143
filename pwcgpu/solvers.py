"""Solvers: ways to minimise a functional. `minimize` picks one unless it is given one."""

from ._solvers.descent.coordinates import CoordinateDescent
from ._solvers.descent.integrators import AdaptiveEuler, Euler, Midpoint, RungeKutta
from ._solvers.descent.proximal import Proximal
from ._solvers.exact.interior_point import InteriorPoint
from ._solvers.exact.solver import Exact
from ._solvers.greedy.solver import Greedy
from ._solvers.grid.solver import LevelGrid

__all__ = [
    "AdaptiveEuler",
    "CoordinateDescent",
    "Euler",
    "Exact",
    "Greedy",
    "InteriorPoint",
    "LevelGrid",
    "Midpoint",
    "Proximal",
    "RungeKutta",
]
