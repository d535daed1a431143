"""Hum: a periodic baseline with harmonics, whose size and phase may change slowly, as mains' do."""

from collections.abc import Sequence
from typing import ClassVar

from ..._backends.arrays import Array, namespace
from ..._inputs.rules import Rule
from ..._routines.baseline.cells import LEAST_MASS, Cells
from ..._routines.baseline.smoother import smooth
from ..._routines.baseline.waves import PHASES, Misses, Wave, add_wave, measure_wave
from ..._routines.evidence.pieces import add_up
from ..._routines.jumps.jump_penalty import jump_penalty
from ..part import Fit, Part, Settings, WaveShape
from . import common
from .false_lines import is_flat_between_jumps, is_part_of_drift
from .periodogram import FEWEST_CYCLES, LONGEST, find_line

# Stairs that follow a drift leave a sawtooth, so a line in the residuals needs more cycles.
FEWEST_TEETH = 16
_SHORTEST_BLOCK, _MOST_BLOCKS = 32, 2**14
_OBVIOUS_JUMP = 7.0  # times the white noise: five deviations of a difference
_FIRST_ROUNDS = 3  # for the phase, then the harmonics, and then for what each took from the other
_HIGHEST_HARMONIC = PHASES // 4  # beyond it, straight lines through the table lose a fifth
_MOST_STAIRS = 12  # in a period of steps; a sine that so few describe better is too weak to matter
_FREQUENCY = Rule("at least 0 and below 0.5", lambda v: (v >= 0) & (v < 0.5), 0.0)


class Hum(Part):
    rules: ClassVar = {"hum": _FREQUENCY}

    def propose(self, fit: Fit) -> Settings:
        return self.proposals(fit)[0]

    def proposals(self, fit: Fit) -> list[Settings]:
        """A line in the samples, where steps may have hidden it, or else in the residuals; and
        the latter too, if the former is too slow to be its source."""
        xp, head = namespace(fit.x), common.head(fit, LONGEST)
        y = head.x.copy()
        _close_jumps(y, head.n, head.white)
        # Both go in one batch, since a few rows cost as much as one.
        count, left = len(y), (head.level_data() - head.steps) * (common.weights(head) > 0)
        time = None if head.time is None else xp.concat([head.time] * 2)
        fewest = xp.where(xp.arange(2 * count) < count, FEWEST_CYCLES, FEWEST_TEETH)
        found = find_line(xp.concat([y, left]), xp.concat([head.n] * 2), time, fewest)
        del y, left
        (frequency, other), (height, other_height) = (each.reshape(2, count) for each in found)
        if not bool(found[0].any()):
            return [{"hum": frequency}]
        for line in (frequency, other):
            line[is_part_of_drift(head, line)] = 0.0
        # Steps that follow a hum leave its harmonics behind, and those may be the clearer lines.
        ratio = other / xp.maximum(frequency, 1e-30)
        clearer = (other_height > height) & ((ratio < 0.5) | (xp.abs(ratio - ratio.round()) > 0.1))
        clearer = (clearer & (other > 0)) | (frequency == 0)
        second = other * (~clearer & (ratio > _MOST_STAIRS / 2))
        frequency = xp.where(clearer, other, frequency)
        (lined,) = xp.nonzero(frequency)
        if len(lined):
            own = head.replace(settings={"hum": frequency}).take(lined)
            is_left = (clearer | (xp.abs(ratio - 1) < 0.02))[lined]
            is_steps = _is_periodic_steps(own) & ~clearer[lined]
            is_steps |= is_flat_between_jumps(own) & ~is_left
            frequency[lined] *= ~is_steps
        return [{"hum": frequency}, {"hum": second * (frequency > 0)}]

    def start(self, fit: Fit) -> Fit:
        xp, wave, time = namespace(fit.x), _silence(fit, self.name), common.times(fit)
        y, white = xp.empty_like(fit.x), fit.white
        for turn in range(_FIRST_ROUNDS):
            y[...] = fit.x
            add_hum(y, fit, -1.0, [each for each in SEASONS if each.name != self.name])
            add_wave(y, fit.n, time, wave, -1.0)
            roughness = _close_jumps(y, fit.n, white)
            add_wave(y, fit.n, time, wave, 1.0)
            white = xp.clip(roughness / 2**0.5, 1e-4 * fit.white, fit.white)
            # The steps that are left have at most the spectrum of a random walk.
            steps = roughness[:, None] / xp.abs(2 * xp.sin(xp.pi * _harmonics(wave)))
            noise = xp.maximum(white[:, None], steps if turn else xp.inf)
            wave, cost = _improve(fit.replace(noise=white), y, wave, noise)
        y[...] = 0.0 if fit.baseline is None else fit.baseline
        return _with_wave(fit, self.name, y, wave, cost)

    def refit(self, fit: Fit) -> Fit:
        wave, y = _wave(fit, self.name), fit.x - fit.steps
        y -= fit.baseline
        add_hum(y, fit, 1.0, [self])
        wave, cost = _improve(fit, y, wave, common.noise_at(fit, _harmonics(wave)))
        y[...] = fit.baseline
        add_hum(y, fit, -1.0, [self])
        return _with_wave(fit, self.name, y, wave, cost)


