"""What a path leaves over, and whether that looks like white Gaussian noise."""

from typing import NamedTuple

from ..._backends.arrays import Array, namespace
from ..._routines.markov.recursions import Path
from ..baseline.common import clear_padding
from .chain import OUTLIER_DEVIATIONS, Chain, Traces

_BLOCK = 64  # samples; sums over so many show a drift too weak for the correlation of neighbours
_CLUE = 3.0  # a standard score
# A fit is poor beyond these, where the error of a dwell's mean is a third more than it seems, or a
# sample in fifty has no state.
_MOST_CORRELATION, _MOST_OUTLIERS = 0.3, 0.02


class Residuals(NamedTuple):
    """By row."""

    samples: Array
    outliers: Array
    lag_one: Array  # the correlation of neighbours
    lag_two: Array
    blocks: Array  # a standard score for the variance of sums over blocks

    @property
    def correlation(self) -> Array:
        """The ρ of autoregressive noise, from differences, which anything slow leaves alone."""
        xp = namespace(self.samples)
        rho = (self.lag_one - self.lag_two) / xp.maximum(1 - self.lag_one, 1e-6)
        return xp.where(self.lag_one * xp.sqrt(self.samples) > _CLUE, rho, 0.0)

    @property
    def hint_at_baseline(self) -> Array:
        xp = namespace(self.samples)
        lags = xp.maximum(xp.abs(self.lag_one), xp.abs(self.lag_two)) * xp.sqrt(self.samples)
        return xp.maximum(lags, self.blocks) > _CLUE

    @property
    def are_correlated(self) -> Array:
        return (
            namespace(self.samples).abs(self.lag_one)
            > _MOST_CORRELATION + _CLUE / self.samples**0.5
        )

    @property
    def have_strays(self) -> Array:
        return self.outliers > _MOST_OUTLIERS * self.samples + _CLUE


def standardised(traces: Traces, chain: Chain, path: Path) -> tuple[Array, Array]:
    """The residuals in their states' deviations, and those deviations. The padding is 0."""
    xp, (x, n, weights) = namespace(chain.k), traces.samples[:3]
    deviations = chain.deviations[:, :1]
    if not bool((chain.deviations == deviations).all()):
        deviations = chain.deviations[xp.arange(len(chain.k))[:, None], path.states]
    z = x - path.steps
    z /= deviations
    if weights.shape[1] > 1:
        z *= xp.sqrt(weights)
    return clear_padding(z, n), deviations


def examine(z: Array, n: Array) -> Residuals:
    xp, count = namespace(z), n.astype(z.dtype)
    is_outlier = (z > OUTLIER_DEVIATIONS) | (z < -OUTLIER_DEVIATIONS)
    z = xp.where(is_outlier, 0.0, z)
    squares = xp.einsum("ij,ij->i", z, z) + 1e-6 * count  # an exact fit has no correlation
    lags = [xp.einsum("ij,ij->i", z[:, lag:], z[:, :-lag]) / squares for lag in (1, 2)]
    sums = z[:, : z.shape[1] // _BLOCK * _BLOCK].reshape(len(z), -1, _BLOCK).sum(axis=2)
    sums *= xp.arange(sums.shape[1]) < (n // _BLOCK)[:, None]
    excess = (sums * sums).sum(axis=1) * count / (_BLOCK * squares) - n // _BLOCK
    blocks = excess / xp.sqrt(2.0 * (n // _BLOCK) + 1)
    return Residuals(count, is_outlier.sum(axis=1), lags[0], lags[1], blocks)
