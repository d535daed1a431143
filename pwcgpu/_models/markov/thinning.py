"""Choosing states where the noise is correlated, as after a low-pass filter.

Further states would follow such noise. Samples far enough apart are independent, and the levels
that they show are those of the whole row.
"""

import dataclasses

from ..._backends.arrays import Array, namespace
from ..._routines.markov.recursions import decode
from .chain import Chain, Traces, indices
from .choice import Wishes, choose
from .residuals import examine, standardised
from .training import Training, briefly, reevaluate, train

_STRIDES = (2, 4, 8, 16, 32)
_FEWEST = 200  # samples left
# States that follow the noise take up some of its correlation, so a little left over means more.
MOST_CORRELATION = 0.2


def choose_levels(traces: Traces, wishes: Wishes, room: int, training: Training) -> Chain:
    chain = choose(traces, wishes, room, training)
    models = indices((wishes.k < 0) & (chain.k > 1))
    if len(models):
        models = models[indices(_is_correlated(traces.take(models), chain.take(models)))]
    for stride in _STRIDES:
        models = models[indices(traces.size[models] >= _FEWEST * stride)]
        if len(models) == 0:
            break
        own = traces.take(models)
        thin = _thinned(own, stride)
        found = choose(thin, wishes.take(models), room, training)
        correlated = _is_correlated(thin, found)
        whole = train(own, reevaluate(own, found), briefly(training))
        chain = chain.adopt(models, whole, ~correlated)
        models = models[indices(correlated)]
    return chain


def _is_correlated(traces: Traces, chain: Chain) -> Array:
    z, _ = standardised(traces, chain, decode(traces.samples, chain.states))
    left = examine(z, traces.samples.n)
    return traces.pooled(left.correlation * left.count) > MOST_CORRELATION * traces.size


def _thinned(traces: Traces, stride: int) -> Traces:
    xp, (x, n, weights) = namespace(traces.narrowest), traces.samples[:3]
    x, weights = (xp.ascontiguousarray(each[:, ::stride]) for each in (x, weights))
    samples = traces.samples._replace(x=x, n=-(-n // stride), weights=weights)
    return dataclasses.replace(traces, samples=samples)
