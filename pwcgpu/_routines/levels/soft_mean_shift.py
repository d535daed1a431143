"""Every step of a Gaussian mean shift in one routine, so that a row stays in the cache."""

from collections.abc import Sequence

from ..._backends.arrays import Array
from ..._compiler.launch import launch
from ..._compiler.native import Buffer
from ..._compiler.scalar import INF, Ints, Reals
from ..._compiler.scratch import Spare
from ..sums.gauss import Boxes, Slots, gauss_transform, with_enough_boxes
from ..support.common import pad


def soft_mean_shift(
    x: Array,
    n: Array,
    baseline: Array,
    beta: Array,
    blurring: Array,
    plateau: Array,
    threshold: Array,
    max_iter: Array,
) -> tuple[Array, Array, Array, Array]:
    """The signal, energy, steps and last movement, which is 0 after a stop on a plateau.

    If `blurring`, values are drawn to each other, and otherwise to `x`. A row is on a plateau when
    it speeds up after slowing to the share `plateau` of its top speed.
    """
    size = x.shape[1]
    inputs = (x, n, baseline, beta, blurring, plateau, threshold, max_iter)
    outputs = [Buffer(size), Buffer(1, int), Buffer(2), Buffer(1, int)]

    def attempt(inputs: Sequence[Array], room: Spare) -> Sequence[Array]:
        scratch: Spare = [Buffer(size), Buffer((size, 3)), *room]
        return launch(_soft_mean_shift, inputs, outputs, scratch, work=8 * size)

    m, steps, figures, _ = with_enough_boxes(attempt, inputs, outputs)
    return m, figures[:, 0], steps[:, 0], figures[:, 1]


def _soft_mean_shift(
    x: Reals,
    n: int,
    baseline: float,
    beta: float,
    blurring: int,
    plateau: float,
    threshold: float,
    max_iter: int,
    m: Reals,
    steps: Ints,
    figures: Reals,
    full: Ints,
    sources: Reals,
    sums: Reals,
    boxes: Boxes,
    slots: Slots,
    slopes: Reals,
) -> None:
    for i in range(n):
        m[i] = x[i] - baseline
        sources[i] = m[i]
    fits = gauss_transform(m, n, sources, beta, sums, boxes, slots, slopes)
    step, moved, fastest = 0, INF, 0.0
    while fits and step < max_iter and moved > threshold:
        previous, moved = moved, 0.0
        for i in range(n):
            change = sums[i, 1] / (sums[i, 2] if sums[i, 2] != 0.0 else 1.0)
            m[i] -= change
            sources[i] = m[i] if blurring else sources[i]
            moved = max(moved, abs(change))
        if moved > previous and previous < plateau * fastest:
            moved = 0.0
        fastest = max(fastest, moved)
        step += 1
        fits = gauss_transform(m, n, sources, beta, sums, boxes, slots, slopes)
    full[0], energy = int(not fits), 0.0
    for i in range(n):
        m[i] += baseline
        energy += sums[i, 0]
    steps[0], figures[0], figures[1] = step, energy, moved
    pad(m, n)
