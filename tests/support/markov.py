"""Markov chains for tests, and their recursions on pieces of a few samples."""

import contextlib
from unittest import mock

import numpy as np

from pwcgpu._models.markov.chain import Traces
from pwcgpu._models.markov.training import Training, evaluate, train
from pwcgpu._routines.markov import emissions, moves, noise_laws, scan, worst_runs
from pwcgpu._routines.markov.detector import read_detector
from pwcgpu._routines.markov.emissions import HmmSamples, States
from pwcgpu._routines.markov.forward_backward import expect
from pwcgpu._routines.markov.gaussians import Gaussians, Observed
from pwcgpu._routines.markov.residuals import residual_sums
from pwcgpu._routines.markov.tables import EVEN, TIED
from pwcgpu._routines.markov.viterbi import decode


def chain(seed, size, levels, dwell=20, noise=0.2):
    """The true signal, which redraws its level about every `dwell` samples, and a noisy copy."""
    rng = np.random.default_rng(seed)
    truth = rng.choice(levels, size + 1)[np.cumsum(rng.random(size) < 1 / dwell)].astype(float)
    return truth, truth + noise * rng.normal(size=size)


@contextlib.contextmanager
def pieces_of(length):
    with mock.patch.object(emissions, "PIECE", length), mock.patch.object(scan, "BLOCK", 3):
        yield


def awkward_models(seed, size, weighted):
    """Rows with an outlier, rounding, a model that never forgets, ties, and a single sample."""
    rng = np.random.default_rng(seed)
    x = np.stack([chain(seed + row, size, [0, 1, 2], dwell=5, noise=0.4)[1] for row in range(5)])
    x[0, 7], x[1], x[3] = 1e9, np.round(x[1]), 0.5
    k, n = np.array([5, 3, 2, 2, 1]), np.array([size, size - 9, size, size - 1, 1])
    levels, deviations = np.tile([0, 1, 2, 2.5, 4.0], (5, 1)), rng.uniform(0.3, 0.6, (5, 5))
    transitions = rng.random((5, 5, 5)) + 3 * np.eye(5)
    levels[2, 1], transitions[2:4] = 0.01, 1e-9 + np.eye(5)
    deviations[2:4] = 0.5
    transitions *= np.arange(5) < k[:, None, None]
    transitions /= transitions.sum(axis=2, keepdims=True)
    weights = rng.choice([0, 0.5, 1, 3], x.shape) if weighted else np.ones((1, 1))
    samples = HmmSamples(x, n, weights, np.full(1, 0.4), np.full(1, 1e-7))
    return samples, States(k, levels, deviations, transitions)


def markov_launches():
    for weighted in (False, True):
        samples, states = awkward_models(0, 40, weighted)
        # Which of two tied paths wins depends on rounding, and that differs between compilers.
        samples.x[3] += np.linspace(0, 0.1, 40)
        with pieces_of(16 if weighted else 5), mock.patch.object(worst_runs, "LONGEST", 16):
            expect(samples, states)
            path = decode(samples, states).states
            worst_runs.worst_runs(samples, states, path, states.k != 3, 0.5)
            residual_sums(samples, states, path, samples.unit if weighted else None)


def training_launches():
    samples, states = awkward_models(0, 40, True)
    traces, flags = Traces(samples, np.full(5, 0.02)), np.arange(5) % 2 == 0
    states = states._replace(levels=states.levels * [1, -1, 1, 1, 1])
    chain = evaluate(traces, states, flags, ~flags)
    train(traces, chain, Training(9, 1e-12))
    train(
        traces,
        chain,
        Training(3, held=frozenset({"levels"})),
        chain._replace(score=chain.score + 5),
    )


def move_launches():
    samples, states = awkward_models(0, 40, True)
    traces, flags = Traces(samples, np.full(5, 0.02)), np.arange(5) % 2 == 0
    table, wanted = evaluate(traces, states, flags, ~flags).table, states.k < 5
    runs = np.random.default_rng(0).uniform(0, 4, (5, 2, 3))
    moves.one_state(table, wanted, traces.values, samples, 1 * flags)
    moves.split_widest(table, wanted)
    moves.add_at_run(table, runs, np.where(wanted, 2.0, np.inf), samples.unit)
    moves.spread_evenly(table, wanted, traces.values, traces.narrowest)
    moves.drop_state(table, states.k > 2)
    moves.as_mixture(table, wanted)
    for side, constraint in ((-1, TIED), (1, EVEN)):
        moves.extend_ladder(table, wanted, side)
        wish = np.array([-1, 0, 1, -1, 0])
        moves.switch(table, constraint, wish, traces.size, traces.narrowest, frozenset())


def law_launches():
    samples, states = awkward_models(0, 40, False)
    x, law = np.abs(np.round(samples.x, 1)), np.zeros((5, noise_laws.COLUMNS))
    x[2] = np.maximum(np.round(x[2]), 1)
    law[:2, noise_laws.INNOVATION :] = [-0.2, 0.5, 0.1, -0.1, 0.05, 0.3, 0.1, 0, -0.1]
    law[1, noise_laws.ROUNDING], law[2, noise_laws.COUNTS] = 0.1, 1
    law[[0, 3], noise_laws.SHARE], law[[0, 3], noise_laws.WIDTH] = 0.1, 2
    sides = (x > 2).astype(np.int8) - (x < 0.2)
    sides[:, 5] = noise_laws.LOST
    samples = samples._replace(x=x, law=law, sides=sides)
    with pieces_of(16), mock.patch.object(noise_laws, "PIECE", 16):
        expect(samples, states)
    read_detector(x, samples.n, np.full(5, 0.3))


def two_channels(size, weighted=True):
    samples, states = awkward_models(0, size, weighted)
    rng, x = np.random.default_rng(0), np.stack([samples.x, samples.x[::-1]], axis=1)
    model = rng.random((5, 3, 2)), rng.normal(size=(5, 3, 2, 2)), rng.normal(size=(5, 3))
    observed = Observed(x, samples.n, samples.weights, samples.floor)
    return observed, Gaussians(*model, states.transitions[1:2, :3, :3])


def gaussian_launches():
    for weighted in (False, True):
        observed, model = two_channels(40, weighted)
        observed.moments(model)
