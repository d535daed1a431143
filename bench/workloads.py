"""The work that is timed: for each, our public call, the peers' calls, and how answers compare."""

import contextlib
import io
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import pwcgpu as pwc

from .harness import cauchy, signals

NOISE = 0.25


class Peer(NamedTuple):
    name: str
    run: Callable[[np.ndarray], Any]
    check: Callable[[np.ndarray, np.ndarray, Any], None]  # of the data, our answer and theirs
    target: float | None = None


class Workload(NamedTuple):
    name: str
    x: np.ndarray
    ours: Callable[[Any], Any]
    peers: list[Peer]


def same(tolerance: float) -> Callable[[np.ndarray, np.ndarray, Any], None]:
    def check(x: np.ndarray, ours: np.ndarray, theirs: Any) -> None:
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.abs(ours).max())

    return check


def _all_pairs(shape: tuple[int, int], peers: list[Peer]) -> Workload:
    functional, x = pwc.regularizer(cauchy(), sequence=pwc.kernels.Global()), signals(*shape)
    name = "Cauchy loss, all pairs, float32"
    return Workload(name, x.astype(np.float32), lambda x: functional.gradient(x, x), peers)


def custom_loss() -> Workload:
    import jax

    loss = cauchy()

    def by_hand(x: np.ndarray) -> list[np.ndarray]:
        return [4 * (d / (0.09 + d * d)).sum(axis=1) for d in (m[:, None] - m for m in x)]

    def keops(x: np.ndarray) -> np.ndarray:
        with contextlib.redirect_stdout(io.StringIO()):
            from pykeops.numpy import LazyTensor

            d = LazyTensor(x[:, :, None, None]) - LazyTensor(x[:, None, :, None])
            return 4 * (d / (d * d + 0.09)).sum(2, backend="CPU")[..., 0]

    autodiff = jax.jit(jax.vmap(jax.grad(lambda m: loss(m[:, None] - m).sum())))
    peers = [
        Peer("N×N NumPy", by_hand, same(1e-4), 100),
        Peer("`jit(vmap(grad(H)))`", lambda x: autodiff(x).block_until_ready(), same(1e-4), 20),
        Peer("PyKeOps, CPU", keops, same(1e-4)),
    ]
    return _all_pairs((16, 2048), peers)


def long_custom_loss() -> Workload:
    import jax

    loss, tile = cauchy(), 128

    def gradient(m: Any) -> Any:
        """The loss is even, so each pair pulls twice on its first sample."""
        of_tile = jax.grad(lambda part: 2 * loss(part[:, None] - m).sum())
        return jax.lax.map(of_tile, m.reshape(-1, tile)).ravel()

    tiled = jax.jit(lambda x: jax.lax.map(gradient, x))
    peer = Peer(
        "JAX, tiles under `lax.map`", lambda x: tiled(x).block_until_ready(), same(1e-4), 300
    )
    return _all_pairs((2, 32_768), [peer])


def cauchy_with_jumps() -> Workload:
    """The peer is our own fastest fit, of another loss: this may take up to ten times as long."""
    functional = pwc.likelihood(cauchy()) + 5 * pwc.regularizer(pwc.losses.Count())

    def check(x: np.ndarray, ours: np.ndarray, theirs: Any) -> None:
        np.testing.assert_array_less(
            functional.energy(ours, x), functional.energy(theirs, x) + 1e-3
        )

    gamma = NOISE**2 * np.log(1000)
    peer = Peer("our `jump_penalty`", lambda x: pwc.jump_penalty(x, gamma=gamma).signal, check, 0.1)
    return Workload(
        "Cauchy loss and a price per jump, float32",
        signals(200, 1000).astype(np.float32),
        lambda x: pwc.minimize(functional, x).signal,
        [peer],
    )


