"""The methods and their parameters, by their command-line names.

They are listed here so that `--help` imports no method. A test compares them with the signatures.
"""

from collections.abc import Mapping
from typing import Any

import click

import pwcgpu

from .._models.options import OPTIONS

_LIMITS = "max-iter tol"
_SOLVED = f"solver {_LIMITS}"
_STEPS = "weights direction edge-weights"
METHODS = {
    "auto": " ".join([*OPTIONS, "weights", "direction"]).replace("_", "-"),
    "total-variation": f"gamma {_STEPS} {_SOLVED}",
    "robust-total-variation": f"gamma quantile {_STEPS} {_SOLVED}",
    "jump-penalty": f"gamma min-length {_STEPS} {_SOLVED}",
    "robust-jump-penalty": f"gamma min-length {_STEPS} {_SOLVED}",
    "step-fit": "n-jumps solver",
    "objective-step-fit": "solver",
    "hmm": "k levels standard-deviations transition-matrix equal-noise even-spacing "
    "hum drift drift-order autoregression response rounding railed dropouts counts "
    f"outlier-share outlier-width shared spread weights {_LIMITS}",
    "posterior": "noise rate probability levels weights",
    "kmeans": f"k {_SOLVED}",
    "soft-kmeans": f"k beta {_LIMITS}",
    "mean-shift": f"radius {_SOLVED}",
    "likelihood-mean-shift": f"radius {_SOLVED}",
    "soft-mean-shift": f"beta {_SOLVED}",
    "soft-likelihood-mean-shift": f"beta {_SOLVED}",
    "soft-mean-shift-tv": f"beta gamma {_SOLVED}",
    "bilateral": f"beta half-width {_SOLVED}",
    "convex-clustering": f"gamma {_SOLVED}",
    "weighted-convex-clustering": f"gamma radius beta {_SOLVED}",
    "convex-mean-shift": "time radius beta solver max-iter",
    "total-variation-diffusion": "time solver max-iter",
    "linear-diffusion": "time boundary",
    "iterated-median": f"half-width boundary {_LIMITS}",
    "haar-shrinkage": "threshold",
    "chung-kennedy": "windows power",
    "trimmed-mean": "half-width trim",
    "modified-trimmed-mean": "half-width median-half-width radius",
}
SOLVERS = (
    "exact", "greedy", "proximal", "euler", "adaptive-euler", "midpoint", "runge-kutta",
    "coordinate-descent", "interior-point", "level-grid",
)  # fmt: skip
SOLVER_SETTINGS = {
    "step": ("euler", "midpoint", "runge-kutta"),
    "strategy": ("greedy",),
    "levels": ("level-grid",),
}


def method_function(name: str) -> Any:
    return getattr(pwcgpu, "denoise" if name == "auto" else name.replace("-", "_"))


def solver_class(name: str) -> Any:
    return getattr(pwcgpu.solvers, name.title().replace("-", ""))


def method_table() -> str:
    """Each method with its own flags, for the help."""
    lines = ["\b", "Methods, and their own parameters:"]
    for name, flags in METHODS.items():
        own = [f"--{flag}" for flag in flags.split() if flag not in _SOLVED.split()]
        lines.append(f"  {name:28}{' '.join(own)}".rstrip())
    return "\n".join(lines)


def method_arguments(method: str, flags: Mapping[str, Any]) -> dict[str, Any]:
    """The keyword arguments for `method` from the flags that were given."""
    given = {name: value for name, value in flags.items() if value is not None}
    allowed = METHODS[method].split()
    if "k" in allowed and "levels" in allowed and isinstance(given.get("levels"), int):
        raise click.UsageError(f"--method {method} takes --levels X,X,...; for a count, give --k")
    settings = {
        name: given.pop(name) for name in SOLVER_SETTINGS if name in given and name not in allowed
    }
    for name in settings:
        if given.get("solver") not in SOLVER_SETTINGS[name]:
            raise click.UsageError(f"--{name} needs --solver {' or '.join(SOLVER_SETTINGS[name])}")
    for flag in (name.replace("_", "-") for name in given):
        if flag not in allowed:
            others = ", ".join(name for name, own in METHODS.items() if flag in own.split())
            raise click.UsageError(
                f"--method {method} takes --{', --'.join(allowed)}, but not --{flag}. "
                f"That is for: {others}"
            )
    if "solver" in given:
        given["solver"] = solver_class(given["solver"])(**settings)
    return given
