"""`read` on plain CSV, against `pandas.read_csv`, which is told nothing either."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import pwcgpu as pwc

from .harness import Figure, best_times, signals

_TARGET = 1.2
# what: signals, samples, the format of a value, the line end
_TABLES = {
    "time and 1 signal": (1, 1_000_000, "%.6f", "\n"),
    "time and 4 signals, CR LF": (4, 500_000, "%.4f", "\r\n"),
    "time and 4 signals, 17 digits": (4, 250_000, "%.17g", "\n"),
    "time and 500 signals": (500, 5_000, "%.4f", "\n"),
}


def measure(scale: float = 1) -> Iterator[Figure]:
    import pandas

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for what, (rows, samples, spelling, end) in _TABLES.items():
            samples = int(samples * scale)
            table = np.c_[np.arange(samples) / 1000, signals(rows, samples).T]
            header = ",".join(["time", *(f"c{j}" for j in range(rows))])
            np.savetxt(path, table, spelling, ",", end, header, comments="")
            ours, peer = partial(pwc.read, path), partial(pandas.read_csv, path)
            np.testing.assert_allclose(ours().signals.T, peer().to_numpy()[:, 1:], atol=1e-12)
            seconds, peers = best_times(ours, peer)
            yield Figure(
                f"`read`, {samples:,} rows of {what}: time over that of `pandas.read_csv`",
                f"{seconds / peers:.2f}× ({1e3 * seconds:.0f} ms against {1e3 * peers:.0f} ms)",
                f"≤ {_TARGET}×",
                seconds <= _TARGET * peers,
            )
