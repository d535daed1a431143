"""The methods of the gallery, with the parameters of the paper's captions, and its signals."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import pwcgpu as pwc
from pwcgpu import kernels, losses, solvers

SIZE, NOISE, SEEDS = 100, 0.25, 100


class Method(NamedTuple):
    panel: str  # its letter in the paper's Figures 3 and 4, if it has one
    function: Callable[..., pwc.Result]
    options: dict[str, Any]

    def __call__(self, x: np.ndarray) -> pwc.Result:
        return self.function(x, **self.options)

    @property
    def label(self) -> str:
        options = ", ".join(f"{name}={value}" for name, value in self.options.items())
        return f"{self.function.__name__}({options})"


METHODS = [
    Method("a", pwc.iterated_median, {"half_width": 1}),
    Method("b", pwc.total_variation, {"gamma": 1.5}),
    Method("c", pwc.objective_step_fit, {}),
    Method("d", pwc.mean_shift, {"radius": 0.42}),
    Method("e", pwc.soft_mean_shift, {"beta": 15}),
    Method("f", pwc.kmeans, {"k": 2}),
    Method("g", pwc.convex_clustering, {"gamma": 0.02}),
    Method("h", pwc.bilateral, {"beta": 10, "half_width": 2}),
    Method("i", pwc.robust_total_variation, {"gamma": 1.5}),
    Method("j", pwc.soft_mean_shift_tv, {"beta": 10, "gamma": 2}),
    Method("k", pwc.jump_penalty, {"gamma": 1}),
    Method("l", pwc.robust_jump_penalty, {"gamma": 3}),
    Method("m", pwc.weighted_convex_clustering, {"gamma": 1, "radius": 0.22}),
    Method("n", pwc.convex_mean_shift, {"time": 1, "radius": 0.22}),
    Method("", pwc.soft_mean_shift, {"beta": 15, "max_iter": 5, "tol": 0}),
    Method("", pwc.bilateral, {"beta": 10, "half_width": 2, "max_iter": 5, "tol": 0}),
    Method("", pwc.weighted_convex_clustering, {"gamma": 0.1, "radius": 0.22}),
    Method("", pwc.denoise, {}),
    Method("", pwc.soft_mean_shift_tv, {}),
    Method("", pwc.step_fit, {}),
    Method("", pwc.hmm, {}),
    Method("", pwc.hmm, {"k": 2}),
    Method("", pwc.haar_shrinkage, {}),
    Method("", pwc.chung_kennedy, {}),
    Method("", pwc.trimmed_mean, {}),
    Method("", pwc.modified_trimmed_mean, {}),
    Method("", pwc.linear_diffusion, {}),
]


class Run(NamedTuple):
    """A solver's way to its answer: `paths[row][k]` is a row's fit after step k."""

    panel: str
    title: str
    paths: Sequence[np.ndarray]


def unit_step(size: int = SIZE) -> np.ndarray:
    return np.repeat([0.0, 1.0], size // 2)


def noisy_steps(size: int = SIZE) -> np.ndarray:
    noise = [np.random.default_rng(seed).normal(size=size) for seed in range(SEEDS)]
    return unit_step(size) + NOISE * np.array(noise)


def with_outliers(height: float) -> np.ndarray:
    """They point away from the other level, or k-means could not ignore them as the paper says."""
    x = noisy_steps()
    x[:, [SIZE // 4, 3 * SIZE // 4]] = [-height, 1 + height]
    return x


def with_drift(rise: float) -> np.ndarray:
    return noisy_steps() + np.linspace(-rise / 2, rise / 2, SIZE)


def solver_runs(x: np.ndarray) -> Iterator[Run]:
    """Figure 5's solvers on a batch. The paper gives no parameters; these suit 20 samples."""
    everywhere, square = kernels.Global(), pwc.likelihood(losses.Square())

    def descend(functional: pwc.Functional, **options: Any) -> np.ndarray:
        return pwc.minimize(functional, x, record_path=True, **options).path.swapaxes(0, 1)

    followed = [
        np.array([path.at(gamma) for gamma in [*path.knots[path.knots < 1], 1.0]])
        for path in pwc.total_variation_path(x)
    ]
    yield Run("a", "total variation, path to γ = 1", followed)
    shift = pwc.regularizer(losses.Hard(0.42), sequence=everywhere)
    yield Run("b", "mean shift, adaptive Euler", descend(shift))
    lloyd = functools.partial(pwc.kmeans, x, k=2, solver=solvers.AdaptiveEuler())
    rounds = [lloyd(max_iter=k + 1, tol=0).signal for k in range(lloyd().iterations.max())]
    yield Run("c", "k-means, adaptive Euler", np.stack([x, *rounds], axis=1))
    bilateral = pwc.regularizer(losses.Soft(15.0), sequence=kernels.Hard(5))
    yield Run("d", "bilateral, adaptive Euler", descend(bilateral))
    both = pwc.likelihood(losses.Soft(10.0), sequence=everywhere)
    both += 1.0 * pwc.regularizer(losses.Absolute())
    midpoint = descend(both, solver=solvers.Midpoint(1e-3), max_iter=1000, tol=0)
    yield Run("e", "soft mean shift TV, midpoint", midpoint)
    placed = pwc.jump_penalty(x, gamma=0.5, solver=solvers.Greedy("placement"))
    counts = [len(jumps) for jumps in placed.jumps()]
    fits = [pwc.step_fit(x, n_jumps=np.minimum(k, counts)).signal for k in range(max(counts) + 1)]
    yield Run("f", "jump penalty, placement", np.stack([x, *fits], axis=1))
    pairs = pwc.regularizer(losses.Absolute(), sequence=everywhere, value=kernels.Hard(0.42))
    euler = descend(square + 0.05 * pairs, solver=solvers.Euler(2e-3), max_iter=1000, tol=0)
    yield Run("g", "weighted convex clustering, Euler", euler)
    yield Run("", "soft mean shift TV, proximal", descend(both, solver=solvers.Proximal()))
