"""What a type checker tells users of the package."""

import os
import re
from pathlib import Path

import pytest

PROGRAM = """
import numpy as np
import pwcgpu as pwc

fit = pwc.total_variation(np.zeros(9), gamma=1.5)
reveal_type(fit.signal)
reveal_type(pwc.denoise([0.0, 1.0]).energy)
pwc.total_variation(np.zeros(9), progress=True, gamma=1.5)
pwc.total_variation(np.zeros(9), True)
pwc.jump_penalty(np.zeros(9), progress=True, gama=1.5)
"""


def test_numpy_input_gives_ndarrays_and_wrong_calls_are_caught(tmp_path, monkeypatch):
    api = pytest.importorskip("mypy.api")
    monkeypatch.chdir(Path(__file__).parents[2])
    program = tmp_path / "program.py"
    program.write_text(PROGRAM)
    # CI sets this, and so spares the test from checking the whole package again.
    cache = os.environ.get("MYPY_CACHE_DIR", tmp_path / "cache")
    report = api.run([str(program), f"--cache-dir={cache}"])[0]
    assert re.findall(r'Revealed type is "([\w.]+)', report) == ["numpy.ndarray"] * 2, report
    errors = re.findall(r"program.py:(\d+): error", report)
    last = len(PROGRAM.splitlines())
    assert set(map(int, errors)) == {last - 1, last}, report
    assert "gama" in report