class SecondHum(Hum):
    """Another season, which is sought in what the first has left."""

    rules: ClassVar = {"second_hum": _FREQUENCY}

    def is_indicated(self, fit: Fit) -> Array:
        return (fit.settings["hum"] > 0) & ~self.is_on(fit.settings)

    def proposals(self, fit: Fit) -> list[Settings]:
        left = fit.replace(x=fit.x.copy(), baseline=fit.baseline.copy())
        for values in (left.x, left.baseline):
            add_hum(values, fit, -1.0)
        return [{self.name: each["hum"]} for each in super().proposals(left)]


def add_hum(out: Array, fit: Fit, sign: float, seasons: Sequence[Hum] | None = None) -> None:
    """Add the fit's hums to `out`, or take them off. They are drawn anew, to spare memory."""
    for season in SEASONS if seasons is None else seasons:
        if season.name in fit.waves:
            add_wave(out, fit.n, common.times(fit), _wave(fit, season.name), sign)


def hums_of(fit: Fit) -> Array:
    """The fit's baseline without its drift."""
    add_hum(out := namespace(fit.x).zeros_like(fit.x), fit, 1.0)
    return out


def _with_wave(fit: Fit, season: str, baseline: Array, wave: Wave, cost: Array) -> Fit:
    add_wave(baseline, fit.n, common.times(fit), wave, 1.0)
    shape = WaveShape(wave.size, wave.phase, wave.overtones)
    return fit.replace(baseline=baseline, waves={season: shape}, costs={season: cost})


