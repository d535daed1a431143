"""Total variation and the jump penalty against their peers, on batches and on long signals."""

from typing import Any

import numpy as np

import pwcgpu as pwc

from .harness import signals
from .workloads import NOISE, Peer, Workload, same

_LONG = 4_000_000


def _total_variation(x: np.ndarray, target: float) -> Workload:
    from TVDCondat2013 import tvd_2013

    peer = Peer("TVDCondat2013", lambda x: [tvd_2013(row, 1.0) for row in x], same(1e-9), target)
    return Workload(
        "total variation", x, lambda x: pwc.total_variation(x, gamma=1.0).signal, [peer]
    )


def total_variation() -> Workload:
    return _total_variation(signals(2000, 1000), 4)


def long_total_variation() -> Workload:
    return _total_variation(signals(1, _LONG), 2.5)


def short_total_variation() -> Workload:
    def check(x: np.ndarray, ours: np.ndarray, _: Any) -> None:
        np.testing.assert_array_equal(ours, pwc.total_variation(x, gamma=1.0).signal[0])

    def ours(x: Any) -> Any:
        return pwc.total_variation(x[0], gamma=1.0).signal

    peer = Peer("`np.median`, for scale", lambda x: np.median(x[0]), check, 0.2)
    return Workload("total variation", signals(1, 100), ours, [peer])


def _jump_penalty(name: str, x: np.ndarray, targets: dict[str, float | None]) -> Workload:
    import fastcpd
    from skchange.detectors import FPOP

    penalty = float(np.log(x.shape[1]))
    gamma = penalty * NOISE**2
    options = {"cost_adjustment": "BIC", "trim": 0, "variance_estimation": [[NOISE**2]]}

    def by_fastcpd(x: np.ndarray) -> list[Any]:
        return [fastcpd.detect_mean(row, beta=penalty, cp_only=True, **options).cp_set for row in x]

    def by_skchange(x: np.ndarray) -> list[Any]:
        detector = FPOP(penalty=2 * gamma).fit(x[0, :, None])
        return [detector.predict(row[:, None]) for row in x]

    def energy(row: np.ndarray, jumps: Any) -> float:
        parts = np.split(row, np.asarray(jumps, int))
        return sum(part.var() * len(part) for part in parts) / 2 + gamma * len(jumps)

    def check(x: np.ndarray, ours: np.ndarray, theirs: Any) -> None:
        """We are never worse, and the peer is within 0.1% on average: it is the same objective."""
        own = np.array(
            [energy(row, np.flatnonzero(np.diff(m)) + 1) for row, m in zip(x, ours, strict=True)]
        )
        other = np.array([energy(row, jumps) for row, jumps in zip(x, theirs, strict=True)])
        np.testing.assert_array_less(own, other * (1 + 1e-9))
        np.testing.assert_allclose(other.mean(), own.mean(), rtol=1e-3)

    runs = {"skchange `FPOP`": by_skchange, "fastcpd": by_fastcpd}
    peers = [Peer(peer, runs[peer], check, target) for peer, target in targets.items()]
    return Workload(name, x, lambda x: pwc.jump_penalty(x, gamma=gamma).signal, peers)


def jump_penalty() -> Workload:
    targets = {"skchange `FPOP`": None, "fastcpd": 40.0}
    return _jump_penalty("jump penalty", signals(2000, 1000), targets)


def long_jump_penalty() -> Workload:
    return _jump_penalty("jump penalty", signals(1, _LONG), {"skchange `FPOP`": 4})


def sparse_jump_penalty() -> Workload:
    name, x = "jump penalty, a jump every 20,000", signals(1, _LONG, dwell=20_000)
    return _jump_penalty(name, x, {"skchange `FPOP`": 3})


WORKLOADS = [
    total_variation,
    long_total_variation,
    short_total_variation,
    jump_penalty,
    long_jump_penalty,
    sparse_jump_penalty,
]
