"""Living in a user's process: imports, threads, forks and the cache on disk."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from support.signals import steps

import pwcgpu as pwc
from pwcgpu._compiler.llvm import caching


def run(script, **environment):
    command, environment = [sys.executable, "-c", script], {**os.environ, **environment}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_importing_every_public_name_loads_nothing_heavy():
    script = """
import sys
from pwcgpu import *
print([m for m in ("jax", "cupy", "numba", "pandas", "matplotlib") if m in sys.modules])
"""
    assert run(script) == "[]"


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_many_threads_and_callers_give_the_one_thread_answer(monkeypatch, dtype):
    x, gamma = steps(0, (300, 500)).astype(dtype), np.linspace(0.1, 2, 300)
    monkeypatch.setenv("PWCGPU_NUM_THREADS", "1")
    expected = pwc.jump_penalty(x, gamma=gamma).signal
    np.testing.assert_array_equal(expected[-1], pwc.jump_penalty(x[-1], gamma=2).signal)
    monkeypatch.setenv("PWCGPU_NUM_THREADS", "3")
    with ThreadPoolExecutor(6) as pool:
        for fit in pool.map(lambda _: pwc.jump_penalty(x, gamma=gamma), range(12)):
            np.testing.assert_array_equal(fit.signal, expected)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_routines_run_after_a_fork():
    script = """
import multiprocessing, numpy as np, pwcgpu as pwc
x = np.random.default_rng(0).normal(size=(200, 1000))
def energy(_):
    return pwc.total_variation(x, gamma=1).energy.sum()
before = energy(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map(energy, range(2)) == [before] * 2)
"""
    assert run(script, PWCGPU_NUM_THREADS="2") == "True"


def test_a_second_process_reuses_the_cache_and_no_cache_is_no_error(tmp_path):
    script = """
import sys, pwcgpu as pwc
assert pwc.iterated_median([1, 9, 1], half_width=1).signal.tolist() == [1, 1, 1]
routines = [module.run for name, module in sys.modules.items() if name.startswith("pwcgpu_")]
print([len(routine.stats.cache_hits) for routine in routines])
"""
    assert [run(script, PWCGPU_CACHE_DIR=str(tmp_path)) for _ in range(2)] == ["[0]", "[1]"]
    (tmp_path / "file").touch()
    assert run(script, PWCGPU_CACHE_DIR=str(tmp_path / "file" / "cache")) == "[0]"


@pytest.mark.parametrize("is_tested", [True, False])
def test_cached_routines_load_without_the_compiler_and_new_ones_still_compile(tmp_path, is_tested):
    if is_tested and numba.version_info.short > caching.NEWEST_TESTED:
        pytest.skip("this Numba gets no shortcut")
    script = f"""
import sys, pwcgpu as pwc
from pwcgpu._compiler.llvm import caching
caching.NEWEST_TESTED = {caching.NEWEST_TESTED if is_tested else (0, 0)}
assert pwc.iterated_median([1, 9, 1], half_width=1).signal.tolist() == [1, 1, 1]
huber = pwc.likelihood(pwc.losses.Huber(1.0)) + 9 * pwc.regularizer(pwc.losses.Count())
assert pwc.minimize(huber, [2, 2, 50, 50]).signal.round(6).tolist() == [2, 2, 50, 50]
assert any("linked" in name for name in sys.modules if name.startswith("pwcgpu_"))
print("numba.np.linalg" in sys.modules)
"""
    assert run(script, PWCGPU_CACHE_DIR=str(tmp_path)) == "True"
    script += "assert pwc.jump_penalty([0, 2, 9], gamma=2).signal.tolist() == [1, 1, 9]"
    assert run(script, PWCGPU_CACHE_DIR=str(tmp_path)) == str(not is_tested)


@pytest.mark.parametrize(("suffix", "kept"), [("nbi", 0), ("nbi", 0.5), ("nbc", 0.5)])
def test_a_cached_file_that_was_cut_short_is_compiled_again(tmp_path, suffix, kept):
    if numba.version_info.short > caching.NEWEST_TESTED:
        pytest.skip("this Numba reads its cache in its own way")
    script = "import pwcgpu; print(pwcgpu.iterated_median([1, 9, 1], half_width=1).signal)"
    places = {"PWCGPU_CACHE_DIR": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path)}
    run(script, **places)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(cut := path.read_bytes()[: int(kept * path.stat().st_size)])
    assert run(script, **places) == "[1. 1. 1.]"
    assert path.stat().st_size > len(cut)


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_terminal_that_states_no_size_gets_its_bar(monkeypatch):
    screen, line = os.openpty()
    with open(line, "w", encoding="utf-8") as terminal, open(screen, "rb", 0) as shown:
        assert os.get_terminal_size(line) == (0, 0)
        monkeypatch.setattr(sys, "stderr", terminal)
        pwc.total_variation(steps(0, (3, 50)), gamma=1.0, progress=True)
        print("done", file=terminal, flush=True)
        text = b""
        while b"done" not in text:
            text += shown.read(4096)
    assert b"100%" in text
