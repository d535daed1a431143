"""What a call would ask of a GPU, counted on the tests' stand-in for CuPy. It needs no device."""

import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import pwcgpu as pwc
from pwcgpu._compiler import few_rows

from .device_calls import HARD_TO_SHARE, HEADLINES, Call

_TESTS = str(Path(__file__).parents[1] / "tests")
CALLS = HEADLINES + HARD_TO_SHARE


class Counts(NamedTuple):
    operations: int  # launches of routines, and array operations
    waits: int
    threads: int  # that have work, in the launch with the most accesses in one thread
    slowest: int  # accesses of one thread
    uncoalesced: int  # launches
    on_host: bool  # whether any part ran there
    launches: list[Any]


def count(call: Call, cupy: Any) -> Counts:
    """`cupy` is the stand-in, plugged in."""
    from support import stand_in

    x = cupy.asarray(call.signals())
    few_rows.announced.clear()
    with warnings.catch_warnings(record=True) as said, stand_in.recording(measures=True) as ledger:
        warnings.simplefilter("always")
        call.run(x)
    traffic = [each.traffic for each in ledger.launches]
    longest = max(traffic, key=lambda each: each.slowest, default=None)
    return Counts(
        len(ledger.launches) + len(ledger.operations),
        ledger.waits,
        longest.busy_threads if longest else 0,
        ledger.slowest_thread,
        sum(not each.is_coalesced for each in traffic),
        any(each.category is pwc.HostFallbackWarning for each in said),
        ledger.launches,
    )


def plugged_in() -> Any:
    """A context that gives the stand-in."""
    sys.path.insert(0, _TESTS)
    from support import stand_in

    return stand_in.plugged_in()


def table(only: str = "") -> list[list[str]]:
    rows = [["Call", "Launches and array operations", "Waits", "Threads"]]
    rows[0] += ["The slowest thread's accesses", "Uncoalesced launches", "Registers", "Host"]
    with plugged_in() as cupy:
        from support.cuda import resources

        for call in (each for each in CALLS if only in str(each)):
            found = count(call, cupy)
            registers = max((each.registers for each in resources(found.launches)), default=0)
            numbers = found.operations, found.waits, found.threads, found.slowest
            cells = [f"{each:,}" for each in (*numbers, found.uncoalesced, registers)]
            rows.append([str(call), *cells, "in part" * found.on_host])
            print(" | ".join(rows[-1]), file=sys.stderr, flush=True)
    return rows
