"""The components of a model, each with its parameters, its rows of the system and its prior."""

from typing import ClassVar

from ..._backends.arrays import namespace
from ..._backends.types import Array
from ..._routines.run_length.system import Entry
from ..part import Settings
from ..scoring.description_length import STRICT, log_prior_of_memory
from .component import Component, Model, Parameter, Sizes, chance, decay
from .detector import FINEST, Rows

# What an optional number costs, in nats: as much as one choice among twenty.
_PRICE = 3.0
# A jump stands out by this factor from the background's own move, or it is one of those. A model
# that breaks such a bound pays more than `STRICT`, by so much for each jump.
_STANDS_OUT, _STRICT_EACH = 3.5, 10.0
_TYPICAL_STEP = 4.0  # noises; the logarithm of a jump's size has the deviation 2 about that
# Levels that change more often than this, and are not pulled back, are a heavy-tailed random walk.
_SHORTEST_FREE_DWELL = 12.0
_MOST_VAST, _VAST_A_ROW = 0.05, 0.3
OUTLIER_HEIGHT = 3.0
"""In noises: the half-width of the nearer outliers, and the least at which one is set aside."""


def highest_rate(m: Model, sizes: Sizes) -> Array:
    """At higher odds most jumps would not be over before the next, or would add up to a walk."""
    xp = namespace(m["pull"])
    return 1 / xp.maximum(4 * sizes.rise, xp.where(m["pull"] > 0, 1e-9, _SHORTEST_FREE_DWELL))


class Steps(Component):
    """The level. It jumps, and it may wander or bend."""

    parameters: ClassVar = {
        "rate": Parameter(1e-7, 0.3, 2.0),  # the odds of a jump at a sample
        "step": Parameter(FINEST, 1e3, 1.6),  # a jump's root mean square, but for the pull
        # The odds of half the share by which a jump takes the level back to the middle.
        "pull": Parameter(0.05, 20.0, 2.0, 1.0, _PRICE),
        # A jump's mean over its deviation, and the odds that it goes the other way.
        "onward": Parameter(0.3, 5.0, 2.0, 1.5, _PRICE),
        "back": Parameter(0.03, 1.0, 2.0, 1.0, _PRICE, needs="onward"),
        # The level's own move at each sample, and that of its slope.
        "walk": Parameter(FINEST**1.5, 1.0, 2.0, 0.1, _PRICE, True, excludes="bend"),
        "bend": Parameter(FINEST**2, 1.0, 3.0, 0.002, _PRICE, True, excludes="walk"),
    }

    def sizes(self, m: Model) -> Sizes:
        """Levels that are pulled back have about the variance ½."""
        return Sizes(step=m["step"] ** 2 + 2 * chance(m["pull"]) ** 2, fresh=m["walk"] ** 2)

    def change(self, m: Model, time: Array) -> Array:
        return time * m["walk"] ** 2 + 2 * time**3 * m["bend"] ** 2

    def entries(self, m: Model) -> list[Entry]:
        sloped, bend = m["bend"] > 0, m["bend"] ** 2
        return [
            Entry(True, 1.0, 1.0 * sloped, m["walk"] ** 2, start=1.0, load=1.0, seen=1.0),
            Entry(sloped, 1.0, stir=bend, start=1e-4 + 100 * bend),
        ]

    def law(self, m: Model, sizes: Sizes, rows: Rows) -> dict[str, Array]:
        xp, size = namespace(m["rate"]), m["step"] ** 2 / (1 + m["onward"] ** 2)
        return {
            "rate": chance(m["rate"]),
            "size": size,
            "shift": rows.onward[:, None] * m["onward"] * size**0.5,
            "back": chance(m["back"]),
            "pull": 2 * chance(m["pull"]),
            "vast": xp.minimum(_VAST_A_ROW / (m["rate"] * rows.samples.n[:, None]), _MOST_VAST),
        }

    def log_prior(self, m: Model, sizes: Sizes, n: Array, change: Array) -> Array:
        """Jumps stand out from the background, and most are over before the next."""
        xp, whole = namespace(n), sizes.step * (1 + sizes.growth)
        # A drift leaves only so many samples on either side to measure a jump by.
        noise = sizes.fresh**0.5
        change = xp.maximum(change, 2 * noise * m["walk"] + 32**0.5 * (noise**3 * m["bend"]) ** 0.5)
        faint = 0.5 * xp.log(xp.maximum(_STANDS_OUT**2 * change / whole, 1.0))
        crowded = xp.log(xp.maximum(m["rate"] / highest_rate(m, sizes), 1.0))
        usual = 0.5 * xp.log(sizes.step / (_TYPICAL_STEP**2 * sizes.fresh))
        broken = (STRICT + _STRICT_EACH * m["rate"] * n) * (faint**2 + crowded**2)
        return -broken - usual**2 / 8 - 0.5 * xp.minimum(usual, 0.0) ** 2

    def report(self, m: Model, sizes: Sizes) -> Settings:
        xp, order = namespace(m["walk"]), 1.0 * (m["walk"] > 0) + 2.0 * (m["bend"] > 0)
        ratio = sizes.lasting**0.5 / xp.where(order > 0, m["walk"] + m["bend"], 1.0)
        scale = xp.maximum(xp.where(order == 2, ratio**0.5, ratio), 1.0)
        return {"drift": scale * (order > 0), "drift_order": order}

    def imposed(self, m: Model, sizes: Sizes, settings: Settings) -> Model:
        scale, wanders = settings["drift"], settings["drift_order"] == 1
        slowness = namespace(scale).maximum(scale, 1.0)
        move = (scale > 0) * sizes.lasting**0.5 / slowness
        return {"walk": move * wanders, "bend": move / slowness * ~wanders}


