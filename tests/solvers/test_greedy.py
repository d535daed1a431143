"""Stepwise placement and removal, against the rules written out literally and brute force."""

import functools
from itertools import combinations, pairwise

import numpy as np
import pytest
from scipy.optimize import brentq
from support.signals import awkward, steps

import pwcgpu as pwc
from pwcgpu import losses, solvers

STRATEGIES = ("placement", "removal", "alternating")
METHODS = {1: pwc.robust_jump_penalty, 2: pwc.jump_penalty}


class Literal:
    """Costs of segmentations, from the definition. A segmentation is a tuple of jumps."""

    def __init__(self, x, p=2, w=None):
        self.x, self.p, self.w = x, p, np.ones(len(x)) if w is None else w
        self.cost = functools.cache(self._cost)

    def _cost(self, a, b):
        x, w, p = self.x[a:b], self.w[a:b], self.p
        levels = x
        if p == 2:
            levels = [w @ x / w.sum()]
        elif p > 1 and np.ptp(x) > 0:
            pull = lambda m: w @ (np.sign(x - m) * np.abs(x - m) ** (p - 1))  # noqa: E731
            levels = [brentq(pull, x.min(), x.max(), xtol=1e-14)]
        return min(w @ np.abs(x - level) ** p / p for level in levels)

    def segments(self, jumps):
        return list(pairwise([0, *sorted(jumps), len(self.x)]))

    def misfit(self, jumps):
        return sum(self.cost(a, b) for a, b in self.segments(jumps))

    def additions(self, jumps, shortest=1):
        inside = (range(a + shortest, b - shortest + 1) for a, b in self.segments(jumps))
        return [tuple(sorted((*jumps, k))) for each in inside for k in each]

    def removals(self, jumps):
        return [tuple(k for k in jumps if k != gone) for gone in jumps]

    def descend(self, jumps, neighbours, energy):
        while energy(best := min(neighbours(jumps), key=energy, default=jumps)) < energy(jumps):
            jumps = best
        return jumps

    def placed(self, count):
        fits = [()]
        for _ in range(count):
            fits.append(min(self.additions(fits[-1]), key=self.misfit))
        return fits

    def best(self, count):
        inner = range(1, len(self.x))
        return [min(combinations(inner, k), key=self.misfit) for k in range(count + 1)]

    def counter_fit_choice(self, fits):
        def score(jumps):
            n, misfit = len(self.x), self.misfit(jumps)
            penalised = [self.criterion(fit) + 1.5 * len(fit) * np.log(n) for fit in fits]
            if not jumps or penalised[len(jumps)] >= min(penalised[: len(jumps)]):
                return 0
            counter = {
                min(range(a + 1, b), key=lambda k: self.cost(a, k) + self.cost(k, b), default=a)
                for a, b in self.segments(jumps)
            }
            return self.misfit(counter - {0}) / misfit

        return max(fits, key=score)

    def criterion(self, jumps):
        return len(self.x) * np.log(self.misfit(jumps)) + len(jumps) * np.log(len(self.x))


def power_penalty(p, gamma):
    return pwc.likelihood(losses.Power(p)) + gamma * pwc.regularizer(losses.Count())


@pytest.mark.parametrize("p", [1, 1.05, 1.5, 2, 3, 12])
@pytest.mark.parametrize("strategy", ["placement", "removal"])
def test_each_strategy_is_the_literal_rule(p, strategy):
    for seed in range(4):
        x, solver = steps(seed, 24, dwell=6), solvers.Greedy(strategy)
        w, shortest = None, 1
        if p in METHODS:
            w = np.random.default_rng(seed).uniform(0.2, 3, 24)
            shortest = 1 + seed if strategy == "placement" else 1
            fit = METHODS[p](x, gamma=0.2, weights=w, min_length=shortest, solver=solver)
        else:
            fit = pwc.minimize(power_penalty(p, 0.2), x, solver=solver)
        literal = Literal(x, p, w)
        energy = lambda jumps: literal.misfit(jumps) + 0.2 * len(jumps)  # noqa: B023, E731
        if strategy == "placement":
            jumps = literal.descend(
                (), functools.partial(literal.additions, shortest=shortest), energy
            )
        else:
            jumps = literal.descend(tuple(range(1, 24)), literal.removals, energy)
        assert tuple(fit.jumps()) == jumps
        assert fit.energy == pytest.approx(energy(jumps), rel=1e-10)


