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


def test_iteration_limits():
    x = chain(8, 500, [0, 1], noise=0.7)[1]
    assert pwc.hmm(x, k=2, max_iter=40, tol=0).iterations == 40
    with pytest.warns(pwc.ConvergenceWarning, match="max_iter=1 "):
        assert not pwc.hmm(x, k=2, max_iter=1).converged


@pytest.mark.parametrize("k", [0, 1.5, 33])
def test_bad_k_is_named(k):
    with pytest.raises(ValueError, match="k must be"):
        pwc.hmm([1.0, 2.0], k=k)


def channels(seed, size, count):
    """How many of some like channels are open. Each flickers in bursts, as real ones do."""
    rng, opened = np.random.default_rng(seed), np.zeros(size, int)
    for _ in range(count):
        closed = np.where(rng.random(size) < 0.04, 150, 2)
        dwells = rng.geometric(1 / np.stack([np.full(size, 12), closed], axis=1).ravel())
        opened += np.searchsorted(np.cumsum(dwells), np.arange(size), "right") % 2 == 0
    return opened, 1.2 * opened + 0.27 * rng.normal(size=size)


def test_five_channels_under_hum_and_a_drift_of_several_steps():
    t, (opened, x) = np.arange(12_000), channels(0, 12_000, 5)
    baseline = 3 * np.sin(t / 3000) + 0.3 * np.sin(2 * np.pi * t / 200)
    fit = pwc.hmm(x + baseline)
    assert (fit.params["k"], fit.params["equal_noise"], fit.params["even_spacing"]) == (6, 1, 1)
    assert fit.params["hum"] == pytest.approx(1 / 200, rel=0.01)
    assert np.mean(fit.states == opened) > 0.97
    assert np.std(fit.baseline - baseline) < 0.04
    np.testing.assert_array_equal(fit.signal, fit.params["levels"][fit.states])


@pytest.mark.parametrize(
    "backend", ["numpy", "jax32", pytest.param("cupy", marks=pytest.mark.gpu)], indirect=True
)
def test_a_baseline_is_found_for_the_rows_that_have_one_and_found_again(backend):
    t, (truth, x) = np.arange(700), np.stack([chain(s, 700, [0, 1]) for s in range(3)], axis=1)
    x = backend.round(x + np.stack([0 * t, 0.8 * np.sin(t / 3), t / 400]))
    x[1, 100:117] = np.nan
    fit = pwc.hmm(backend.array(x), nan_policy="omit")
    assert (to_numpy(fit.params["hum"]) > 0).tolist() == [False, True, False]
    assert (to_numpy(fit.params["drift"]) > 0).tolist() == [False, False, True]
    assert not to_numpy(fit.baseline)[0].any()
    assert np.mean(to_numpy(fit.states) == truth, where=np.isfinite(x)) > 0.99
    again = pwc.hmm(backend.array(x), nan_policy="omit", **fit.params)
    backend.check(again.signal, to_numpy(fit.signal))
    np.testing.assert_allclose(to_numpy(again.baseline), to_numpy(fit.baseline), atol=1e-4)


@pytest.mark.usefixtures("small_blocks")
def test_a_long_row_gives_one_answer_on_any_number_of_threads(monkeypatch):
    x, fits = chain(9, 20_000, [0, 1, 3], noise=0.5)[1], []
    for threads in "13":
        monkeypatch.setenv("PWCGPU_NUM_THREADS", threads)
        fits.append(pwc.hmm(x))
    np.testing.assert_array_equal(fits[0].signal, fits[1].signal)
    assert fits[0].energy == fits[1].energy


def test_deviations_are_freed_only_where_they_differ():
    truth = np.stack([chain(seed, 2000, [0, 1])[0] for seed in range(2)])
    noise = np.random.default_rng(0).normal(size=truth.shape)
    fit = pwc.hmm(truth + noise * (0.1 + [[0.0], [0.3]] * truth))
    assert fit.params["equal_noise"].tolist() == [1, 0]
    found = fit.params["standard_deviations"][:, :3]
    np.testing.assert_allclose(found, [[0.1, 0.1, np.nan], [0.1, 0.4, np.nan]], rtol=0.1)


def test_short_traces_share_their_rates():
    rng = np.random.default_rng(0)
    truth = (rng.integers(2, size=(100, 1)) + np.cumsum(rng.random((100, 200)) < 0.01, axis=1)) % 2
    x = truth + 0.3 * rng.normal(size=truth.shape)
    x[3] = np.nan
    with pytest.warns(pwc.ConvergenceWarning, match="NaN is returned for row 3"):
        fit = pwc.hmm(x, shared=True, nan_policy="omit")
    np.testing.assert_allclose(fit.params["transition_matrix"][:, [0, 1], [1, 0]], 0.01, rtol=0.2)
    assert set(fit.states[3]) == {-1}
    others = pwc.hmm([x[0], x[1, :150]], **fit.params)
    np.testing.assert_array_equal(others[0].states, fit.states[0])
    assert others[0].energy == pytest.approx(fit.energy[0])


def test_blocks_of_rows_keep_shared_and_given_models_whole():
    da = pytest.importorskip("dask.array")
    x = np.stack([chain(seed, 80, [0, 1 + seed / 20], dwell=8)[1] for seed in range(4)])
    lazy, shared, each = da.from_array(x, (2, 80)), pwc.hmm(x, shared=True), pwc.hmm(x)
    np.testing.assert_array_equal(pwc.hmm(lazy, shared=True).signal, shared.signal)
    np.testing.assert_array_equal(pwc.hmm(lazy, **each.params).signal, each.signal)
    np.testing.assert_array_equal(pwc.hmm(lazy[:3], **shared.params).states, shared.states[:3])


