"""Order selection for an ensemble: the shared search, whose moves add or drop a state."""

from collections.abc import Callable, Iterator

from ..._backends.arrays import Array, namespace
from ..._routines.markov import tables
from ..._routines.markov.moves import HALF_MEAN, STAY, SWITCH_CHANCE
from ..search import Position, Trial, climb
from .chain import indices
from .ensemble import GAIN, OFFSET, Ensemble, Group, evaluate, outer, plain, train
from .order_selection import Wishes
from .training import Training

_TRIAL_STEPS = 4  # twice a plain chain's, since the random effects follow a step behind
_ROUGH = 1e-5  # nats a sample; the levels are then a few thousandths of the noise from their best
_SPLIT = 3  # of the widest states are tried in halves
_SAMPLED = 512
_MOST_MOVES = 10


def cost(group: Group, model: Ensemble) -> Array:
    """As for a plain chain. A variance of random effects is informed by the recordings."""
    xp, (rows, k, channels) = namespace(model.means), model.offsets.shape[1:]
    moves = model.moments.moves.sum(axis=1) * (1 - xp.eye(k))
    rates = (0.5 * xp.log1p(moves) + xp.minimum(moves, 1.0)).sum(axis=(1, 2))
    noise = xp.where(model.tied, 0, channels * (channels + 1) / 2)
    spreads = group.is_open * model.spread.shape[1] * 0.5 * xp.log1p(xp.full(1, 1.0 * rows))
    return rates + spreads + xp.log(group.size) * (k - 1) * (1 + 0.5 * (channels + noise))


def score(group: Group, model: Ensemble) -> Array:
    return model.evidence - cost(group, model)


def search(
    group: Group, wishes: Wishes, spread: Array, training: Training
) -> Iterator[tuple[Array, Ensemble]]:
    """Some models and their fits, for each number of states that is chosen for any."""
    xp, rough = namespace(spread), training._replace(tol=max(training.tol, _ROUGH))

    def add_state(at: Position[Ensemble]) -> Iterator[Trial[Ensemble]]:
        most = xp.minimum(wishes.most, group.size)[at.row]
        if len(some := indices(at.model.means.shape[1] < most)) == 0:
            return
        own, old = group.take(at.row[some]), at.model.take(some)
        forced, rival = wishes.k[at.row[some]] > 0, score(own, old)
        new = _best_start(own, old, rough)
        new = train(own, new, rough, xp.where(forced, -xp.inf, rival + cost(own, new)))
        if len(won := indices(forced | (score(own, new) > rival))):
            new = new.put(won, train(own.take(won), new.take(won), rough))
        new = _refreshed(own, new, rough) if group.is_open else new
        gain = xp.where(_adds_a_level(new, old), score(own, new) - rival, -xp.inf)
        yield Trial(add_state, some, new, xp.where(forced, xp.inf, gain))

    first = train(group, _one_state(group, spread, wishes.tied > 0), rough)
    every = xp.arange(len(spread))
    stages, chosen = list(climb(first, every, [add_state], int(wishes.most.max()))), 0 * every
    for stage, at in enumerate(stages[1:], 1):
        chosen[at.row[(wishes.k[at.row] > 0) | _are_distinct(at.model)]] = stage
    for stage, at in enumerate(stages):
        if len(kept := indices(chosen[at.row] == stage)):
            models, model = at.row[kept], at.model.take(kept)
            if group.is_open and bool(wishes.k < 0):
                model = _pruned(group, model, rough)
            yield models, polish(group.take(models), model, wishes.tied[models], training)


def _restarted(group: Group, model: Ensemble, kept: Array, training: Training) -> Ensemble:
    """A few steps from these states of one shared model, with the random effects forgotten."""
    spread = model.spread.copy()
    moves = model.transitions[:, kept][:, :, kept] + SWITCH_CHANCE / len(kept) ** 2
    spread[:, OFFSET] = 0.0  # or offsets would again stand in for a wrong gain or a wrong state
    population = model.means[:, kept], model.covariances[:, kept], moves / moves.sum(2)[..., None]
    start = evaluate(group, plain(group, *population, spread, model.tied), afresh=True)
    return train(group, start, training._replace(max_iter=min(training.max_iter, _TRIAL_STEPS)))


def _climbed(model: Ensemble, move: Callable[[Ensemble], tuple[Ensemble, Array]]) -> Ensemble:
    """One shared model, after as many such moves as gain."""

    def trials(at: Position[Ensemble]) -> Iterator[Trial[Ensemble]]:
        yield Trial(move, at.row, *move(at.model))

    *_, last = climb(model, namespace(model.means).arange(1), [trials], _MOST_MOVES)
    return last.model