def robust_jump_penalty() -> Workload:
    from pottslab import min_l1_potts

    def check(x: np.ndarray, ours: np.ndarray, theirs: Any) -> None:
        own, other = (
            np.abs(x - m).sum(axis=1) + 2 * np.count_nonzero(np.diff(m), axis=1)
            for m in (ours, theirs)
        )
        np.testing.assert_allclose(own, other, rtol=1e-9)

    peer = Peer("pottslab", lambda x: np.array([min_l1_potts(row, 2.0)[0] for row in x]), check, 20)
    x = signals(100, 1000)
    return Workload(
        "robust jump penalty", x, lambda x: pwc.robust_jump_penalty(x, gamma=2).signal, [peer]
    )


def soft_mean_shift_step() -> Workload:
    def by_hand(x: np.ndarray) -> list[np.ndarray]:
        kernels = (np.exp(-7.5 * (m[:, None] - m) ** 2) for m in x)
        return [kernel @ m / kernel.sum(axis=1) for kernel, m in zip(kernels, x, strict=True)]

    def ours(x: Any) -> Any:
        return pwc.soft_mean_shift(x, beta=15, max_iter=1, tol=0).signal

    peer = Peer("N×N NumPy", by_hand, same(1e-12), 300)
    return Workload("one soft mean shift step", signals(8, 4096), ours, [peer])


def likelihood_mean_shift() -> Workload:
    from sklearn.cluster import MeanShift

    radius = 0.5

    def by_sklearn(x: np.ndarray) -> list[np.ndarray]:
        shift = MeanShift(bandwidth=radius, bin_seeding=True)
        return [shift.fit(row[:, None]).cluster_centers_[:, 0] for row in x]

    def check(x: np.ndarray, ours: np.ndarray, theirs: Any) -> None:
        """Our levels are modes. scikit-learn climbs from a grid, and from there we find its own."""
        functional = pwc.likelihood(pwc.losses.Hard(radius), sequence=pwc.kernels.Global())
        from_grid = pwc.minimize(functional, x, init=np.round(x / radius) * radius).signal
        for row, levels, modes, centres in zip(x, ours, from_grid, theirs, strict=True):
            near = np.abs(levels[:, None] - row) <= radius
            np.testing.assert_allclose(near @ row / near.sum(axis=1), levels, atol=1e-9)
            np.testing.assert_array_less(
                np.abs(centres[:, None] - modes).min(axis=1), 0.02 * radius
            )

    def ours(x: Any) -> Any:
        return pwc.likelihood_mean_shift(x, radius=radius).signal

    peer = Peer("scikit-learn `MeanShift`", by_sklearn, check, 500)
    return Workload("likelihood mean shift", signals(20, 1000), ours, [peer])


def kmeans() -> Workload:
    import ckwrap

    def by_ckwrap(x: np.ndarray) -> list[np.ndarray]:
        return [fit.centers[fit.labels] for fit in (ckwrap.ckmeans(row, 5) for row in x)]

    peer = Peer("ckwrap", by_ckwrap, same(1e-9), 2)
    return Workload(
        "k-means, k = 5", signals(2000, 1000), lambda x: pwc.kmeans(x, k=5).signal, [peer]
    )


def median_pass() -> Workload:
    import bottleneck

    def check(x: np.ndarray, ours: np.ndarray, theirs: Any) -> None:
        np.testing.assert_array_equal(ours[:, 5:-5], theirs[:, 10:])

    def ours(x: Any) -> Any:
        return pwc.iterated_median(x, half_width=5, max_iter=1, tol=0).signal

    peer = Peer("bottleneck", lambda x: bottleneck.move_median(x, 11), check, 2)
    return Workload("one median pass, window 11", signals(2000, 1000), ours, [peer])


WORKLOADS = [
    custom_loss,
    long_custom_loss,
    robust_jump_penalty,
    cauchy_with_jumps,
    soft_mean_shift_step,
    likelihood_mean_shift,
    kmeans,
    median_pass,
]
