"""`denoise` on signals of other kinds: random recordings, hard cases and public data."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import pwcgpu as pwc

from . import recordings
from .hard_cases import CASES
from .harness import DATA, Figure, one_thread, signals
from .instruments import PUBLISHED
from .quality import tcpd_scores
from .recordings import Recording, jump_f1

FIRST_SEED = 100_000  # lower ones serve to choose the priors
_CLEAR = 7  # noises
_TRENDS = (
    *("bank", "businv", "children_per_woman", "co2_canada", "gdp_iran", "jfk_passengers"),
    *("ozone", "shanghai_license", "usd_isk"),
)


def measure() -> Iterator[Figure]:
    for figures in (random_recordings, hard_kinds, heavy_tails, public_data, slowest_rows):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pwc.FitWarning)
            found = list(figures())
        yield from found


def _jumps(rows: list[np.ndarray], **options: Any) -> list[np.ndarray]:
    return [fit.jumps() for fit in pwc.denoise(rows, **options)]


def _at_least(what: str, value: float, target: float) -> Figure:
    return Figure(what, f"{value:.3f}", f"≥ {target}", bool(value >= target))


def recording_scores(drawn: list[Recording]) -> np.ndarray:
    found = _jumps([each.x for each in drawn])
    pairs = zip(drawn, found, strict=True)
    return np.array([jump_f1(each.jumps, jumps, each.margin) for each, jumps in pairs])


def random_recordings(count: int = 500) -> Iterator[Figure]:
    seeds = np.arange(FIRST_SEED, FIRST_SEED + count)
    drawn = [recordings.draw(seed) for seed in seeds]
    scores, clear = recording_scores(drawn), np.array([r.least_step >= _CLEAR for r in drawn])
    what, lost = (
        f"Random recordings, steps of {_CLEAR} noises or more",
        np.mean(scores[clear] < 0.5),
    )
    yield _at_least(f"{what}: F1", scores[clear].mean(), 0.975)
    yield Figure(f"{what}: rows below 0.5", f"{lost:.1%}", "< 1%", bool(lost < 0.01))
    yield Figure("Random recordings, weaker steps: F1", f"{scores[~clear].mean():.3f}")
    changes = {"a quarter of the noise": {"quieter": 4}, "four times the length": {"longer": 4}}
    for name, change in changes.items():
        again = recording_scores([recordings.draw(seed, **change) for seed in seeds[clear][:100]])
        yield Figure(f"The first 100 clear ones, with {name}: F1", f"{again.mean():.3f}")


def hard_kinds() -> Iterator[Figure]:
    """A short row has few jumps to score, so it gets more seeds."""
    for name, (make, margin, target) in CASES.items():
        seeds = max(30_000 // len(make(np.random.default_rng(0))[1]), 6)
        drawn = [make(np.random.default_rng(FIRST_SEED + seed)) for seed in range(seeds)]
        scores = [
            jump_f1(1 + np.flatnonzero(np.diff(steps)), pwc.denoise(x).jumps(), margin)
            for steps, x in drawn
        ]
        yield _at_least(f"{name}: F1", np.mean(scores), target)


def heavy_tails(rows: int = 30) -> Iterator[Figure]:
    """The target is the score of the biweight loss of Fearnhead and Rigaill (2019)."""
    rng, scores = np.random.default_rng(FIRST_SEED), []
    for size, jumps, levels, noise, _ in PUBLISHED.values():
        x = np.repeat(levels, np.diff([0, *jumps, size])) + noise * rng.standard_t(2, (rows, size))
        margin = 5 if size > 150 else 2
        scores += [jump_f1(np.array(jumps), found, margin) for found in pwc.denoise(x).jumps()]
    yield _at_least("The five test signals in t₂ noise: F1", np.mean(scores), 0.64)


def _monitoring(name: str, margin: int, find: Callable[[np.ndarray], np.ndarray]) -> float:
    with np.load(DATA / "monitoring" / f"{name}.npz") as file:
        traces = [key.removesuffix("/x") for key in file.files if key.endswith("/x")]
        scores = [jump_f1(file[f"{k}/jumps"], find(file[f"{k}/x"]), margin) for k in traces]
    return float(np.mean(scores))


def _shared_jumps(x: np.ndarray) -> np.ndarray:
    return np.unique(np.concatenate(pwc.denoise(x, channel_axis=0).jumps()))


def public_data() -> Iterator[Figure]:
    if (DATA / "monitoring").is_dir():
        score = _monitoring("latency", 5, lambda x: pwc.denoise(x).jumps())
        yield _at_least("Network latencies: F1", score, 0.52)
        limits = {"min_step": 2, "min_length": 4}
        score = _monitoring("latency", 5, lambda x: pwc.denoise(x, **limits).jumps())
        yield _at_least("Network latencies, with `min_step=2, min_length=4`: F1", score, 0.62)
        yield _at_least("SKAB, eight channels: F1", _monitoring("skab", 30, _shared_jumps), 0.51)
    if (DATA / "tcpd").is_dir():
        cover, f1 = np.mean([tcpd_scores(name) for name in _TRENDS], axis=0)
        yield _at_least("Nine TCPD series with trends: covering", cover, 0.55)
        yield _at_least("Nine TCPD series with trends: F1", f1, 0.63)
    if (path := DATA / "single_molecule" / "nanopore_reads.npz").is_file():
        with np.load(path) as file:
            reads = [file[key] for key in file.files]
        dwells = np.array(
            [len(x) / (len(j) + 1) for x, j in zip(reads, _jumps(reads), strict=True)]
        )
        flat = int(np.sum(dwells > 100))
        what = "Twelve nanopore reads: those left flat; median dwell"
        yield Figure(what, f"{flat}; {np.median(dwells):.1f}", "0; 6 to 12", flat == 0)


def slowest_rows(count: int = 200, batch: int = 32) -> Iterator[Figure]:
    """Times for a sample, over that in a plain batch. A short row's are mostly fixed costs."""

    def per_sample(x: np.ndarray) -> float:
        start = time.process_time()
        pwc.denoise(x)
        return (time.process_time() - start) / x.size

    plain, seeds = signals(2000, 1000), range(FIRST_SEED, FIRST_SEED + count)
    with one_thread():
        unit = min(per_sample(plain) for _ in range(8))
        rows = [recordings.draw(seed).x for seed in seeds]
        alone = np.array([per_sample(x) for x in rows])
        floor = [per_sample(signals(1, len(x), seed=k)) for k, x in enumerate(rows)]
        slowest = np.argsort(alone)[-count // 10 :]  # their median is the 95th percentile
        kinds = (recordings.draw(seeds[k], longer=batch).x.reshape(batch, -1) for k in slowest)
        together = [per_sample(x) for x in kinds]
    ratio = np.quantile(alone, 0.95) / unit
    what = "Random recordings, one a call: time for a sample over a plain batch's, 95th percentile"
    yield Figure(what, f"{ratio:.0f}×", "≤ 200×", bool(ratio <= 200))
    what = f"The slowest tenth of them, each in a batch of {batch} of its kind: the same, median"
    yield Figure(what, f"{np.median(together) / unit:.0f}×")
    what = "Plain rows of the same lengths, one a call: the same, 95th percentile"
    yield Figure(what, f"{np.quantile(floor, 0.95) / unit:.0f}×")