def _refreshed(group: Group, model: Ensemble, training: Training) -> Ensemble:
    """The effects that suited fewer states can hold a recording in a poor local optimum."""

    def forget(old: Ensemble) -> tuple[Ensemble, Array]:
        new = _restarted(group, old, namespace(old.means).arange(old.means.shape[1]), training)
        new = train(group, new, training, old.evidence)
        gain = new.evidence - old.evidence - training.tol * group.size
        return train(group, new, training) if bool(gain > 0) else new, gain

    return _climbed(model, forget)


def _pruned(group: Group, model: Ensemble, training: Training) -> Ensemble:
    """Less the states that only served recordings in such an optimum."""

    def drop_state(old: Ensemble) -> tuple[Ensemble, Array]:
        k, rival = old.means.shape[1], score(group, old)
        if k <= 2:
            return old, 0 * rival
        rank = namespace(rival).arange(k - 1)
        trials = (_restarted(group, old, rank + (rank >= state), training) for state in range(k))
        new = max(trials, key=lambda each: float(each.evidence[0]))
        new = train(group, new, training, rival + cost(group, new))
        gain = (score(group, new) - rival) * _are_distinct(new)
        if bool(gain > 0):
            new = _refreshed(group, train(group, new, training), training)
        return new, gain

    return _climbed(model, drop_state)


def polish(group: Group, model: Ensemble, tied: Array, training: Training) -> Ensemble:
    """Converge, with one covariance for all states where that is open and better."""
    xp, model = namespace(tied), train(group, model, training)
    if "deviations" in training.held or not bool((tied < 0).any()):
        return model
    other = model._replace(tied=tied != 0, gain=xp.full(len(tied), xp.inf), steps=0 * model.steps)
    other = train(group, other, training._replace(max_iter=min(training.max_iter, _TRIAL_STEPS)))
    better = indices((tied < 0) & (score(group, other) >= score(group, model)))
    if len(better) == 0:
        return model
    return model.put(better, train(group.take(better), other.take(better), training))


