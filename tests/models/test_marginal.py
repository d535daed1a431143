"""`denoise` where the jumps come from their probabilities: hard kinds, and the fit's promises."""

from contextlib import nullcontext

import numpy as np
import pytest
from scipy.signal import lfilter
from support.routines import recording
from support.signals import steps

import pwcgpu as pwc
from bench.hard_cases import CASES
from bench.harness import signals
from bench.recordings import jump_f1
from pwcgpu._backends.arrays import to_numpy
from pwcgpu._models.long_rows import stretches
from pwcgpu._models.state_space import selection

# These are left to the benchmark: they are long, or one seed says little about them.
SLOW = (
    "Two seasons",
    "AR(0.85) noise",
    *(f"AR(0.85) noise and a walk of {k}" for k in (0.5, 1)),
    "Mostly zeros",
)


def drawn(name, seed=7, size=2500):
    steps, x = CASES[name][0](np.random.default_rng(seed))
    return 1 + np.flatnonzero(np.diff(steps[:size])), x[:size]


@pytest.mark.parametrize("name", [name for name in CASES if name not in SLOW])
def test_hard_kinds_are_right(name):
    rows, (_, margin, target) = [drawn(name, seed) for seed in (7, 8, 9)], CASES[name]
    fits = pwc.denoise([x for _, x in rows])
    scores = [jump_f1(t, fit.jumps(), margin) for (t, _), fit in zip(rows, fits, strict=True)]
    assert np.mean(scores) >= target


@pytest.mark.parametrize("seed", [1, 7])
def test_spikes_on_a_floor_are_noise_and_give_a_warning(seed):
    with pytest.warns(pwc.FitWarning):
        assert len(pwc.denoise(drawn("Mostly zeros", seed)[1]).jumps()) <= 2


def test_a_clean_count_of_channels_is_not_taken_for_rounded_noise():
    rng = np.random.default_rng(0)
    x = 1.0 * np.sum(np.cumsum(rng.random((3, 3000)) < 0.02, axis=1) % 2, axis=0)
    np.testing.assert_array_equal(pwc.denoise(x).signal, x)


def three_kinds(size=800):
    names = (
        "Dense, blurred steps",
        "Counts with a dark state",
        "Steps on a large curve, in little noise",
    )
    return np.array([drawn(name, size=size)[1] for name in names])


def test_params_repeat_the_fit(backend):
    x = backend.array(three_kinds(150)[:2])
    fit = pwc.denoise(x, marginal=1)
    again = pwc.denoise(x, **fit.params)
    np.testing.assert_array_equal(to_numpy(again.signal), to_numpy(fit.signal))
    np.testing.assert_array_equal(to_numpy(again.baseline), to_numpy(fit.baseline))


def test_units_sign_and_batch_do_not_matter():
    x = three_kinds()
    fit, moved = pwc.denoise(x, marginal=1), pwc.denoise(7 - 1e-9 * 2.0**60 * x, marginal=1)
    np.testing.assert_allclose((7 - moved.signal) / (1e-9 * 2.0**60), fit.signal, atol=1e-6)
    alone, among = pwc.denoise(x[0, :500]), pwc.denoise([x[1], x[0, :500], x[2]])[1]
    np.testing.assert_array_equal(among.signal, alone.signal)


def test_given_parameters_adjust_the_fit():
    x = three_kinds()[0]
    fit = pwc.denoise(x)
    assert fit.params["marginal"]
    np.testing.assert_array_equal(pwc.denoise(x, **fit.params).signal, fit.signal)

    def count(**change):
        return len(pwc.denoise(x, **fit.params | change).jumps())

    assert count(gamma=4 * fit.params["gamma"]) < count() < count(rise=0)
    assert count(noise=3 * fit.params["noise"]) < count()
    assert not pwc.denoise(x, marginal=0).params["marginal"]
    assert not pwc.denoise(x, **fit.params | {"min_length": 5}).params["marginal"]


def test_signal_and_baseline_follow_a_curve():
    x = drawn("Steps on a large curve, in little noise")[1]
    fit = pwc.denoise(x)
    assert np.std(x - fit.signal - fit.baseline) < 0.11
    np.testing.assert_allclose(np.diff(fit.signal)[fit.jumps() - 1], [15, -15], atol=0.6)


def test_given_weights_reach_it_unchanged_by_an_earlier_fit_in_the_batch():
    rng, levels = np.random.default_rng(0), np.repeat([0.0, 90, 30], 100)
    x = np.stack([levels, lfilter([0.2], [1, -0.8], levels)]) + rng.normal(size=(2, 300))
    x[1, 20::30] += 140
    weights = rng.uniform(0.5, 2, x.shape)
    fit, alone = pwc.denoise(x, weights=weights), pwc.denoise(x[1], weights=weights[1])
    assert fit.params["marginal"].tolist() == [0, 1]
    np.testing.assert_array_equal(fit.signal[1], alone.signal)


