"""The hidden Markov model of Section 7.2: a few levels, visited again and again."""

from .._backends.arrays import peek
from .._backends.control import call
from .._backends.types import Data, Parameter
from .._inputs.batch import Batch
from .._inputs.rules import COUNT, POSITIVE_COUNT
from .._models.markov import fit_states
from .._results.result import Result
from .._solvers.base import Settings
from .._solvers.finish import finish
from .._solvers.run import with_limits
from . import defaults
from .entry import method

_MOST_CHOSEN = 10
_MOST_GIVEN = 32  # growing k states takes time in proportion to k³


@method
def hmm(
    x: Data,
    *,
    k: Parameter | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    axis: int | str = -1,
    nan_policy: str = "raise",
    backend: str | None = None,
) -> Result:
    """A Gaussian hidden Markov model for each row: Baum-Welch, and then Viterbi's path.

    Each state has its own level and standard deviation, and is equally likely to be the first.
    States are added one by one where the fit is worst, so the answer is repeatable and rarely
    visited levels are found. Every density has a floor of 1e-7 / σ, for noise σ, so that an outlier
    beyond about 5.5 deviations moves no level. The noise should be white.

    `fit.energy` is minus the log-likelihood. `fit.params` has `k`, the sorted `levels`, their
    `standard_deviations`, and the `transition_matrix`, whose entry [i, j] is the probability of
    going from state i to j in one sample. These have room for the largest `k` given, or else for
    10 states, and are NaN beyond a row's own `k`. JAX differentiates at a fixed state path.

    Parameters
    ----------
    k : int or array, optional
        The number of states, up to 32; a row that fewer states fit exactly gets fewer. By default
        states are added, up to 10, for as long as that lowers the BIC. The last model is kept in
        which neighbouring levels differ by three standard errors of a visit of mean length, since
        BIC also pays for states that only absorb blurred transitions or heavy tails.
    max_iter : int, optional
        The most Baum-Welch steps for each number of states, by default 2,000.
    tol : float, optional
        A row stops once a step raises its log-likelihood by less than `tol` per sample, by default
        1e-6. 0 runs exactly `max_iter` steps.
    %(shared)s

    Examples
    --------
    >>> fit = hmm([0.1, -0.1, 0.0, 5.2, 4.8, 0.1, -0.1, 5.0], k=2)
    >>> fit.jumps()
    array([3, 5, 7])
    >>> fit.params["transition_matrix"].round(2)
    array([[0.6, 0.4],
           [0.5, 0.5]])
    """
    batch = Batch(x, axis, nan_policy, backend)
    wanted = batch.per_row("k", 0, COUNT) if k is None else batch.per_row("k", k, POSITIVE_COUNT)
    most = _MOST_CHOSEN if k is None else _largest(k)
    settings = with_limits(Settings(max_iter=2000, tol=1e-6), max_iter, tol)
    sigma = call(defaults.sigma, batch.rows)
    solution, model = call(fit_states, batch.rows, wanted, sigma, most=most, settings=settings)
    batch.params.update({name: batch.restore_rows(model[name], move=False) for name in model})
    return finish(batch, solution, settings)


def _largest(k: Parameter | None) -> int:
    known = peek(k)
    if known is None:
        raise TypeError("k sets the size of arrays, so under jit or vmap it must be static")
    if known.max() > _MOST_GIVEN:
        raise ValueError(f"k must be at most {_MOST_GIVEN}; got {known.max()}")
    return int(known.max())
