"""JAX arrays that span several devices: each device fits its own rows."""

import contextvars
import functools
from typing import Any

from .._backends import sharding
from .._backends.arrays import Array
from .._results.complaints import holding_warnings, warn
from .job import PATH, SAMPLES, Fields, Index, Job, Varying, join_field, rebuild, split


def run_sharded(job: Job, x: Array, arguments: list[Varying]) -> Any:
    mesh, spec = sharding.layout(x)
    apart = [None if job.is_shared or k == job.channel_axis else own for k, own in enumerate(spec)]
    rows = job.without_samples(apart)
    specs = {SAMPLES: job.with_samples(rows, None), PATH: (None, *job.with_samples(rows, None))}
    inputs = [sharding.place(x, x.shape, mesh, specs[SAMPLES])]
    inputs += [
        sharding.place(each.value, job.shape, mesh, specs[SAMPLES])
        if each.per_sample
        else sharding.place(each.value, job.batch_shape, mesh, rows)
        for each in arguments
    ]
    run = _traced if sharding.is_tracing() else _eager
    model, fields = run(job, inputs, mesh, lambda kind: specs.get(kind, rows))
    for key in fields:
        if key[0] == SAMPLES:
            fields[key] = sharding.place(fields[key], job.shape, mesh, spec)
    return rebuild(model, fields, x)


def _eager(job: Job, inputs: list[Array], mesh: Any, spec_of: Any) -> tuple[Any, Fields]:
    """A plain call on each device, which can raise and warn as `shard_map` could not."""

    def fit(index: Index, *parts: Array) -> Any:
        with holding_warnings() as complaints:
            return job.run([each.start for each in index], *parts), complaints

    shards: list[Any] = [
        (job.without_samples(index), *parts) for index, parts in sharding.shards(inputs)
    ]
    calls = [functools.partial(contextvars.copy_context().run, fit, *each) for each in shards]
    answers, complaints = zip(*sharding.side_by_side(calls), strict=True)
    warn([complaint for own in complaints for complaint in own])
    indices, parts = [each[0] for each in shards], [split(answer) for answer in answers]
    fields = {}
    for key in parts[0]:
        own = [part[key] for part in parts]
        if key[0] == SAMPLES:
            fields[key] = sharding.assemble(own, inputs[0])
            continue
        whole = join_field(job, key[0], indices, own)
        is_text = whole.dtype.kind in "UTO"
        fields[key] = (
            whole if is_text else sharding.place(whole, whole.shape, mesh, spec_of(key[0]))
        )
    return answers[0], fields


def _traced(job: Job, inputs: list[Array], mesh: Any, spec_of: Any) -> tuple[Any, Fields]:
    models, kinds = [], [SAMPLES, PATH, "other"]

    def fit(*parts: Array) -> list[Fields]:
        models.append(job.run([0] * len(job.batch_shape), *parts))
        groups: list[Fields] = [{}, {}, {}]
        for key, value in split(models[0]).items():
            groups[kinds.index(key[0]) if key[0] in kinds else -1][key] = value
        return groups

    in_specs = [spec_of(SAMPLES if each.ndim == len(job.shape) else "other") for each in inputs]
    groups = sharding.map_shards(fit, inputs, mesh, in_specs, list(map(spec_of, kinds)))
    return models[0], {key: value for group in groups for key, value in group.items()}
