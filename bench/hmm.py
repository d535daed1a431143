"""`hmm` on public recordings against hmmlearn, and on generated ones up to where it fails."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import pwcgpu as pwc

from .harness import DATA, Figure, best_times, one_thread
from .recordings import draw, jump_f1
from .unseen import FIRST_SEED

_RECORDINGS = {
    "1ch": ("one channel", 0.99),
    "hum": ("one channel in hum", 0.97),
    "3ch": ("three channels", 0.975),
    "5ch": ("five channels", 0.96),
    "5ch_drift": ("five channels with drift", 0.95),
}


def recording(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The current of a Deep-Channel recording, and the number of channels open."""
    path = DATA / "single_molecule" / f"deepchannel_{name}.csv"
    table = np.genfromtxt(path, delimiter=",")
    table = table[~np.isnan(table[:, -1])]  # some have a header
    return table[:, -2].copy(), table[:, -1].astype(int)


def channel_score(fit: np.ndarray, current: np.ndarray, opened: np.ndarray) -> tuple[float, float]:
    """Macro-F1 with each sample at the nearest true level, and the jumps over the true number."""
    _, truth = np.unique(opened, return_inverse=True)
    levels = np.bincount(truth, current) / np.bincount(truth)
    found = np.abs((fit - np.mean(fit - levels[truth]))[:, None] - levels).argmin(axis=1)
    hits, size = np.bincount(truth, found == truth), len(levels)
    f1 = 2 * hits / (np.bincount(truth) + np.bincount(found, minlength=size))
    return float(f1.mean()), np.count_nonzero(np.diff(fit)) / np.count_nonzero(np.diff(truth))


def _hmmlearn_states(traces: list[np.ndarray]) -> list[np.ndarray]:
    from hmmlearn.hmm import GaussianHMM

    states = []
    for trace in traces:
        model = GaussianHMM(2, random_state=0).fit(trace[:, None])
        states.append(model.means_[:, 0].argsort().argsort()[model.predict(trace[:, None])])
    return states


def _single_molecules() -> Iterator[Figure]:
    from threadpoolctl import threadpool_limits

    path = DATA / "single_molecule" / "kinsoft_train_level1_traces.csv"
    if not path.exists():
        return
    table = np.genfromtxt(path, delimiter=",", names=True)
    traces = np.split(table["fret_E"], np.flatnonzero(np.diff(table["trace"])) + 1)

    def accuracy(states: list[np.ndarray]) -> float:
        return float(np.mean(np.concatenate(states) + 1 == table["state"]))

    for label, k in (("k=2", 2), ("k chosen", None)):
        right = accuracy(pwc.hmm(traces, k=k).states)
        yield Figure(f"hmm, {label}: kinSoft states right", f"{right:.2%}", "≥ 99%", right >= 0.99)
    peer_right = accuracy(_hmmlearn_states(traces))
    yield Figure("hmmlearn, k=2: kinSoft states right", f"{peer_right:.2%}")

    def on_one_thread() -> None:
        with one_thread():
            pwc.hmm(traces, k=2)

    ours = {
        "k=2": lambda: pwc.hmm(traces, k=2),
        "k=2, one thread": on_one_thread,
        "k chosen": lambda: pwc.hmm(traces),
    }
    with threadpool_limits(1):  # idle BLAS threads spin, and hmmlearn's matrices are tiny
        *times, peer = best_times(*ours.values(), lambda: _hmmlearn_states(traces))
    for label, seconds, least in zip(ours, times, (10, 10, 0), strict=True):
        yield Figure(
            f"hmm, {label}, against a loop over hmmlearn with k=2",
            f"{peer / seconds:.1f}× ({1e3 * seconds:.0f} ms against {1e3 * peer:.0f} ms)",
            f"≥ {least}×" if least else "",
            peer / seconds >= least,
        )


