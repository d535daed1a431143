"""The derivatives of `hmm`'s answer.

The gradient of the energy is the posterior mean of the complete data's (Fisher's identity). A
fitted parameter moves so as to keep its own gradient at 0, by the implicit function theorem. The
second derivatives for that are central differences of the gradient. The path is locally constant.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..._autodiff.linear_maps import Derivative, with_linear_maps
from ..._backends.arrays import Array, arange, namespace
from ..._compiler.native import Buffer, run_native
from ..._inputs.rules import UnsupportedError
from ..._routines.markov.baum_welch import RAREST_TRANSITION
from ..._routines.markov.gaussians import Gaussians, Observed
from .fit import fit_states, in_double_precision
from .records import Given, HmmFit
from .training import Training

_INPUTS = ("x", "weights", "sigma", "levels", "deviations", "transitions")
_OUTPUTS = ("signal", "baseline", "settings", "levels", "deviations", "transitions", "energy")
_STEP = 1e-5  # about the cube root of the rounding error, which is best for central differences
_RIDGE = 1e-9  # of the largest curvature: above the differences' error, where there is no other


def differentiable_fit(
    given: Given, most: int, channels: int, shared: bool, training: Training
) -> HmmFit:
    """The model of each row, or of all, with room for `most` states and NaN in what is unused."""
    xp, rows = namespace(given.x), given.x.shape[0]
    given = Given(*(xp.broadcast_to(each, (rows, *each.shape[1:])) for each in given))
    maps = (
        functools.partial(_apply, way, rows if shared else 1, training.held)
        for way in (_Optimum.push, _Optimum.pull)
    )
    solve = functools.partial(
        fit_states, most=most, channels=channels, shared=shared, training=training
    )
    answer = with_linear_maps(solve, Derivative(_INPUTS, _OUTPUTS, *maps), given)
    k = answer.settings[:, :1]
    used = xp.astype(arange(most, k), k.dtype) < k
    return answer._replace(
        levels=xp.where(used, answer.levels, xp.nan),
        deviations=xp.where(used, answer.deviations, xp.nan),
        transitions=xp.where(used[:, :, None] & used[:, None, :], answer.transitions, xp.nan),
        correlations=xp.where(used[:, :, None], answer.correlations, xp.nan),
    )


def _apply(
    way: Callable[..., list[Array]],
    together: int,
    held: frozenset[str],
    given: Given,
    answer: HmmFit,
    changes: Sequence[Array],
) -> Sequence[Array]:
    def native(*arrays: Array) -> list[Array]:
        wide = iter(in_double_precision(arrays))
        given = Given._make(next(wide) for _ in Given._fields)
        answer = HmmFit._make(next(wide) for _ in HmmFit._fields)
        found = way(_Optimum(given, answer, together, held), *wide)
        return [each.astype(arrays[0].dtype) for each in found]

    record, names = (answer, _OUTPUTS) if way is _Optimum.push else (given, _INPUTS)
    outputs = [Buffer(tuple(getattr(record, name).shape[1:])) for name in names]
    return run_native(native, [*given, *answer, *changes], outputs)


_ZERO: Any = 0.0  # it broadcasts against an array of any library


class _Vector(NamedTuple):
    """By row, a change or a gradient: in x and the levels by the noise, and else in logarithms."""

    x: Array  # this and the next may be _ZERO
    weights: Array
    model: Array  # the levels, deviations and transitions in turn, and last the noise


class _Optimum:
    """NumPy or CuPy code. Each `together` rows in turn share a model."""

    def __init__(self, given: Given, answer: HmmFit, together: int, held: frozenset[str]) -> None:
        self.given, self.answer, self.together, self.held = given, answer, together, held
        xp, self.room = namespace(given.x), answer.levels.shape[1]
        self.xp, self.rank, self.row = xp, xp.arange(self.room), xp.arange(len(given.x))[:, None]
        self.used = self.rank < answer.settings[:, :1]
        self.unit, self.floor = answer.scales[:, :1], answer.scales[:, 1]
        self.is_narrowest = answer.deviations <= answer.scales[:, 2:]
        # The outliers' density and the narrowest state go with the noise of the median row.
        is_median = (given.sigma == self.unit[:, 0]) * (1.0 - given.failed)
        self.noise_share = is_median / xp.maximum(self._pooled(is_median), 1.0) / given.sigma
        self.order = xp.argsort(given.levels, axis=1, stable=True)

    def push(self, x: Array, weights: Array, sigma: Array, *model: Array) -> list[Array]:
        self._require(self.given.n > 0)
        xp, answer, zeros = self.xp, self.answer, self.xp.zeros(self.answer.transitions.shape)
        noise = self._pooled(sigma * self.noise_share)[:, None]
        parts = [zeros[:, 0], noise * self.is_narrowest, zeros]
        for i, (name, scale) in enumerate(self._scales().items()):
            if name in self.held:
                parts[i] = xp.where(scale > 0, self._sorted(model[i], self.order) / scale, 0.0)
        change = _Vector(x / self.unit, weights / self.given.weights, self._joined(*parts, noise))
        if self._free:
            change = change._replace(model=change.model - self._solve(self._along(change).model))
        slope = self._gradient()
        energy: Any = sum(
            (one * other).sum(axis=1) for one, other in zip(slope, change, strict=True)
        )
        *parts, _ = self._parts(change.model)
        parts[2] = self._centred(parts[2])
        model = tuple(
            part * scale for part, scale in zip(parts, self._scales().values(), strict=True)
        )
        signal = model[0][self.row, answer.states]
        return [signal, 0 * signal, 0 * answer.settings, *model, energy]

    def pull(self, signal: Array, *others: Array) -> list[Array]:
        xp, (*_, levels, deviations, transitions, energy) = self.xp, others
        touched = [(each != 0).reshape(len(signal), -1).any(axis=1) for each in (signal, *others)]
        self._require(functools.reduce(xp.logical_or, touched))
        by_state = [(signal * (self.answer.states == a)).sum(axis=1) for a in range(self.room)]
        parts = [levels + xp.stack(by_state, axis=1), deviations, transitions]
        parts = [part * scale for part, scale in zip(parts, self._scales().values(), strict=True)]
        if "transitions" not in self.held:
            parts[2] -= self.answer.transitions * parts[2].sum(axis=2, keepdims=True)
        direct = self._joined(*parts, 0 * self.unit)
        found = _Vector(*(energy[:, None] * each for each in self._gradient()))
        found = found._replace(model=found.model + direct)
        # The energy of a row with a model of its own is stationary in what is fitted.
        pressure = found.model if self.together > 1 else direct
        if self._free and bool(pressure.any()):
            back = self._along(_Vector(0 * found.x, 0 * found.weights, self._solve(pressure)))
            found = _Vector(*(one - other for one, other in zip(found, back, strict=True)))
        *parts, noise = self._parts(found.model)
        if "deviations" not in self.held:
            noise = noise + (parts[1] * self.is_narrowest).sum(axis=1, keepdims=True)
        model = [
            self._sorted(xp.where(scale > 0, part / scale, 0.0), xp.argsort(self.order, axis=1))
            if name in self.held
            else xp.zeros(getattr(self.given, name).shape)
            for part, (name, scale) in zip(parts, self._scales().items(), strict=True)
        ]
        sigma = self._pooled(noise[:, 0]) * self.noise_share
        return [found.x / self.unit, found.weights / self.given.weights, sigma, *model]

    def _require(self, wanted: Array) -> None:
        if bool((wanted & (self.answer.smooth == 0) & (self.given.failed == 0)).any()):
            raise UnsupportedError(
                "hmm has derivatives only where it has converged, and has one channel, white "
                "Gaussian noise, no baseline and no spread between rows. Pass 0 for hum, drift, "
                "spread, autoregression, rounding, railed, dropouts, counts and outlier_share, or "
                "raise max_iter"
            )

    def _scales(self) -> dict[str, Array]:
        """Each part's change for one of its coordinate; 0 where it has none."""
        used, chances = self.used, self.answer.transitions
        return {
            "levels": used * self.unit,
            "deviations": used * self.answer.deviations,
            "transitions": chances * (chances > 2 * RAREST_TRANSITION),
        }

    def _sorted(self, values: Array, order: Array) -> Array:
        if values.ndim == 2:
            return values[self.row, order]
        return values[self.row[..., None], order[..., None], order[:, None]]

    def _joined(self, *parts: Array) -> Array:
        return self.xp.concat([part.reshape(len(part), -1) for part in parts], axis=1)

    def _parts(self, model: Array) -> list[Array]:
        room = self.room
        transitions = model[:, 2 * room : -1].reshape(-1, room, room)
        return [model[:, :room], model[:, room : 2 * room], transitions, model[:, -1:]]

    def _pooled(self, values: Array) -> Array:
        sums = values.reshape(-1, self.together, *values.shape[1:]).sum(axis=1)
        return self.xp.repeat(sums, self.together, axis=0)

    def _centred(self, change: Array) -> Array:
        """That of the transitions' logarithms, if their rows must go on adding up to 1."""
        mean = (change * self.answer.transitions).sum(axis=2, keepdims=True)
        return change if "transitions" in self.held else change - mean

    def _gradient(self, change: _Vector | None = None) -> _Vector:
        """Of the energy, after that `change`."""
        xp, given, answer = self.xp, self.given, self.answer
        change = change or _Vector(_ZERO, _ZERO, xp.zeros((len(given.x), (self.room + 1) ** 2)))
        shift, widening, tilt, noise = self._parts(change.model)
        origin, weights = answer.levels[:, :1], given.weights * xp.exp(change.weights)
        x, levels = (given.x - origin) / self.unit + change.x, (answer.levels - origin) / self.unit
        levels, precision = levels + shift, self.unit / answer.deviations * xp.exp(-widening)
        transitions = answer.transitions * xp.exp(tilt)
        if "transitions" not in self.held:
            transitions /= xp.maximum(transitions.sum(axis=2, keepdims=True), 1e-300)
        # A state that is not used has no density, and no move leads to it.
        heights = xp.where(self.used, xp.log(precision), -1e3)
        model = Gaussians(
            levels[..., None], precision[..., None, None], heights, transitions + 1e-200
        )
        samples = Observed(x[:, None], given.n, weights, self.floor * xp.exp(-noise[:, 0]))
        _, chances, moves = samples.chances(model)
        z = xp.where(chances > 0, (x[:, None] - levels[..., None]) * precision[..., None], 0.0)
        pull, squares = chances * weights[:, None] * z * precision[..., None], chances * z * z
        squares, visits = squares * weights[:, None], chances.sum(axis=2)
        if "transitions" not in self.held:
            moves = moves - transitions * moves.sum(axis=2, keepdims=True)
        outliers = given.n[:, None] - visits.sum(axis=1, keepdims=True)
        slope = self._joined(-pull.sum(axis=2), visits - squares.sum(axis=2), -moves, outliers)
        by_weight = 0.5 * (squares.sum(axis=1) - (xp.arange(x.shape[1]) < given.n[:, None]))
        by_weight = by_weight if weights.shape[1] > 1 else by_weight.sum(axis=1, keepdims=True)
        is_real = 1.0 - given.failed[:, None]
        return _Vector(*(is_real * each for each in (pull.sum(axis=1), by_weight, slope)))

    def _along(self, change: _Vector) -> _Vector:
        """The gradient's derivative in a direction."""
        xp = self.xp
        size = xp.abs(self._joined(*change)).max(axis=1).reshape(-1, self.together).max(axis=1)
        step = _STEP / xp.repeat(xp.maximum(size, 1e-200), self.together)[:, None]
        ends = (self._gradient(_Vector(*(h * each for each in change))) for h in (step, -step))
        return _Vector(*((one - other) / (2 * step) for one, other in zip(*ends, strict=True)))

    @functools.cached_property
    def _free(self) -> list[Array]:
        """The directions in which each row's model is fitted. Some are 0 for some rows."""
        xp, rank, settings, found = self.xp, self.rank, self.answer.settings, []
        tied, even, zeros = settings[:, 1:2] > 0, settings[:, 2:3] > 0, 0 * self.answer.transitions
        none, most = zeros[:, 0], int(settings[:, 0].max())
        for a in range(most):
            line = xp.where(even, rank**a if a < 2 else 0, rank == a) * self.used
            width = xp.where(tied, a == 0, rank == a) * (self.used & ~self.is_narrowest)
            found += [(line, none, zeros)] * ("levels" not in self.held)
            found += [(none, width, zeros)] * ("deviations" not in self.held)
            for b in range(most if "transitions" not in self.held else 0):
                move = (rank[:, None] == a) & (rank == b) & (self.answer.transitions > 0)
                found += [(none, none, move)] * (a != b and bool(move.any()))
        return [self._joined(*parts, none[:, :1]) for parts in found]

    def _solve(self, pressure: Array) -> Array:
        """The change in what is fitted that would change its gradient by `pressure`."""
        xp, nothing = self.xp, self.xp.zeros((len(pressure), 1))
        columns = [self._along(_Vector(nothing, nothing, each)).model for each in self._free]
        basis, first = xp.stack(self._free, axis=1), slice(None, None, self.together)
        hessian = self._pooled(basis @ xp.stack(columns, axis=2))[first]
        ridge = _RIDGE * (1 + xp.abs(hessian).max(axis=(1, 2), keepdims=True))
        force = self._pooled(basis @ pressure[..., None])[first]
        steps = xp.linalg.solve(hessian + ridge * xp.eye(len(columns)), force)
        return (xp.repeat(steps, self.together, axis=0) * basis).sum(axis=1)
