"""What `hmm` is given and what it answers, by row."""

from typing import NamedTuple

from ..._backends.arrays import Array, namespace
from ..baseline.drift import DRIFT
from ..baseline.hum import HUM

BASELINE_RULES = {**HUM.rules, **DRIFT.rules}
DETECTOR_SETTINGS = ("rounding", "railed", "dropouts", "counts")
LAW_SETTINGS = (*DETECTOR_SETTINGS, "outlier_share", "outlier_width")
SETTINGS = ("k", "equal_noise", "even_spacing", *BASELINE_RULES, *LAW_SETTINGS)
OUT_OF_STATES = 3  # a misfit, beside those of the residuals
_HALF_LOG_TWO_PI = 0.9189385332046727


class Given(NamedTuple):
    """Each has a first axis of 1 or of the rows. The model's are read only if they are held."""

    x: Array
    n: Array
    weights: Array  # one column if there are none
    time: Array  # each sample's index before gaps were packed out; one column if there are none
    failed: Array  # 1 for a row with no samples of its own, which a shared model must not see
    sigma: Array  # the white noise, above 0
    settings: Array  # a column for each of `SETTINGS`, negative where it is to be chosen
    levels: Array  # NaN beyond a row's own number of states
    deviations: Array
    transitions: Array
    correlations: Array  # of a row's noise with each channel's, in each state
    spread: Array  # of the levels, the gain and the noise between rows; one column if it is open
    coefficients: Array  # φ and c of autoregressive noise; one column if they are open


class HmmFit(NamedTuple):
    signal: Array
    baseline: Array
    states: Array
    settings: Array
    levels: Array
    deviations: Array
    transitions: Array
    energy: Array
    iterations: Array
    converged: Array
    misfit: Array  # 0, `CORRELATED`, `STRAYS` or `OUT_OF_STATES`
    scales: Array  # the densities' unit and floor, and the least deviation
    smooth: Array  # 1 for an optimum of the likelihood alone, which has derivatives
    spread: Array
    correlations: Array
    coefficients: Array


def named(settings: Array) -> dict[str, Array]:
    return dict(zip(SETTINGS, settings.T, strict=True))


def units_energy(n: Array, unit: Array, weights: Array) -> Array:
    """What the recursions leave out of the energy, since all states share it."""
    xp = namespace(unit)
    energy = n * (_HALF_LOG_TWO_PI + xp.log(unit))
    if weights.shape[1] == 1:
        return energy
    inside = xp.arange(weights.shape[1]) < n[:, None]
    return energy - 0.5 * xp.log(xp.where(inside, weights, 1.0)).sum(axis=1)