def _ion_channels() -> Iterator[Figure]:
    from hmmlearn.hmm import GaussianHMM
    from threadpoolctl import threadpool_limits

    if not (DATA / "single_molecule").exists():
        return
    for name, (label, least) in _RECORDINGS.items():
        current, opened = recording(name)
        f1, jumps = channel_score(pwc.hmm(current).signal, current, opened)
        value, target = f"{f1:.3f}; {jumps:.2f}", f"≥ {least}; 0.8 to 1.2"
        met = f1 >= least and abs(jumps - 1) <= 0.2
        yield Figure(f"hmm, {label}: macro-F1; jumps over true", value, target, met)

    current, opened = recording("5ch")

    def peer() -> np.ndarray:
        model = GaussianHMM(6, "tied", n_iter=50, random_state=0).fit(current[:, None])
        return model.means_[model.predict(current[:, None]), 0]

    with threadpool_limits(1):
        f1, _ = channel_score(peer(), current, opened)
        ours, theirs = best_times(lambda: pwc.hmm(current), peer)
    yield Figure("hmmlearn, k=6, tied, 50 iterations, five channels: macro-F1", f"{f1:.3f}")
    yield Figure(
        "hmm, k chosen, five channels, against that",
        f"{theirs / ours:.1f}× ({1e3 * ours:.0f} ms against {1e3 * theirs:.0f} ms)",
        "≥ 5×",
        theirs / ours >= 5,
    )


def _against_dynamax() -> Iterator[Figure]:
    """It gets k-means' start, a compiled loop and just 10 steps, and has no model to choose."""
    try:
        import jax
        from dynamax.hidden_markov_model import GaussianHMM
    except ImportError:
        return
    rng, size = np.random.default_rng(0), 100_000
    states = rng.integers(6, size=size)[np.cumsum(rng.random(size) < 0.02)]
    x, model = states + 0.3 * rng.normal(size=size), GaussianHMM(6, 1)
    column = jax.numpy.asarray(x[:, None], "float32")
    start, free = model.initialize(jax.random.key(0), "kmeans", emissions=column)

    @jax.jit
    def peer(start: Any) -> Any:
        fitted = model.fit_em(start, free, column, num_iters=10, verbose=False)[0]
        return fitted.emissions.means[model.most_likely_states(fitted, column), 0]

    with one_thread():
        ours, theirs = best_times(lambda: pwc.hmm(x, k=6), lambda: peer(start).block_until_ready())
    right = [np.mean(np.abs(each - states) < 0.5) for each in (pwc.hmm(x, k=6).signal, peer(start))]
    yield Figure(
        "hmm and dynamax, k=6 on 100,000 samples: states right", "{:.2%}, {:.2%}".format(*right)
    )
    yield Figure(
        "hmm on one thread, against dynamax with 10 steps",
        f"{theirs / ours:.1f}× ({1e3 * ours:.0f} ms against {1e3 * theirs:.0f} ms)",
        "≥ 1×",
        theirs >= ours,
    )


def _telegraph(shape: tuple[int, int], dwell: float, noise: float) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    switches = np.cumsum(rng.random(shape) < 1 / dwell, axis=1)
    states = (rng.integers(2, size=(shape[0], 1)) + switches) % 2
    return states, states + noise * rng.normal(size=shape)


def _shared_rates() -> Iterator[Figure]:
    matrix = pwc.hmm(_telegraph((100, 200), 100, 0.3)[1], shared=True).params["transition_matrix"]
    error = np.abs(100 * matrix[0, [0, 1], [1, 0]] - 1).max()
    what = "hmm, shared by 100 traces of 200 samples: error of the worse rate"
    yield Figure(what, f"{error:.0%}", "≤ 20%", error <= 0.2)