@pytest.mark.parametrize("p", METHODS)
@pytest.mark.parametrize("shortest", [1, 3, 50])
@pytest.mark.parametrize("gamma", [0, 0.5])
def test_alternating_is_a_local_minimum_between_exact_and_either_alone(p, shortest, gamma):
    x = awkward(p, 40)
    solve = functools.partial(METHODS[p], x, gamma=gamma, min_length=shortest)
    *alone, both = (solve(solver=solvers.Greedy(strategy)) for strategy in STRATEGIES)
    assert np.all(both.energy >= solve().energy - 1e-10)
    for fit in (*alone, both):
        assert np.all(both.energy <= fit.energy + 1e-10)
        assert np.all(fit.segments().stop - fit.segments().start >= min(shortest, 40))
    for row, jumps, energy in zip(x, both.jumps(), both.energy, strict=True):
        literal = Literal(row, p)
        for other in literal.additions(jumps, shortest) + literal.removals(jumps):
            assert literal.misfit(other) + gamma * len(other) >= energy - 1e-9


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_every_position_is_open_under_a_minimum_length(strategy, backend):
    x = backend.round(30000 + np.repeat([2, 9], [7, 6]) + np.resize([0.25, -0.25], 13))
    fit = pwc.jump_penalty(
        backend.array(x), gamma=0.5, min_length=3, solver=solvers.Greedy(strategy)
    )
    assert fit.jumps().tolist() == [7]
    backend.check(fit.signal, np.repeat([x[:7].mean(), x[7:].mean()], [7, 6]))


@pytest.mark.parametrize("solver", [None, solvers.Greedy("placement")])
@pytest.mark.parametrize("p", [1.2, 3])
def test_other_powers_find_the_steps_of_long_signals_in_any_units(p, solver):
    x = np.repeat([0, 3, 1.0], [170, 45, 85]) + np.random.default_rng(0).normal(0, 0.2, 300)
    for scale in (1e-9, 1e6):
        fit = pwc.minimize(power_penalty(p, 2 * scale**p), scale * (x + 50), solver=solver)
        assert fit.jumps().tolist() == [170, 215]
        assert fit.energy / scale**p == pytest.approx(Literal(x, p).misfit((170, 215)) + 4)