def test_plain_rows_are_not_tried(monkeypatch):
    monkeypatch.setattr(selection, "winners", None)
    x = np.repeat([0, 5, 2], 100) + np.random.default_rng(0).normal(size=(50, 300))
    assert not pwc.denoise(x).params["marginal"].any()


def test_a_long_row_is_fitted_by_stretches(monkeypatch):
    monkeypatch.setattr(stretches, "LENGTH", 2**11)
    rng, time = np.random.default_rng(0), np.arange(5000)
    steps = np.repeat(np.arange(100) % 2.0, 50)[rng.integers(50) :][: len(time) - 50]
    x = lfilter([0.1], [1, -0.9], steps) + time[:-50] / 2000 + 0.02 * rng.normal(size=len(steps))
    x[rng.integers(1, len(x), 60)] = np.nan
    fit = pwc.denoise(x, nan_policy="omit", marginal=1)
    assert jump_f1(1 + np.flatnonzero(np.diff(steps)), fit.jumps(), 2) > 0.98
    assert np.nanstd(fit.baseline - time[:-50] / 2000) < 0.1
    again = pwc.denoise(x, nan_policy="omit", **fit.params)
    np.testing.assert_array_equal(again.signal, fit.signal)


@pytest.mark.gpu
@pytest.mark.parametrize("least_rows", [1, 3], ids=["on the device", "on the host"])
def test_a_device_gives_the_same_jumps(any_cupy, monkeypatch, least_rows):
    monkeypatch.setattr("pwcgpu._compiler.cuda.LEAST_ROWS", least_rows)
    x = three_kinds()[1:, :60] + 9 * (np.arange(60) > 30)
    is_few = len(x) < least_rows
    with pytest.warns(pwc.HostFallbackWarning, match="marginal") if is_few else nullcontext():
        fit = pwc.denoise(any_cupy.asarray(x), marginal=1)
    np.testing.assert_allclose(fit.signal.get(), pwc.denoise(x, marginal=1).signal, atol=1e-4)


@pytest.mark.filterwarnings("ignore::pwcgpu.FitWarning")
@pytest.mark.parametrize(
    "name",
    [
        "Counts with a dark state",
        "Counts with a dim state",
        "A lower rail",
        "Two levels in filtered plus white noise",
    ],
)
def test_hmm_makes_no_states_of_the_noise(name):
    truth, x = drawn(name, size=3000)
    fit = pwc.hmm(x)
    assert fit.params["k"] == 2
    assert jump_f1(truth, fit.jumps(), CASES[name][1]) >= 0.85
    np.testing.assert_array_equal(pwc.hmm(x, **fit.params).states, fit.states)


def test_a_blink_does_not_lose_the_first_step_down():
    levels = 400.0 * np.repeat([8, 7, 4, 2, 1, 0, 1, 0], [10, 20, 90, 80, 120, 200, 320, 160])
    x = levels + np.sqrt(100 + 4 * levels) * np.random.default_rng(0).normal(size=(5, 1000))
    np.testing.assert_allclose(pwc.denoise(x, direction="down").signal[:, 0], 3200, atol=100)


def test_long_rows_of_plain_steps_are_not_tried():
    """Missed jumps leave a correlation of 0.004 in some, which is significant at this length."""
    with recording() as launches:
        fit = pwc.denoise(steps(0, (8, 250_000), dwell=100))
    assert fit.params["correlation"].any()
    assert not [
        each for each in launches if "run_length" in getattr(each.routine, "__module__", "")
    ]


def test_a_first_look_spares_plain_rows_the_fit_but_not_a_slow_response(monkeypatch):
    rng, fitted = np.random.default_rng(0), []
    clean = np.repeat(4.0 * rng.permutation(8), 100)
    x = np.stack([clean, lfilter([0.25], [1, -0.75], clean - clean[0])]) + rng.normal(size=(2, 800))
    monkeypatch.setattr(selection, "is_worth_trying", lambda fit, wish: fit.n > 0)
    monkeypatch.setattr(selection, "_with_hums", lambda _, old, *rest: fitted.extend(old.row) or ())
    pwc.denoise(x, rise=0, drift=0, n_states=0)
    assert fitted == [1]


def test_a_slight_walk_under_a_long_row_goes_into_the_baseline():
    walk = 0.03 * np.cumsum(np.random.default_rng(1).normal(size=100_000))
    fit = pwc.denoise(signals(1, 100_000, seed=1)[0] + walk)
    assert fit.params["drift"] > 0
