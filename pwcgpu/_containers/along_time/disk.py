"""Signals on disk that are longer than the memory budget."""

from typing import Any

import numpy as np

from ..._backends.budget import memory_budget
from ..._backends.progress import stage
from ..._inputs.origin import current_namer, rows_named
from ..._results.complaints import holding_warnings, warn
from ..arguments import Options
from ..job import Job
from ..streaming import allocate
from .call import result, rows_of
from .stream import Stream


def fit_from_disk(job: Job, x: Any, options: Options, most_samples: int) -> Any:
    size, given, names = (
        job.shape[job.axis],
        options.get("weights"),
        current_namer(job.batch_shape),
    )
    weights: Any = np.asarray(given) if isinstance(given, list | tuple) else given
    is_shared = weights is not None and len(weights.shape) < len(job.shape)
    dtype = x.dtype.newbyteorder("=") if x.dtype.kind == "f" else np.dtype(float)
    signal, energy = (
        allocate(job.shape, dtype, memory_budget(None, True)),
        np.empty(job.batch_shape),
    )
    with holding_warnings() as complaints, stage("samples", signal.size) as advance:
        for number, (row, own) in enumerate(rows_of(options, job.batch_shape)):
            live, written = Stream(job.function, **own), 0
            place: Any = job.with_samples(row, slice(None))
            target = signal[place]
            with rows_named(lambda _, number=number: names(number)):  # type: ignore[misc]
                for start in range(0, size, most_samples):
                    part = slice(start, min(start + most_samples, size))
                    place = job.with_samples(row, part)
                    w = None if weights is None else weights[part if is_shared else place]
                    done = live.push(x[place], w)
                    target[written : written + len(done)] = done
                    written += len(done)
                    advance(part.stop - start)
                target[written:] = live.finish()
            energy[row] = live._energy[0]
    warn(complaints)
    if is_shared:
        shape = job.with_samples([1] * len(job.batch_shape), size)
        weights = np.broadcast_to(np.reshape(weights, shape), job.shape)
    return result(job.function, options | {"weights": weights}, x, job.axis, signal, energy)