@pytest.mark.parametrize("exact", [False, True])
def test_step_fits_follow_their_rules(exact):
    size, solver = (16, solvers.Exact()) if exact else (48, None)
    for seed in range(12):
        x = steps(seed, size, dwell=size // 3, noise=0.2)
        literal = Literal(x)
        fits = (literal.best if exact else literal.placed)(size // 4)
        by_count = pwc.step_fit(
            np.tile(x, (len(fits), 1)), n_jumps=np.arange(len(fits)), solver=solver
        )
        assert list(map(tuple, by_count.jumps())) == fits
        np.testing.assert_allclose(by_count.energy, list(map(literal.misfit, fits)))
        assert tuple(pwc.step_fit(x, solver=solver).jumps()) == literal.counter_fit_choice(fits)

        fit = pwc.objective_step_fit(x, solver=solver)
        with np.errstate(divide="ignore"):
            placed = literal.descend((), literal.additions, literal.criterion)
            jumps = min([placed, *fits] if exact else [placed], key=literal.criterion)
        assert tuple(fit.jumps()) == jumps
        assert fit.params["n_jumps"] == len(jumps)
        if len(jumps) < size - 1:
            assert fit.energy == pytest.approx(literal.criterion(jumps))


@pytest.mark.parametrize("solver", [None, solvers.Exact()])
@pytest.mark.parametrize("method", [pwc.step_fit, pwc.objective_step_fit])
def test_clean_constant_and_short_signals_come_back_as_they_are(method, solver):
    rows = [[0] * 10 + [4] * 10, [4] * 20, [0.1] * 3 + [0.7] * 9 + [0.3] * 4, [7], [1, 2]]
    fits = method(rows, solver=solver)
    assert [jumps.tolist() for jumps in fits.jumps()] == [[10], [], [3, 12], [], [1]]
    assert fits.converged.all()
    assert [signal.tolist() for signal in fits.signal] == rows


@pytest.mark.parametrize("solver", [None, solvers.Exact()])
def test_no_logarithm_of_zero_on_any_back_end(solver, backend):
    x = [[0] * 10 + [4] * 10, [4] * 20]
    fit = pwc.objective_step_fit(backend.array(x), solver=solver)
    backend.check(fit.signal, x)
    backend.check(fit.energy, 20 * np.log(np.finfo(backend.dtype).tiny) + np.log([20, 1]))


@pytest.mark.parametrize("solver", [None, solvers.Exact()])
def test_a_count_beyond_a_perfect_fit(solver):
    fit = pwc.step_fit([2, np.nan, 2, 8, 8, 1], n_jumps=99, solver=solver, nan_policy="omit")
    assert fit.signal.tolist() == [2, 2, 2, 8, 8, 1]
    assert fit.params["n_jumps"] == 2


@pytest.mark.parametrize("noise", [1e-10, 0.2])
def test_counter_fit_finds_a_staircase_and_leaves_noise_alone(noise):
    errors = np.random.default_rng(0).normal(0, noise, (20, 600))
    assert not pwc.step_fit(errors).params["n_jumps"].any()
    stairs = np.repeat(np.arange(10.0), 60)
    fit = pwc.step_fit(stairs + errors)
    assert np.all(np.abs(fit.signal - stairs).mean(axis=1) < noise / 4)
    assert np.median(fit.params["n_jumps"]) == 9
    single = pwc.step_fit(errors[:, :100] + 4 * noise * (np.arange(100) >= 50))
    assert np.count_nonzero(single.params["n_jumps"] == 1) >= 18


@pytest.mark.parametrize(
    "solve",
    [
        lambda x: pwc.step_fit(x, n_jumps=2),
        pwc.objective_step_fit,
        lambda x: pwc.minimize(power_penalty(1, 1.0), x, solver=solvers.Greedy()),
        lambda x: pwc.minimize(power_penalty(1.5, 1.0), x),
    ],
)
def test_derivatives_match_finite_differences(solve, jax):
    x, direction, probe = np.random.default_rng(1).normal(0, 0.1, (3, 30))
    x += np.repeat([0, 4, 1], [9, 14, 7])

    def value(x):
        fit = solve(x)
        return fit.signal @ probe + 0.01 * fit.energy

    expected = (value(x + 1e-6 * direction) - value(x - 1e-6 * direction)) / 2e-6
    gradient = jax.jit(jax.vmap(jax.grad(value)))(jax.numpy.asarray(x[None]))
    assert gradient[0] @ direction == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solvers.Greedy("both"), "strategy must be one of"),
        (lambda: pwc.step_fit([1, 2], n_jumps=-1), "n_jumps must be"),
        (lambda: pwc.step_fit([1, 2], solver=solvers.Greedy("removal")), "Greedy by placement"),
        (lambda: pwc.objective_step_fit(np.zeros(20_001), solver=solvers.Exact()), "20,000"),
        (lambda: pwc.total_variation([1, 2], solver=solvers.Greedy()), "do: Exact"),
        (lambda: pwc.minimize(power_penalty(0.5, 1), [1, 2], solver=solvers.Greedy()), "p ≥ 1"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_table_that_cannot_fit_is_refused_first():
    with pytest.raises(MemoryError, match="GiB"):
        pwc.step_fit(np.zeros(2_000_000), n_jumps=1_000_000, solver=solvers.Exact())


def test_long_segments_are_split_where_a_full_scan_would():
    rng = np.random.default_rng(0)
    square_wave = np.arange(5000) // 37 % 2 + rng.normal(0, 0.1, 5000)
    for x in (steps(0, 5000, dwell=400), rng.normal(size=5000), square_wave):
        x, jumps = x + 100, []
        for _ in range(30):
            gains = np.zeros(len(x))
            for a, b in pairwise([0, *sorted(jumps), len(x)]):
                k = np.arange(1, b - a)
                gains[a + k] = np.cumsum(x[a:b] - x[a:b].mean())[:-1] ** 2 * (1 / k + 1 / k[::-1])
            jumps.append(int(gains.argmax()))
        assert pwc.step_fit(x, n_jumps=30).jumps().tolist() == sorted(jumps)
