"""A model as a whole. A table of models has the shape (rows, models, parameters)."""

from ..._backends.arrays import namespace
from ..._backends.types import Array
from ..._routines.run_length.system import Law, pack
from ..part import Settings, add
from .component import Model, Sizes
from .components import COMPONENTS
from .detector import Rows

PARAMETERS = {name: each for own in COMPONENTS for name, each in own.parameters.items()}
NAMES = list(PARAMETERS)


def named(table: Array) -> Model:
    """Views of its columns."""
    return {name: table[..., k] for k, name in enumerate(NAMES)}


def column_of(field: str, like: Array) -> Array:
    """One field of every `Parameter`."""
    return namespace(like).asarray([getattr(each, field) for each in PARAMETERS.values()])


def bounded(table: Array, rows: Rows) -> Array:
    """Within the parameters' ranges, and with those off that need one which is off."""
    xp = namespace(table)
    needed = xp.asarray([NAMES.index(each.needs or name) for name, each in PARAMETERS.items()])
    clipped = xp.clip(table, column_of("least", table), column_of("most", table))
    table = xp.where((table > 0) & (table[..., needed] > 0), clipped, 0.0)
    white, rate = named(table)["white"], named(table)["rate"]
    rate[...] = xp.minimum(rate, rows.ceiling[:, None])
    white[...] = xp.maximum(white, rows.floor[:, None])
    return table


def sizes_of(m: Model) -> Sizes:
    return Sizes(*map(add, zip(*(each.sizes(m) for each in COMPONENTS), strict=True)))


def system(table: Array, rows: Rows) -> Array:
    """The models' numbers for the filter."""
    m = named(table)
    sizes = sizes_of(m)
    law = {k: value for each in COMPONENTS for k, value in each.law(m, sizes, rows).items()}
    return pack(Law(**law), [entry for each in COMPONENTS for entry in each.entries(m)])


def log_prior(table: Array, n: Array) -> Array:
    m, prices = named(table), (table > 0) * column_of("price", table)
    sizes = sizes_of(m)
    change = add(each.change(m, 1 + sizes.rise) for each in COMPONENTS)
    return add(each.log_prior(m, sizes, n, change) for each in COMPONENTS) - prices.sum(axis=-1)


def report(model: Array) -> Settings:
    """The settings of one model for each row."""
    m = named(model)
    sizes = sizes_of(m)
    return {k: value for each in COMPONENTS for k, value in each.report(m, sizes).items()}


def impose(model: Array, rows: Rows, given: Settings) -> tuple[Array, Settings]:
    """One model for each row, changed to meet the settings that are `given`; and its settings.

    What `report` gives changes nothing, even once it has been rounded.
    """
    xp, m, changed = namespace(model), named(model), model.copy()
    found: Settings = {}
    sizes = sizes_of(m)
    for component in COMPONENTS:
        own = component.report(m, sizes)
        wanted = {k: xp.where(given[k] >= 0, given[k], value) for k, value in own.items()}
        other = sum(differs(wanted[k], value) for k, value in own.items()) > 0
        for name, value in component.imposed(m, sizes, wanted).items():
            named(changed)[name][...] = xp.where(other, value, m[name])
        found |= {k: xp.where(other, wanted[k], value) for k, value in own.items()}
    return bounded(changed[:, None], rows)[:, 0], found


def differs(given: Array, found: Array) -> Array:
    """By more than float32 rounds."""
    return (given >= 0) & (abs(given - found) > 1e-6 * found)
