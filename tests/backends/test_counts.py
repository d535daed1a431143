"""Limits on what the headline calls ask of a GPU. `python -m bench counts` gives the figures."""

from typing import NamedTuple

import numpy as np
import pytest
from support import stand_in
from support.cuda import resources

import pwcgpu as pwc
from bench.counts import count
from bench.device_calls import BATCH, LONG, Call
from bench.harness import signals
from pwcgpu._compiler import cuda

pytestmark = pytest.mark.gpu


class Limits(NamedTuple):
    """As in `Counts`. `threads` is the least allowed; the others are the most."""

    operations: int
    waits: int
    threads: int
    slowest: int
    uncoalesced: int
    on_host: bool
    registers: int  # of a float32 kernel on sm_90, which may not spill; 0 if it has none


NOISE, SPARSE = "pure noise", "a jump every 20,000"
# Today's figures, rounded up. Lower a limit when a change lowers its figure.
LIMITS = {
    Call("total_variation", BATCH): Limits(8, 1, 2000, 3000, 0, False, 96),
    Call("jump_penalty", BATCH): Limits(8, 1, 16_000, 55_000, 0, False, 96),
    Call("total_variation", LONG): Limits(12, 3, 1900, 4000, 0, False, 96),
    Call("jump_penalty", LONG): Limits(17, 4, 1, 400_000, 3, False, 96),
    Call("hmm", BATCH, "two states"): Limits(300, 19, 4000, 25_000, 70, False, 96),
    Call("posterior", (32, 1000)): Limits(56, 6, 32, 185_000, 1, False, 96),
    Call("total_variation", LONG, NOISE): Limits(12, 3, 1900, 4000, 0, False, 96),
    Call("jump_penalty", LONG, NOISE): Limits(14, 5, 16_000, 400_000, 1, True, 96),
    Call("total_variation", LONG, SPARSE): Limits(12, 3, 1900, 4000, 0, False, 96),
    Call("jump_penalty", LONG, SPARSE): Limits(70, 10, 1, 1_000_000, 0, True, 96),
}  # fmt: skip
# The stand-in would take a minute over these calls' groups of lanes. So one thread does the work of
# each group: launches and waits are the same, and the other figures no better.
WITHOUT_LANES = [Call("jump_penalty", LONG), Call("jump_penalty", LONG, NOISE)]


@pytest.mark.parametrize("call", LIMITS, ids=str)
def test_a_call_keeps_within_its_limits(cupy, monkeypatch, call):
    if call in WITHOUT_LANES:
        monkeypatch.setattr(cuda, "_group", lambda jobs: jobs.group if jobs.group == 32 else 1)
    found, limits = count(call, cupy), LIMITS[call]
    single = [each for each in found.launches if each.real == np.float32]
    used = resources(single)
    figures = Limits(*found[:-1], max((each.registers for each in used), default=0))
    beyond = [
        name
        for name, figure, limit in zip(Limits._fields, figures, limits, strict=True)
        if (figure < limit if name == "threads" else figure > limit)
    ]
    assert not beyond, figures
    assert not any(each.spilled for each in used)


@pytest.mark.filterwarnings("ignore::pwcgpu.HostFallbackWarning")
def test_denoise_starts_and_waits_little_and_keeps_plain_rows_on_the_device(cupy, monkeypatch):
    """Its other figures are those of the jump penalty, and take a minute to count."""
    monkeypatch.setattr(cuda, "_group", lambda jobs: 1)
    x = cupy.asarray(signals(*BATCH, seed=9))
    with stand_in.recording() as ledger:
        pwc.denoise(x)
    assert len(ledger.launches) + len(ledger.operations) <= 400
    assert ledger.waits <= 20
    assert sum(copy.bytes for copy in ledger.downloads) < x.nbytes / 15
