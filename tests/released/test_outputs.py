"""What the first release wrote reads whole, and its lazy recordings still load."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from released.make_outputs import SUFFIXES

import pwcgpu as pwc

WIDE = [[1.5, 1.5, 7.25, 7.25], [4, 4, 4, -2]]
# signals, names, the axis of each, its name
EXPECTED = {
    "wide": (WIDE, ("force (pN)", "=b"), [0, 1, 2, 3], "Time (ms)"),
    "long": ([[1, 9], [2, 2, 8, 8]], ("p", "q"), [[0.5, 1], [5, 6, 7.5, 8]], "time"),
    "bare": ([[1.5, 1.5, -2], [3, 0.25, 0.25]], ("a", "b"), None, None),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(Path(__file__).with_name("outputs_1.zip"), folder)
    return folder


def as_lists(rows):
    return None if rows is None else [row.tolist() for row in rows]


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("name", EXPECTED)
def test_outputs(folder, name, suffix):
    signals, *labels = EXPECTED[name]
    found = pwc.read(folder / f"{name}{suffix}")
    if suffix == ".npy":
        assert_array_equal(
            found, [row + [np.nan] * (len(signals[1]) - len(row)) for row in signals]
        )
    else:
        assert as_lists(found.signals) == signals
        assert [found.names, as_lists(found.time), found.time_name] == labels


@pytest.mark.skipif(type(Path()).__name__ != "PosixPath", reason="the pickle holds POSIX paths")
def test_lazy_recordings(folder, monkeypatch):
    monkeypatch.chdir(folder)
    recordings = pickle.loads(Path("lazy.pickle").read_bytes())
    assert len(recordings) == 3
    for recording in recordings.values():
        assert_array_equal(recording, WIDE)
        assert_array_equal(recording.signals[1, 2:], WIDE[1][2:])