def sampled(group: Group) -> Array:
    """Some of each model's samples, of shape (models, samples, channels)."""
    xp, (x, n), models = namespace(group.narrowest), group.observed[:2], len(group.narrowest)
    count = max(_SAMPLED * models // len(x), 8)
    places = xp.arange(1, 2 * count, 2) * n[:, None] // (2 * count)
    return x[xp.arange(len(x))[:, None], :, places].reshape(models, -1, x.shape[1])


def _one_state(group: Group, spread: Array, tied: Array) -> Ensemble:
    """It spans the data, less the outer 1% on each side, which may be outliers."""
    xp = namespace(spread)
    values = xp.sort(sampled(group), axis=1)
    cut = values.shape[1] // 100
    values = values[:, cut : values.shape[1] - cut]
    covariance = xp.maximum(values.var(axis=1), 1.0)[:, None, None] * xp.eye(values.shape[2])
    population = values.mean(axis=1)[:, None], covariance, xp.ones((len(spread), 1, 1))
    return evaluate(group, plain(group, *population, spread, tied))


def _best_start(group: Group, old: Ensemble, training: Training) -> Ensemble:
    """The best after a few steps. One that adds no level is a last resort."""
    xp, best = namespace(old.means), None
    merit: Array | None = None
    for start in _starts(group, old):
        new = train(group, start, training._replace(max_iter=min(training.max_iter, _TRIAL_STEPS)))
        value = score(group, new) - tables.LAST_RESORT * ~_adds_a_level(new, old)
        if best is None or merit is None:
            best, merit = new, value
        elif len(better := indices(value > merit)):
            best, merit = best.put(better, new.take(better)), xp.maximum(merit, value)
    assert best is not None
    return best


def _starts(group: Group, old: Ensemble) -> Iterator[Ensemble]:
    """Halves of a wide state, along its longest axis; and a state where outliers come in a run."""
    xp, (count, k, _) = namespace(old.means), old.means.shape
    model, (variances, axes) = xp.arange(count), xp.linalg.eigh(old.covariances)
    widths = old.moments.visits.sum(axis=1) * variances[..., -1]
    for state in xp.argsort(-widths, axis=1).T[:_SPLIT]:
        half = HALF_MEAN * xp.sqrt(variances[model, state, -1:]) * axes[model, state, :, -1]
        means, covariances = old.means.copy(), old.covariances.copy()
        means[model, state] -= half
        covariances[model, state] -= outer(half)
        halved = old._replace(means=means, covariances=covariances)
        start = _with_state(
            halved, state, means[model, state] + 2 * half, covariances[model, state]
        )
        yield evaluate(group, start)
        if bool((old.spread[:, : GAIN + 1] > 0).any()):
            # The effects of too few states also stand for how long each recording spends in each.
            spread = 0 * old.spread if group.is_open else old.spread
            yield evaluate(group, plain(group, *start[:3], spread, old.tied), afresh=True)
    x, n = group.observed[:2]
    strays = 1 - group.observed.chances(old.gaussians())[1].sum(axis=1)
    strays *= xp.arange(x.shape[2]) < n[:, None]
    runs = strays.copy()
    runs[:, 1:] += strays[:, :-1]
    runs[:, :-1] += strays[:, 1:]
    runs = (runs * strays).reshape(count, -1)
    if bool((runs.max(axis=1) > 1.5).any()):
        row, place = runs.argmax(axis=1) // x.shape[2], runs.argmax(axis=1) % x.shape[2]
        mean = x[model * (len(x) // count) + row, :, place] / (1 + old.gains[model, row, None])
        covariance = xp.eye(x.shape[1]) + xp.zeros((count, 1, 1))
        start = _with_state(old, 0 * model, mean, covariance)
        yield evaluate(
            group, start._replace(offsets=start.offsets * (xp.arange(k + 1) < k)[:, None])
        )


def _with_state(old: Ensemble, like: Array, mean: Array, covariance: Array) -> Ensemble:
    """A last state, whose random effects are those of the state `like`."""
    xp, (count, k, _) = namespace(mean), old.means.shape
    transitions = xp.full((count, k + 1, k + 1), SWITCH_CHANCE / (k + 1))
    transitions[:, :k, :k] += (1 - SWITCH_CHANCE) * old.transitions
    transitions[:, k] = (1 - STAY) / k
    transitions[:, k, k] = STAY
    model = xp.arange(count)
    return old._replace(
        means=xp.concat([old.means, mean[:, None]], axis=1),
        covariances=xp.concat([old.covariances, covariance[:, None]], axis=1),
        transitions=transitions,
        offsets=xp.concat([old.offsets, old.offsets[model, :, like][:, :, None]], axis=2),
        doubt=xp.concat([old.doubt, old.doubt[model, :, like][:, :, None]], axis=2),
    )


def _adds_a_level(new: Ensemble, old: Ensemble) -> Array:
    """States that are not distinct may still be on the way to ones that are, if narrower."""
    xp = namespace(new.means)

    def breadth(model: Ensemble) -> Array:
        visits = model.moments.visits.sum(axis=1) + 1e-9
        logs = 0.5 * xp.log(xp.linalg.eigvalsh(model.covariances)).sum(axis=2)
        return xp.exp((visits * logs).sum(axis=1) / visits.sum(axis=1))

    is_visited = (new.moments.visits.sum(axis=1) > 0.5).all(axis=1)
    return is_visited & (_are_distinct(new) | (breadth(new) < tables.NARROWER * breadth(old)))


def _are_distinct(model: Ensemble) -> Array:
    """The rules of `tables`, for any two states."""
    xp, k = namespace(model.means), model.means.shape[1]
    apart = model.means[:, :, None] - model.means[:, None]
    squares = xp.einsum("mabc,macd,mabd->mab", apart, xp.linalg.inv(model.covariances), apart)
    squares = xp.minimum(squares, squares.swapaxes(1, 2)) + 1e300 * xp.eye(k)
    leaving = xp.abs(1 - xp.einsum("mii->mi", model.transitions))
    error = tables.DISTINCT_ERRORS**2 * xp.maximum(leaving[:, :, None], leaving[:, None])
    lasting = leaving < tables.LASTING
    lies_between = xp.einsum("mabc,madc->mabd", apart, apart) < 0
    lies_between &= lasting[:, None, :, None] & lasting[:, None, None]
    visits = model.moments.visits.sum(axis=1)
    is_tail = (leaving > tables.SPIKE) & (visits < tables.RARE * visits.sum(axis=1, keepdims=True))
    is_blur = (leaving > tables.FLEETING) & lies_between.any(axis=(2, 3))
    return (squares > error).all(axis=(1, 2)) & ~(is_tail | is_blur).any(axis=1)