class WhiteNoise(Component):
    """It may be stronger at one end of the range of levels, and in some stretches."""

    parameters: ClassVar = {
        "white": Parameter(FINEST, 4.0, 1.4, is_noise=True),
        "louder": Parameter(FINEST, 4.0, 2.0, 1.0, _PRICE, True),  # what that end has more
        # One over the samples in which a stretch of stronger noise is forgotten.
        "wobble": Parameter(0.005, 0.2, 2.0, 0.03, _PRICE),
    }

    def sizes(self, m: Model) -> Sizes:
        variance = m["white"] ** 2 + 0.5 * m["louder"] ** 2
        return Sizes(fresh=variance, noise=variance, lasting=variance)

    def law(self, m: Model, sizes: Sizes, rows: Rows) -> dict[str, Array]:
        more, is_above = m["louder"] ** 2, rows.loud[:, None] > 0
        ends = {"above": more * is_above, "below": more * ~is_above}
        return {"white": m["white"] ** 2, "wobble": m["wobble"], **ends}

    def report(self, m: Model, sizes: Sizes) -> Settings:
        is_uneven = m["louder"] + m["wobble"] > 0
        return {"local_noise": 1.0 * is_uneven, "level_noise": 1.0 * (m["louder"] > 0)}

    def imposed(self, m: Model, sizes: Sizes, settings: Settings) -> Model:
        louder = m["louder"] * settings["local_noise"] * settings["level_noise"]
        white = (m["white"] ** 2 + 0.5 * (m["louder"] ** 2 - louder**2)) ** 0.5
        return {"white": white, "louder": louder, "wobble": m["wobble"] * settings["local_noise"]}


class ColouredNoise(Component):
    """AR(1) noise. Two more poles may smooth its moves, as an amplifier's filter does."""

    parameters: ClassVar = {
        "coloured": Parameter(FINEST, 4.0, 1.4, 0.4, _PRICE, True),  # its move at each sample
        "memory": Parameter(0.5, 200.0, 2.0, 4.0, needs="coloured"),  # in samples
        "smooth": Parameter(0.3, 20.0, 1.6, 0.7, _PRICE, needs="coloured"),
        # Outliers are among its moves, and fade with it: innovation outliers, not additive ones.
        "kicked": Parameter(1.0, 1.0, 1.0, 1.0, _PRICE, needs="coloured"),
    }

    def _as_two_poles(self, m: Model) -> tuple[Array, Array, Array]:
        """The poles and the variance, if one of twice the memory stands for the two that smooth."""
        a, b = decay(m["memory"]), decay(2 * m["smooth"])
        b = namespace(a).where(abs(a - b) < 1e-3, 0.99 * b, b)
        return a, b, m["coloured"] ** 2 / (1 - a * a) * (1 + a * b) / (1 - a * b)

    def sizes(self, m: Model) -> Sizes:
        (a, b, variance), move = self._as_two_poles(m), m["coloured"] ** 2
        return Sizes(fresh=move, noise=variance, lasting=move * (1 + b) / (1 - b) / (1 - a) ** 2)

    def change(self, m: Model, time: Array) -> Array:
        a, b, variance = self._as_two_poles(m)
        kept = (1 - b * b) * a ** (time + 1) - (1 - a * a) * b ** (time + 1)
        return 2 * variance * (1 - kept / ((a - b) * (1 + a * b) + 1e-300))

    def log_prior(self, m: Model, sizes: Sizes, n: Array, change: Array) -> Array:
        return log_prior_of_memory(m["memory"], n)

    def law(self, m: Model, sizes: Sizes, rows: Rows) -> dict[str, Array]:
        return {"kicked": m["kicked"]}

    def entries(self, m: Model) -> list[Entry]:
        (a, _, variance), move = self._as_two_poles(m), m["coloured"] ** 2
        b, smooth = decay(m["smooth"]), m["smooth"] > 0
        return [
            Entry(move > 0, a, 1.0 * smooth, move * ~smooth, variance, seen=1.0),
            Entry(smooth, b, (1 - b * b) / (1 + b * b) ** 0.5, start=move),
            Entry(smooth, b, stir=move * (1 - b * b), start=move),
        ]


