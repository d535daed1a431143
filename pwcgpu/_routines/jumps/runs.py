"""Jump penalty fits in near-linear time on any data, as lists of runs.

A list of runs is three arrays and a count: each run's mean, its mass and the sample after its last.
"""

from ..._compiler.native import Buffer
from ..._compiler.scalar import Ints, Reals
from .jump_penalty import partition
from .jump_penalty import scratch as partition_scratch

# Neighbours whose misfit to one level is below this share of a jump's price are never parted.
_NEGLIGIBLE = 0.002


def scratch(size: int, reals: int, integers: int) -> list[Buffer]:
    """`work`, `marks` and `candidates`. `join_runs` overwrites three rows of the first two.

    Callers keep their own arrays in further rows, since each argument takes registers on CUDA.
    """
    candidates = partition_scratch(size)[3]
    return [Buffer((reals, size + 1)), Buffer((integers, size + 1), int), candidates]


def join_runs(
    means: Reals,
    masses: Reals,
    stops: Ints,
    count: int,
    gamma: float,
    found: Ints,
    work: Reals,
    marks: Ints,
    candidates: Reals,
) -> int:
    """Join runs into segments at `gamma` a jump; `found` gets their stops. Returns their number.

    Pruning fails on smooth stretches, so runs that hardly differ are pooled first.
    """
    block_means, block_masses = work[0], work[1]
    block_stops, last_start, starts = marks[0], marks[1], marks[2]
    blocks, mean, mass, misfit = 0, means[0], masses[0], 0.0
    allowed = 2.0 * _NEGLIGIBLE * gamma
    for i in range(1, count):
        gap = means[i] - mean
        if mass * masses[i] * gap * gap <= (allowed - misfit) * (mass + masses[i]):
            pull = gap * masses[i] / (mass + masses[i])
            mean, mass, misfit = mean + pull, mass + masses[i], misfit + mass * gap * pull
        else:
            block_means[blocks], block_masses[blocks] = mean, mass
            block_stops[blocks] = stops[i - 1]
            blocks += 1
            mean, mass, misfit = means[i], masses[i], 0.0
    block_means[blocks], block_masses[blocks], block_stops[blocks] = mean, mass, stops[count - 1]
    blocks += 1
    # With no minimum length, the last argument is never touched.
    partition(
        block_means, blocks, block_masses, gamma, 1, last_start, starts, work[2],
        candidates, candidates,
    )  # fmt: skip
    segments, stop = 0, blocks
    while stop > 0:
        starts[segments] = block_stops[stop - 1]
        segments += 1
        stop = last_start[stop]
    for k in range(segments):
        found[k] = starts[segments - 1 - k]
    return segments


def summarise(x: Reals, w: Reals, stops: Ints, count: int, means: Reals, masses: Reals) -> None:
    """The mean and mass of each run of samples."""
    start = 0
    for k in range(count):
        mass, total = 0.0, 0.0
        for i in range(start, stops[k]):
            mass += w[i]
            total += w[i] * (x[i] - x[start])
        means[k], masses[k] = x[start] + total / mass, mass
        start = stops[k]
