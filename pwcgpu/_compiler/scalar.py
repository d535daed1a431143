"""What a routine may call besides its own helpers, `range`, `len`, `int`, `abs`, `min` and `max`.

These definitions serve when a routine runs as plain Python; each compiler binds the names to its
own. See "Writing a routine" in docs/architecture.md.
"""

from typing import Any, TypeAlias

import numpy as np

Reals: TypeAlias = Any
"""One row's floats, of type `real`."""
Ints: TypeAlias = Any
"""One row's 64-bit integers."""

real: Any = np.float64
INF: Any = np.inf
NAN: Any = np.nan
EPS: Any = np.finfo(np.float64).eps

exp: Any = np.exp
expm1: Any = np.expm1
floor: Any = np.floor
log: Any = np.log
log1p: Any = np.log1p
log2: Any = np.log2
power: Any = np.power
rint: Any = np.rint
sqrt: Any = np.sqrt


def fma(a: float, b: float, c: float) -> float:
    """a·b + c, which a compiler may round once instead of twice."""
    return a * b + c
