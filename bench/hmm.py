"""`hmm` on the kinSoft challenge's two-state traces, against a loop over hmmlearn."""

from collections.abc import Iterator

import numpy as np

import pwcgpu as pwc

from .harness import DATA, Figure, best_times, one_thread


def _states(fits: pwc.Results) -> list[np.ndarray]:
    """Each sample's level, numbered from the lowest."""
    return [np.searchsorted(fit.params["levels"], fit.signal) for fit in fits]


def _hmmlearn_states(traces: list[np.ndarray]) -> list[np.ndarray]:
    from hmmlearn.hmm import GaussianHMM

    states = []
    for trace in traces:
        model = GaussianHMM(2, random_state=0).fit(trace[:, None])
        states.append(model.means_[:, 0].argsort().argsort()[model.predict(trace[:, None])])
    return states


def measure() -> Iterator[Figure]:
    from threadpoolctl import threadpool_limits

    path = DATA / "single_molecule" / "kinsoft_train_level1_traces.csv"
    if not path.exists():
        return
    table = np.genfromtxt(path, delimiter=",", names=True)
    traces = np.split(table["fret_E"], np.flatnonzero(np.diff(table["trace"])) + 1)

    def accuracy(states: list[np.ndarray]) -> float:
        return float(np.mean(np.concatenate(states) + 1 == table["state"]))

    for label, k in (("k=2", 2), ("k chosen", None)):
        right = accuracy(_states(pwc.hmm(traces, k=k)))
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
