"""The hidden Markov model against enumeration of all paths, a peer, and known truth."""

import itertools

import numpy as np
import pytest
from scipy.stats import norm
from support.markov import chain

import pwcgpu as pwc
from pwcgpu._backends.arrays import to_numpy


def test_fit_is_a_fixed_point_of_expectations_over_all_paths(backend):
    x = backend.round([0.1, -0.3, 0.3, 0.55, 1.3, 0.8, 1.1, 0.2, -0.1, 0.6, 0.9, 1.2])
    fit = pwc.hmm(backend.array(x), k=2, equal_noise=False, tol=1e-13)
    levels, deviations, transitions = (
        to_numpy(fit.params[name]).astype(float)
        for name in ("levels", "standard_deviations", "transition_matrix")
    )
    paths = np.array(list(itertools.product([0, 1], repeat=len(x))))
    joint = norm.pdf(x, levels[paths], deviations[paths]).prod(axis=1) / 2
    joint *= transitions[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    backend.check(fit.signal, levels[paths[joint.argmax()]])
    assert float(fit.energy) == pytest.approx(-np.log(joint.sum()), abs=1e-5)

    visits = np.eye(2)[paths]
    share = np.einsum("p,pis->si", joint, visits)
    share /= share.sum(axis=1, keepdims=True)
    moves = np.einsum("p,pis,pit->st", joint, visits[:, :-1], visits[:, 1:])
    np.testing.assert_allclose(levels, share @ x, atol=1e-5)
    np.testing.assert_allclose(deviations**2, share @ x**2 - levels**2, atol=1e-5)
    np.testing.assert_allclose(transitions, moves / moves.sum(axis=1, keepdims=True), atol=1e-5)


def test_equals_hmmlearn_started_at_the_truth():
    peer = pytest.importorskip("hmmlearn.hmm").GaussianHMM(
        3, init_params="", params="tmc", covars_prior=0, n_iter=200, tol=1e-9
    )
    peer.startprob_, peer.transmat_ = np.full(3, 1 / 3), 0.94 * np.eye(3) + 0.02
    peer.means_, peer.covars_ = np.array([[0.0], [1], [2.5]]), np.full((3, 1), 0.16)
    x = chain(0, 2000, [0, 1, 2.5], noise=0.4)[1]
    fit = pwc.hmm(x, k=3, equal_noise=False, even_spacing=False, tol=1e-12)
    states = peer.fit(x[:, None]).predict(x[:, None])
    np.testing.assert_allclose(fit.signal, peer.means_[states, 0], atol=1e-4)
    np.testing.assert_allclose(fit.params["transition_matrix"], peer.transmat_, atol=1e-4)
    assert fit.energy == pytest.approx(-peer.score(x[:, None]), abs=0.01)


@pytest.mark.parametrize("levels", [[0], [0, 1], [0, 1, 2, 3, 4], [0, 1, 10, 11, 50, 200]])
def test_bic_finds_the_number_of_levels(levels):
    truth, x = np.stack([chain(seed, 1500, levels) for seed in range(5)], axis=1)
    fit = pwc.hmm(x)
    assert fit.params["k"].tolist() == [len(levels)] * 5
    np.testing.assert_allclose(fit.params["levels"][:, : len(levels)], [levels] * 5, atol=0.1)
    assert np.isnan(fit.params["levels"][:, len(levels) :]).all()
    assert np.mean(np.abs(fit.signal - truth) < 0.5) > 0.995


def test_blurred_transitions_are_not_a_level():
    fine = chain(1, 50_000, [0, 1], dwell=80, noise=0.5)[1]
    assert pwc.hmm(fine.reshape(-1, 10).mean(axis=1)).params["k"] == 2


@pytest.mark.parametrize("k", [None, 3])
def test_a_level_visited_once_is_found(k):
    truth, x = chain(2, 20_000, [0, 1])
    x[7000:7010] += 2.5 - truth[7000:7010]
    fit = pwc.hmm(x, k=k)
    assert np.flatnonzero(fit.signal > 2).tolist() == list(range(7000, 7010))
    np.testing.assert_allclose(fit.params["levels"][:3], [0, 1, 2.5], atol=0.15)


def test_outliers_in_a_long_row_move_no_level():
    truth, x = chain(3, 100_000, [0, 1])
    x[[0, 500, 501, 99_999]] = [1e100, -40, 90, -1e9]
    fit = pwc.hmm(x, k=2)
    assert np.isfinite(fit.energy)
    np.testing.assert_allclose(fit.params["levels"], [0, 1], atol=0.005)
    assert np.mean(np.abs(fit.signal - truth) < 0.5) > 0.998


@pytest.mark.parametrize("k", [None, 5])
@pytest.mark.parametrize(
    "x",
    [[3.0], [4.0] * 20, [0.0] * 3 + [5.0] * 3, [0.0] * 50 + [0.1] + [0.0] * 50 + [7.0] * 9],
)
def test_clean_rows_are_kept_exactly(x, k):
    fit = pwc.hmm(x, k=k)
    assert fit.signal.tolist() == x
    assert fit.params["k"] == len(set(x))
    assert fit.converged


@pytest.mark.parametrize("step", [0.2, 0.5])
def test_rounding_steps_are_not_levels(step):
    x = np.round(chain(4, 2000, [0, 2], noise=0.25)[1] / step) * step
    assert pwc.hmm(x).params["k"] == 2


def test_units_and_baseline_do_not_matter():
    x = chain(5, 400, [0, 1, 3])[1]
    for scale, offset in [(-1e-9, 0), (1e6, 1e10)]:
        moved = (pwc.hmm(scale * x + offset).signal - offset) / scale
        np.testing.assert_allclose(moved, pwc.hmm(x).signal, atol=1e-6)


def test_rows_with_gaps_are_fitted_on_their_own(backend):
    x = backend.round([chain(seed, 90, [0, 1, 3], dwell=8)[1] for seed in range(3)])
    x[1, 2:], x[2, 30:50] = np.nan, np.nan
    fit = pwc.hmm(backend.array(x), k=[3, 1, 2], nan_policy="omit")
    alone = [pwc.hmm(row, k=k, nan_policy="omit") for row, k in zip(x, [3, 1, 2], strict=True)]
    backend.check(fit.signal, [each.signal for each in alone])
    np.testing.assert_array_equal(pwc.hmm(x[2, np.isfinite(x[2])], k=2).energy, alone[2].energy)


def test_a_ragged_list_has_a_model_for_each_signal():
    fits = pwc.hmm([[0, 0, 0, 5, 5, 5], [7, 7, 7, 7]], k=2)
    np.testing.assert_array_equal(fits.params["levels"], [[0, 5], [7, np.nan]])
    np.testing.assert_allclose(
        fits[0].params["transition_matrix"], [[2 / 3, 1 / 3], [0, 1]], 0, 1e-9
    )


def test_derivatives_match_differences_where_the_path_is_certain(jax):
    x = np.stack([chain(seed, 60, [0, 1], dwell=5, noise=0.05)[1] for seed in (6, 7)])
    x[1, 30] = 50
    direction = np.random.default_rng(0).normal(size=60)

    def summary(x):
        fit = pwc.hmm(x, k=2, tol=1e-13)
        return (fit.signal**2).sum() + fit.params["standard_deviations"].sum() + fit.energy

    gradient = jax.jit(jax.vmap(jax.grad(summary)))(x)
    expected = (summary(x[0] + 1e-6 * direction) - summary(x[0] - 1e-6 * direction)) / 2e-6
    assert gradient[0] @ direction == pytest.approx(expected, rel=1e-4)
    assert gradient[1, 30] == 0


def test_iteration_limits():
    x = chain(8, 500, [0, 1], noise=0.7)[1]
    assert pwc.hmm(x, k=2, max_iter=40, tol=0).iterations == 40
    with pytest.warns(pwc.ConvergenceWarning, match="max_iter=1 "):
        assert not pwc.hmm(x, k=2, max_iter=1).converged


@pytest.mark.parametrize("k", [0, 1.5, 33])
def test_bad_k_is_named(k):
    with pytest.raises(ValueError, match="k must be"):
        pwc.hmm([1.0, 2.0], k=k)
