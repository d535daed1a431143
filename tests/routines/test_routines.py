"""Every routine: compiled against interpreted, and its CUDA C against both."""

import ast
import functools
from pathlib import Path

import numpy as np
import pytest
from routines.routine_cases import CASES
from support.cuda import require_toolchain
from support.routines import assert_compiles_cleanly, assert_same, interpret, recording, run_cuda_c

import pwcgpu
from pwcgpu._backends import cuda


def launched_routines():
    """The name of each routine in the source, and whether it has a float32 kernel."""
    found = {}
    for path in Path(pwcgpu.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "launch":
                found[node.args[0].id] = any(option.arg == "single" for option in node.keywords)
    return found


@functools.cache
def launches(name):
    with recording() as calls:
        CASES[name]()
    calls = [call for call in calls if call.routine and call.routine.__name__ == name]
    assert calls, f"the case does not launch {name}"
    return calls


def test_every_routine_has_a_case():
    assert set(launched_routines()) == set(CASES)


@pytest.mark.parametrize("name", CASES)
def test_compiled_equals_interpreted(name):
    for call in launches(name):
        assert_same(call.results, interpret(call))


@pytest.mark.parametrize("name", CASES)
def test_cuda_c_gives_the_same_answers_and_compiles(name):
    require_toolchain()
    for call in launches(name):
        results, kernel = run_cuda_c(call)
        assert_same(results, call.results)
    assert_compiles_cleanly(kernel)


@pytest.mark.parametrize("name", [name for name, single in launched_routines().items() if single])
def test_float32_kernel_is_accurate_and_has_no_float64(name):
    require_toolchain()
    for call in launches(name):
        results, kernel = run_cuda_c(call, "float32")
        # Where minimisers tie, rounding may pick another; the last output is their common energy.
        assert_same(results[-1:], call.results[-1:], 2e-5)
        assert np.isfinite(results[0]).all()
    assert_compiles_cleanly(kernel, single=True)


def test_rows_beyond_the_scratch_budget_run_in_several_launches(monkeypatch):
    require_toolchain()
    call = launches("_jump_penalty")[0]
    monkeypatch.setattr(cuda, "_SCRATCH_BYTES", 3 * 8 * sum(each.size for each in call.scratch))
    assert_same(run_cuda_c(call)[0], call.results)