class Response(Component):
    """One or two equal poles, for a jump that may itself take some samples."""

    parameters: ClassVar = {
        "lag": Parameter(0.3, 50.0, 1.4, 0.7, _PRICE),  # the time constant
        "twice": Parameter(1.0, 1.0, 1.0, 1.0, _PRICE, needs="lag"),
        "spread": Parameter(1.0, 64.0, 1.5, 1.0, _PRICE),  # so many samples more
        "haze": Parameter(0.02, 4.0, 2.0, 0.5, needs="spread"),  # the next one's over the first's
    }

    def sizes(self, m: Model) -> Sizes:
        rise = m["lag"] * (1 + m["twice"]) + 0.5 * m["spread"]
        return Sizes(rise=rise, growth=m["haze"] ** 2 * (m["spread"] + 2) / 4)

    def entries(self, m: Model) -> list[Entry]:
        """The part of the last jumps that is still to come."""
        a, twice = decay(m["lag"]), m["twice"]
        return [
            Entry(a > 0, a, twice, load=-a * (1 + twice * (1 - a)), seen=1.0),
            Entry(twice > 0, a, load=-a * a * (1 - a)),
        ]

    def law(self, m: Model, sizes: Sizes, rows: Rows) -> dict[str, Array]:
        return {"haze": m["haze"] ** 2 * sizes.step, "spread": m["spread"]}

    def report(self, m: Model, sizes: Sizes) -> Settings:
        return {"rise": (sizes.rise > 0) * namespace(sizes.rise).maximum(2 * sizes.rise, 1.0)}

    def imposed(self, m: Model, sizes: Sizes, settings: Settings) -> Model:
        xp, rise = namespace(sizes.rise), 0.5 * settings["rise"]
        factor = rise / xp.maximum(sizes.rise, 0.5)
        lag = xp.where(sizes.rise > 0, factor * m["lag"], rise)
        return {"lag": lag, "spread": factor * m["spread"]}


class Outliers(Component):
    """Half are a few noises from their level, and half as far as a jump goes."""

    parameters: ClassVar = {
        "wild": Parameter(1e-4, 0.5, 1.0, 0.02, 1.0),  # their odds; few recordings have none
        "skew": Parameter(0.5, 30.0, 3.0, 4.0, _PRICE, needs="wild"),  # that of a side's excess
    }

    def law(self, m: Model, sizes: Sizes, rows: Rows) -> dict[str, Array]:
        widths = {"width": OUTLIER_HEIGHT * sizes.fresh**0.5, "wide": sizes.step**0.5}
        return {
            "wild": chance(m["wild"]),
            "skew": rows.heavy[:, None] * chance(m["skew"]),
            **widths,
        }

    def report(self, m: Model, sizes: Sizes) -> Settings:
        return {"outlier_height": OUTLIER_HEIGHT * (m["wild"] > 0)}

    def imposed(self, m: Model, sizes: Sizes, settings: Settings) -> Model:
        odds = namespace(m["wild"]).where(m["wild"] > 0, m["wild"], self.parameters["wild"].start)
        return {"wild": odds * (settings["outlier_height"] > 0)}


COMPONENTS = (Steps(), WhiteNoise(), ColouredNoise(), Response(), Outliers())
"""The level comes first. The search and the filter follow from this list."""
