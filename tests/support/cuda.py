"""Checking the CUDA path without a GPU: compiling its kernels, and running their C on the CPU."""

import atexit
import ctypes
import functools
import importlib
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from pwcgpu._backends import cuda

ARCHITECTURES = ("sm_80", "sm_90", "sm_120")


def require_toolchain():
    """A user without the tools skips these checks; CI must not."""
    missing = [] if shutil.which("g++") else ["g++"]
    for module in ("cupy", "cuda.bindings.nvrtc"):
        try:
            importlib.import_module(module)
        except ImportError:
            missing.append(module)
    if missing:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {', '.join(missing)}")


@functools.cache
def _transpile(kernel, arguments):
    from cupyx.jit import _compile, _cuda_types

    types = [
        _cuda_types.CArray(dtype, ndim, contiguous, False) if ndim else _cuda_types.Scalar(dtype)
        for dtype, ndim, contiguous in arguments
    ]
    attributes = ['extern "C"', "__global__"]
    return _compile.transpile(kernel._func, attributes, kernel._mode, types, _cuda_types.void)


@functools.cache
def _host_library(code):
    declarations = re.search(r"__global__ void run\((.*)\) \{", code)[1]
    types = re.findall(r"(CArray<[^>]*>|long long) \w+", declarations)
    arguments = ", ".join(
        f"{kind}{{data[{i}], layout[{i}], layout[{i}] + 8}}" if "<" in kind else f"layout[{i}][0]"
        for i, kind in enumerate(types)
    )
    launcher = f"""
    extern "C" int launch(unsigned blocks, unsigned threads, char** data, long long (*layout)[16]) {{
      blockDim.x = threads;
      try {{
        for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
          for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x) run({arguments});
      }} catch (const std::out_of_range&) {{ return 1; }}
      return 0;
    }}"""
    shim = Path(__file__).with_name("cuda_shim.h").read_text()
    with tempfile.TemporaryDirectory() as directory:
        library = f"{directory}/kernel.so"
        built = subprocess.run(
            [
                "g++",
                "-std=c++17",
                "-ffp-contract=off",
                "-shared",
                "-fPIC",
                "-xc++",
                "-",
                "-o",
                library,
            ],
            input=shim + re.sub(r"#include .*", "", code) + launcher,
            capture_output=True,
            text=True,
        )
        assert built.returncode == 0, built.stderr
        return ctypes.CDLL(library)


def emulate(source, signature, inputs, outputs, scratch):
    """The product's own CUDA launcher on NumPy arrays; its results, and the kernel's CUDA C."""
    kernel, seen = cuda._compile(source, signature), []

    def launch(grid, block, arguments):
        arrays = [np.asarray(argument) for argument in arguments]
        seen.append(_transpile(kernel, tuple((a.dtype, a.ndim, signature.lanes) for a in arrays)))
        layout = np.zeros((len(arrays), 16), np.int64)
        for row, array in zip(layout, arrays, strict=True):
            row[0] = array if array.ndim == 0 else 0
            row[: array.ndim], row[8 : 8 + array.ndim] = array.shape, array.strides
            if array.ndim > 1 and len(array) > 1:  # neighbouring threads, neighbouring addresses
                assert array.flags.c_contiguous if signature.lanes else array.flags.f_contiguous
        data = (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))
        status = _host_library(seen[-1].code).launch(*grid, *block, data, layout.ctypes)
        assert status == 0, f"{source.name}: index out of bounds in CUDA C"

    with mock.patch.object(cuda, "_compile", return_value=launch):
        return cuda.run(source, signature, inputs, outputs, scratch), seen[0]


@functools.cache
def _uncached_but_quick():
    """A cached kernel has no assembler report. Parsing CuPy's headers is most of the time."""
    directory = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, directory)
    return "--no-cache", "--pch", f"--pch-dir={directory}"


@functools.cache
def compile_for_devices(transpiled):
    """The kernel's PTX, and the assembler's report for its cubin on each architecture.

    The headers and options are those that CuPy itself would use.
    """
    from cuda.bindings import nvrtc
    from cupy._core import core

    headers = "".join(f"#include <{header}>\n" for header in core._cupy_header_list)
    options = (*core.assemble_cupy_compiler_options(transpiled.options), "-ftz=true")

    def fetch(program, size_of, read):
        data = b" " * size_of(program)[1]
        read(program, data)
        return data

    reports, ptx = {}, None
    for architecture in ARCHITECTURES:
        _, program = nvrtc.nvrtcCreateProgram(
            (headers + transpiled.code).encode(), b"k.cu", 0, [], []
        )
        extra = (
            f"-arch={architecture}",
            "--ptxas-options=-v",
            "--device-as-default-execution-space",
        )
        flags = [
            flag.encode() for flag in (*dict.fromkeys(options), *extra, *_uncached_but_quick())
        ]
        (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), flags)
        log = fetch(program, nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog).decode()
        assert status == 0, log
        assert fetch(program, nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN).startswith(b"\x7fELF")
        ptx = ptx or fetch(program, nvrtc.nvrtcGetPTXSize, nvrtc.nvrtcGetPTX).decode()
        reports[architecture] = log
        nvrtc.nvrtcDestroyProgram(program)
    return ptx, reports