def _silence(fit: Fit, season: str) -> Wave:
    """Blocks hold a whole number of periods, over which a cosine and a sine are orthogonal."""
    xp, frequency = namespace(fit.x), common.setting(fit, season)
    period = 1 / xp.maximum(frequency, 1.0 / fit.n)
    least = xp.maximum(_SHORTEST_BLOCK, 1 + fit.n // _MOST_BLOCKS)
    block = xp.round(period * xp.ceil(least / period)).astype(xp.int64)
    knots = xp.zeros((len(fit.x), min(fit.x.shape[1] // _SHORTEST_BLOCK + 1, _MOST_BLOCKS)))
    return Wave(frequency, block, knots, knots, xp.zeros((len(fit.x), PHASES)))


def _wave(fit: Fit, season: str) -> Wave:
    return _silence(fit, season)._replace(**fit.waves[season]._asdict())


def _harmonics(wave: Wave) -> Array:
    """The frequency of each Fourier coefficient of the table, with the first in place of 0."""
    xp = namespace(wave.frequency)
    return wave.frequency[:, None] * xp.maximum(xp.arange(PHASES // 2 + 1), 1)


def _improve(fit: Fit, y: Array, wave: Wave, noise: Array) -> tuple[Wave, Array]:
    """A wave nearer to `y`, and its cost. `noise` is that at each harmonic."""
    price = common.log_length(fit)
    misses = measure_wave(y, fit.n, common.times(fit), common.weights(fit), wave)
    size, phase, cost = _follow_envelope(fit, wave, misses)
    overtones, count = _significant_harmonics(wave, misses, noise, price, lowest=2)
    # As in BIC a parameter costs ½ log n, but a frequency, which is known to n^(-3/2), thrice that.
    cost = cost + price * (2.5 + count)
    return wave._replace(size=size, phase=phase, overtones=overtones), cost


def _significant_harmonics(
    wave: Wave, misses: Misses, noise: Array, price: Array, lowest: int
) -> tuple[Array, Array]:
    """The table plus what it misses, less harmonics not worth `price`; and how many are left."""
    xp, number = namespace(noise), namespace(noise).arange(PHASES // 2 + 1)
    total = xp.maximum(misses.folded_mass.sum(axis=1, keepdims=True), LEAST_MASS)
    centred = misses.folded - misses.folded_mass * misses.folded.sum(axis=1, keepdims=True) / total
    terms = xp.fft.rfft(wave.overtones / PHASES + centred / total, axis=1)
    kept = total * xp.abs(terms / noise) ** 2 > price[:, None]
    # Within a cycle a row of the Nyquist frequency, a harmonic is its own alias.
    kept &= (
        (number >= lowest) & (number <= _HIGHEST_HARMONIC) & (_harmonics(wave) < 0.5 - 1 / total)
    )
    return xp.fft.irfft(terms * kept * PHASES, n=PHASES, axis=1), kept.sum(axis=1)


def _follow_envelope(fit: Fit, wave: Wave, misses: Misses) -> tuple[Array, Array, Array]:
    """The fundamental's size and phase, as smooth as their marginal likelihood asks, and the cost.

    Both follow from its complex amplitude, which is linear in the data and needs no unwrapping.
    """
    xp, rows = namespace(fit.x), len(fit.x)
    count = xp.maximum(fit.n // wave.block, 1)
    used = slice(int(count.max()))
    mass = xp.maximum(misses.mass[:, used] / 2, LEAST_MASS)
    amplitude = wave.size[:, used] + (misses.cosine - 1j * misses.sine)[:, used] / mass
    amplitude = amplitude * xp.exp(2j * xp.pi * wave.phase[:, used]) / fit.white[:, None]
    # Neighbouring blocks differ by the noise near this frequency, whatever its source.
    pairs = xp.arange(1, mass.shape[1]) < count[:, None]
    scatter = pairs * xp.abs(xp.diff(amplitude, axis=1)) ** 2 / (1 / mass[:, 1:] + 1 / mass[:, :-1])
    scatter = xp.sqrt(scatter.sum(axis=1) / xp.maximum(2 * count - 2, 1))[:, None]
    unit = xp.maximum(scatter, common.noise_at(fit, wave.frequency[:, None]) / fit.white[:, None])

    def twice(values: Array) -> Array:
        return xp.concat([values, values])

    parts = xp.concat([amplitude.real, amplitude.imag]) / twice(unit)
    no_jumps, never = xp.zeros(parts.shape, dtype=xp.int64), xp.full(1, xp.inf)
    cells = Cells(twice(count), twice(misses.time[:, used]), twice(mass), parts, no_jumps)
    scale, order = common.candidate_curves(2.0 * wave.block, fit.n)
    statement = 0.5 * common.log_length(fit)[:, None] * (order > 0)
    score = smooth(cells, twice(scale), twice(order), never).score
    best = xp.arange(rows), xp.argmin(score[:rows] + score[rows:] + statement, axis=1)
    found = smooth(cells, twice(scale[best])[:, None], twice(order[best])[:, None], never)

    curve = (found.curve + found.level) * twice(unit * fit.white[:, None])
    size, phase = xp.zeros_like(wave.size), xp.zeros_like(wave.phase)
    size[:, used] = xp.hypot(curve[:rows], curve[rows:])
    phase[:, used] = xp.unwrap(xp.arctan2(curve[rows:], curve[:rows]), axis=1) / (2 * xp.pi)
    return size, phase, found.cost[:rows, 0] + found.cost[rows:, 0] + statement[best]


def _close_jumps(y: Array, n: Array, noise: Array) -> Array:
    """Take obvious jumps, net slope and mean out of `y`; returns the size of its differences."""
    xp = namespace(y)
    for stop in range(y.shape[1], 1, -LONGEST):  # in place, so from the end
        start = max(stop - LONGEST, 1)
        change = xp.diff(y[:, start - 1 : stop], axis=1) / noise[:, None]
        y[:, start:stop] = xp.where(xp.abs(change) > _OBVIOUS_JUMP, 0.0, change)
    y[:, 0] = 0.0
    common.clear_padding(y, n)
    roughness = noise * xp.sqrt(xp.einsum("ij,ij->i", y, y) / n)
    y -= y.sum(axis=1, keepdims=True) / n[:, None]
    add_up(y)
    common.clear_padding(y, n)
    y -= y.sum(axis=1, keepdims=True) / n[:, None]
    y *= noise[:, None]
    return roughness


def _is_periodic_steps(fit: Fit) -> Array:
    """Whether a few levels describe one period about as briefly as harmonics do."""
    xp, wave, price = namespace(fit.x), _silence(fit, "hum"), common.log_length(fit)
    noise = xp.minimum(common.noise_at(fit, wave.frequency[:, None]), fit.white[:, None])
    y = (fit.x - fit.x[:, :1]) / noise
    misses = measure_wave(y, fit.n, common.times(fit), common.weights(fit), wave)
    mass = xp.maximum(misses.folded_mass, LEAST_MASS)
    period = misses.folded / mass - (misses.folded.sum(axis=1) / mass.sum(axis=1))[:, None]
    left = misses._replace(folded=mass * period)
    fundamental = xp.abs(xp.fft.rfft(left.folded, axis=1)[:, 1]) ** 2 / mass.sum(axis=1)
    sinusoid = 0.5 * xp.sum(mass * period**2, axis=1) - fundamental
    for _ in range(_FIRST_ROUNDS):
        table, count = _significant_harmonics(wave, left, xp.ones((1, 1)), price, lowest=1)
        wave, left = wave._replace(overtones=table), left._replace(folded=mass * (period - table))
    harmonics = 0.5 * xp.sum(left.folded**2 / mass, axis=1) + price * count
    # A jump within the period is stated as coarsely as its place there, so it costs half as much.
    stairs, energy = jump_penalty(period, xp.full(1, PHASES), mass, price / 2, xp.full(1, 1))
    jumps = xp.count_nonzero(xp.diff(stairs, axis=1), axis=1)
    is_slow = wave.frequency < 1 / _MOST_STAIRS  # or else any wave is a few levels
    return (
        is_slow
        & (jumps > 0)
        & (jumps <= _MOST_STAIRS)
        & (energy < xp.minimum(sinusoid, harmonics) + price)
    )


HUM, SECOND_HUM = SEASONS = Hum(), SecondHum()
