"""From what `hmm` is given to the task, and the model that the search starts from."""

from ..._backends.arrays import Array, namespace
from ..._compiler.fusion import fused
from ..._routines.markov import noise_laws as laws
from ..._routines.markov.baum_welch import RAREST_TRANSITION
from ..._routines.markov.detector import Detector, read_detector
from ..._routines.markov.emissions import HmmSamples, States
from ..part import Fit, Settings
from ..state_space.detector import bridged, find_faults
from .candidate import Candidate, Task
from .chain import Traces, first_transitions, narrowest_for, no_states, untrained
from .noise import law_of, with_coefficients
from .order_selection import Wishes
from .records import BASELINE_RULES, LAW_SETTINGS, Given, named
from .training import Training


def prepare(
    given: Given, seen: Detector, most: int, shared: bool, training: Training
) -> tuple[Candidate, Task]:
    xp, (x, n), models = namespace(given.x), given[:2], slice(1 if shared else None)
    sigma, floor, narrowest = given.sigma, seen.floor, seen.narrowest
    if shared:
        sigma, floor = xp.sort(sigma)[len(x) // 2][None], floor.max(keepdims=True)
        narrowest = narrowest_for(sigma, seen.quantum.min(keepdims=True))
    weights = given.weights if given.weights.shape[1] > 1 else given.weights[:1]
    traces = Traces(HmmSamples(x, n, weights, sigma, floor), narrowest, shared)

    wishes, wanted, settings = _read(named(given.settings), float(most))
    wishes = Wishes(*(each[models] for each in wishes))
    time = given.time if given.time.shape[1] > 1 else None
    fit = Fit(x, n, xp.broadcast_to(sigma, n.shape), time, settings)

    room = max(most, 2)
    chain = no_states(len(wishes.k), room, x)
    if training.held:
        own = Given(*(each[models] for each in given))
        states = _given_states(traces, own, room, training.held)
        is_tied = (states.deviations == states.deviations[:, :1]).all(axis=1)
        chain = untrained(
            states, is_tied if "deviations" in training.held else wishes.tied != 0, wishes.even > 0
        )
    return Candidate(fit, traces, chain), Task(wishes, wanted, training)


@fused
def _read(given: Settings, most: float) -> tuple[Wishes, Settings, Settings]:
    """What is wished of the states; of the baseline; and the baseline's settings to start from."""
    xp, k, order = namespace(given["k"]), given["k"], given["drift_order"]
    wishes = Wishes(k, given["equal_noise"], given["even_spacing"], xp.where(k > 0, k, most))
    wanted = {name: given[name] for name in BASELINE_RULES}
    wanted["drift_order"] = xp.where(order > 0, order, xp.where(given["drift"] < 0, -1.0, 2.0))
    settings = {name: xp.maximum(value, 0.0) for name, value in wanted.items()}
    settings["drift_order"] = settings["drift_order"] * (settings["drift"] > 0)
    return wishes, wanted, settings


def _given_states(traces: Traces, given: Given, room: int, held: frozenset[str]) -> States:
    """What is not held starts wide enough for the samples to reach the levels."""
    xp, index = namespace(given.x), namespace(given.x).arange(room)
    k = xp.count_nonzero(~xp.isnan(given.levels), axis=1)
    model, index = xp.arange(len(k))[:, None], xp.minimum(index, k[:, None] - 1)
    levels, values = given.levels[model, index], traces.values
    distances = xp.sort(xp.abs(values[:, :, None] - levels[:, None, :]).min(axis=2), axis=1)
    spread = xp.maximum(1.5 * distances[:, values.shape[1] // 2], traces.samples.unit)
    states = States(
        k, levels, spread[:, None] + 0 * levels, first_transitions(k, levels[..., None])
    )
    if "deviations" in held:
        states = states._replace(deviations=given.deviations[model, index])
    if "transitions" in held:
        chances = given.transitions[model[:, :, None], index[:, :, None], index[:, None, :]]
        states = states._replace(transitions=xp.maximum(chances, RAREST_TRANSITION))
    return states


def without_dropouts(given: Given, seen: Detector) -> tuple[Given, Detector, Array]:
    """Each takes the value before it, so that it misleads no estimate. Also says where they are."""
    xp, (x, n) = namespace(given.x), given[:2]
    index = xp.arange(x.shape[1])
    inside, x = index < n[:, None], xp.take_along_axis(x, xp.minimum(index, n[:, None] - 1), axis=1)
    lost = inside & ((x == seen.low[:, None]) | (x == seen.high[:, None]))
    lost &= (named(given.settings)["dropouts"] != 0)[:, None]
    if bool(lost.any()):
        lost &= find_faults(x, n, inside)[2]
        given = given._replace(x=bridged(x, inside & ~lost))
        seen = read_detector(given.x, n, given.sigma)
    return given, seen, lost


def with_laws(
    blank: Candidate, task: Task, given: Given, seen: Detector, lost: Array
) -> tuple[Candidate, Task]:
    """What is given of the noise, and the rounding and the rails that the samples show."""
    xp, law = namespace(given.x), law_of(blank.traces)
    rounding, railed, _, counts, share, width = (named(given.settings)[k] for k in LAW_SETTINGS)
    law[:, laws.SHARE], law[:, laws.WIDTH] = xp.maximum(share, 0.0), xp.maximum(width, 0.0)
    law[:, laws.ROUNDING] = xp.where(rounding < 0, seen.rounding, rounding) * (counts <= 0)
    law[:, laws.COUNTS] = counts > 0
    if given.coefficients.shape[1] > 1:
        law = with_coefficients(law, given.coefficients)
    sides = (given.x >= seen.high[:, None]).astype(xp.int8) - (given.x <= seen.low[:, None])
    sides *= (railed != 0)[:, None] & (xp.arange(sides.shape[1]) < given.n[:, None])
    sides[lost] = laws.LOST
    samples = blank.traces.samples._replace(law=law, sides=sides if bool(sides.any()) else None)
    # With each value's probability, a state may be far narrower than the rounding step.
    narrowest = xp.where(law[:, laws.ROUNDING] > 0, 0.25 * seen.narrowest, seen.narrowest)
    # Counts have no baseline, and their deviations differ.
    settings = {name: value * (counts <= 0) for name, value in task.given.items()}
    wishes = task.wishes._replace(
        tied=xp.where(counts > 0, xp.maximum(task.wishes.tied, 0), task.wishes.tied)
    )
    task = task._replace(wishes=wishes, given=settings)
    return blank._replace(traces=Traces(samples, narrowest)), task