def test_vmap_shares_a_model_within_each_batch_alone(jax):
    x = np.array([[chain(row, 60, [0, top], dwell=6)[1] for row in range(2)] for top in (2, 5)])
    levels = jax.vmap(lambda x: pwc.hmm(x, k=2, shared=True).params["levels"])(x)
    np.testing.assert_allclose(levels, [[[0, 2]] * 2, [[0, 5]] * 2], atol=0.15)


def test_given_levels_are_held_in_any_order():
    truth, x = chain(10, 500, [0.3, 0.65], noise=0.05)
    fit = pwc.hmm(x, levels=[0.65, 0.3])
    np.testing.assert_array_equal(fit.signal, truth)
    np.testing.assert_allclose(fit.params["standard_deviations"], 0.05, rtol=0.1)
    one_way = pwc.hmm(x[:9], levels=[0.65, 0.3], transition_matrix=[[0.9, 0.1], [0, 1]])
    np.testing.assert_allclose(one_way.params["transition_matrix"], [[1, 0], [0.1, 0.9]], atol=1e-9)


def test_under_given_levels_the_drift_takes_the_offset():
    (truth, x), drift = chain(0, 400, [0, 1]), 7 + np.arange(400) / 300
    fit = pwc.hmm(x + drift, levels=[0, 1])
    assert np.mean(fit.signal == truth) > 0.98
    np.testing.assert_allclose(fit.baseline, drift, atol=0.1)


def test_filtered_noise_gets_no_states_and_a_warning_if_taken_for_white():
    truth, x = chain(12, 4000, [0, 1], dwell=150, noise=0.3)
    x = np.convolve(x, np.ones(5) / 5, "same")
    with pytest.warns(pwc.FitWarning, match="row 0 are correlated"):
        white = pwc.hmm(x, autoregression=0)
    for fit in (white, pwc.hmm(x)):
        assert (fit.params["k"], fit.params["drift"]) == (2, 0)
        assert np.mean(fit.states == truth) > 0.98


def test_levels_that_do_not_recur_give_a_warning():
    rng = np.random.default_rng(0)
    x = np.repeat(rng.permutation(14), 40) + 0.15 * rng.normal(size=560)
    with pytest.warns(pwc.FitWarning, match="as many states as can be chosen"):
        pwc.hmm(x)
    assert len(pwc.hmm(x, k=14).jumps()) == 13


def test_a_missing_level_gives_a_warning():
    with pytest.warns(pwc.FitWarning, match="far from every level"):
        pwc.hmm(chain(13, 600, [0, 0, 1, 1, 9], dwell=4, noise=0.1)[1], levels=[0, 1])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"levels": [0, np.nan, 1]}, "levels must be finite"),
        ({"levels": [0, 1], "spread": [0, -1, 0]}, "spread must be finite"),
        ({"spread": 0.1}, "spread must be 0, or three numbers"),
        ({"channel_axis": 0, "drift": 9}, "cannot be combined with channel_axis"),
        ({"levels": 2}, "levels must have 1 to 32 states"),
        ({"levels": [0, 1], "k": 3}, "k must be the number of levels"),
        ({"levels": [[0, 1], [0, 2], [0, 3]]}, "for all rows or for each"),
        ({"levels": [[0, 1], [0, 2]], "shared": True}, "the same for every row"),
        ({"k": [2, 3], "shared": True}, "the same for every row"),
        ({"standard_deviations": [1, 1]}, "needs levels"),
        ({"levels": [0, 1], "standard_deviations": [1, 0]}, "above 0"),
        ({"levels": [0, 1], "transition_matrix": [[0.5, 0.4], [0, 1]]}, "add up to 1"),
        ({"hum": 50}, "hum must be at least 0 and below 0.5"),
    ],
)
def test_a_bad_model_is_named(model, message):
    with pytest.raises(ValueError, match=message):
        pwc.hmm([[0.0, 1, 0], [1, 0, 1]], **model)


def test_a_wandering_baseline_does_not_slip_between_uneven_levels():
    truth, x = chain(0, 20_000, [0, 0.8, 2], dwell=200, noise=0.2)
    x = x + 0.012 * np.random.default_rng(1).normal(size=x.size).cumsum()
    fit = pwc.hmm(x)
    assert len(np.unique(fit.states)) == 3
    assert np.std(fit.signal - truth) < 0.05
    assert np.std(pwc.hmm(x, **fit.params).signal - truth) < 0.05


def test_a_weight_divides_a_samples_variance(backend):
    truth, rng = chain(14, 1500, [0, 1])[0], np.random.default_rng(0)
    weights = rng.choice([25.0, 400.0], len(truth))
    x = backend.round(truth + 3 * rng.normal(size=len(truth)) / np.sqrt(weights))
    fit = pwc.hmm(backend.array(x), weights=backend.array(weights))
    np.testing.assert_allclose(to_numpy(fit.params["standard_deviations"])[:3], [3, 3, np.nan], 0.1)
    one = {"levels": [0.5], "standard_deviations": [9.0], "hum": 0, "drift": 0}
    with pytest.warns(pwc.FitWarning):
        energy = pwc.hmm(x, weights=weights, **one).energy
    assert energy == pytest.approx(-norm.logpdf(x, 0.5, 9 / np.sqrt(weights)).sum(), rel=1e-5)