def _limits() -> Iterator[Figure]:
    """Two states a unit apart, with dwells of 50 in noise of 0.2, under one trouble at a time."""
    shape, t = (10, 3000), np.arange(3000)
    (states, x), white = _telegraph(shape, 50, 0.2), np.random.default_rng(1).normal(size=shape)
    sweeps = {
        "more noise of": ((0.4, 0.6, 0.8), lambda size: size * white),
        "hum of 0.5 with a period of": ((5, 200, 1000), lambda p: 0.5 * np.sin(2 * np.pi * t / p)),
        "hum of period 100 and size": ((0.1, 0.3, 10), lambda a: a * np.sin(2 * np.pi * t / 100)),
        "a random walk with steps of": ((0.01, 0.03, 0.1), lambda step: np.cumsum(step * white, 1)),
    }
    for label, (values, trouble) in sweeps.items():
        with warnings.catch_warnings(action="ignore", category=pwc.FitWarning):
            fits = [pwc.hmm(x + trouble(value)) for value in values]
        right = [np.mean(np.mean(fit.states == states, axis=1) > 0.95) for fit in fits]
        what = f"hmm, rows with 95% of states right, under {label} {', '.join(map(str, values))}"
        yield Figure(what, ", ".join(f"{share:.0%}" for share in right))


def _noises() -> Iterator[Figure]:
    """Two states with dwells of 100, in noise that is not white and Gaussian."""
    from scipy.signal import bessel, lfilter

    shape, rng = (10, 4000), np.random.default_rng(1)
    states, white = _telegraph(shape, 100, 0.0)[0], rng.normal(size=(2, *shape))
    slow = lfilter([0.19**0.5], [1, -0.9], white[0])
    recordings = {
        "AR(0.9) noise of 0.25": states + 0.25 * slow,
        "that and white noise of 0.1": states + 0.25 * slow + 0.1 * white[1],
        "noise of 0.4 and a Bessel filter": lfilter(*bessel(4, 0.3), states + 0.4 * white[0]),
        "counts of 0.1 and 3.1": rng.poisson(0.1 + 3 * states),
        "noise of 0.2, rounded to 0.5": np.round(2 * states + 0.4 * white[0]) / 2,
        "noise of 0.2 and a rail at 0.2": np.maximum(states + 0.2 * white[0], 0.2),
    }
    for label, x in recordings.items():
        with warnings.catch_warnings(action="ignore", category=pwc.FitWarning):
            fit = pwc.hmm(x)
        jumps = np.count_nonzero(np.diff(fit.states)) / np.count_nonzero(np.diff(states))
        right = np.mean(fit.params["k"] == 2)
        what = f"hmm, {label}: rows with two states; jumps over true"
        met = bool(right >= 0.9 and abs(jumps - 1) <= 0.2)
        yield Figure(what, f"{right:.0%}; {jumps:.2f}", "≥ 90%; 0.8 to 1.2", met)


def _random_recordings(count: int = 400) -> Iterator[Figure]:
    """Those with levels that recur, at least 8 jumps, and steps of 4 noises or more.

    Under a slow response the path jumps where the change begins, so that gets 2 samples more room.
    """
    drawn = [draw(seed, recurring=True) for seed in range(FIRST_SEED, FIRST_SEED + count)]
    drawn = [each for each in drawn if each.least_step >= 4 and len(each.jumps) >= 8]
    with warnings.catch_warnings(action="ignore", category=pwc.FitWarning):
        fits = pwc.hmm([each.x for each in drawn])
    pairs = zip(drawn, fits.jumps(), strict=True)
    scores = np.array([jump_f1(r.jumps, j, r.margin + 2 * (r.margin > 2)) for r, j in pairs])
    what = "hmm, random recordings of recurring levels: F1; rows below 0.5"
    yield Figure(what, f"{scores.mean():.3f}; {np.mean(scores < 0.5):.1%}")


def measure() -> Iterator[Figure]:
    recorded = _single_molecules, _ion_channels, _against_dynamax
    for section in (*recorded, _shared_rates, _noises, _limits, _random_recordings):
        yield from section()
