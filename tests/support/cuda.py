"""Checking the CUDA path without a GPU: compiling its kernels, and running their C on the CPU."""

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

from pwcgpu._compiler import cuda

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
        _cuda_types.CArray(dtype, ndim, *layout) if ndim else _cuda_types.Scalar(dtype)
        for dtype, ndim, *layout in arguments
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
    extern "C" int launch(int blocks, int threads, char** data, long long (*layout)[16]) {{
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
        # Signals may need 64-bit offsets. Scratch is capped at 2 GiB, so CuPy gives it 32-bit ones.
        wide = len(arrays) - len(scratch)
        types = tuple((a.dtype, a.ndim, signature.lanes, i >= wide) for i, a in enumerate(arrays))
        seen.append(_transpile(kernel, types))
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


def compile_for_device(kernels, architecture):
    """Build one cubin of the named `kernels`; its PTX, and the bytes that each kernel spills.

    The headers and options are those that CuPy itself would use. Parsing the headers takes longer
    than most kernels do, so all go into one program.
    """
    from cuda.bindings import nvrtc
    from cupy._core import core

    code = "".join(f"#include <{header}>\n" for header in core._cupy_header_list)
    for name, kernel in kernels.items():
        body = re.sub(r"#include .*", "", kernel.code).replace("void run(", f"void run{name}(")
        code += "\n".join(
            [*re.findall(r"#include .*", kernel.code), f"namespace of{name} {{{body}}}\n"]
        )
    options = [*core.assemble_cupy_compiler_options(kernel.options), "-ftz=true"]
    options += ["--device-as-default-execution-space", f"-arch={architecture}"]
    options += ["--ptxas-options=-v", "--no-cache"]  # a cached program has no assembler report
    flags = [flag.encode() for flag in dict.fromkeys(options)]
    _, program = nvrtc.nvrtcCreateProgram(code.encode(), b"kernels.cu", 0, [], [])

    def fetch(size_of, read):
        data = b" " * size_of(program)[1]
        read(program, data)
        return data

    (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), flags)
    log = fetch(nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog).decode()
    assert status == 0, log
    assert fetch(nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN).startswith(b"\x7fELF")
    ptx = fetch(nvrtc.nvrtcGetPTXSize, nvrtc.nvrtcGetPTX).decode()
    nvrtc.nvrtcDestroyProgram(program)
    spills = re.findall(r"properties for run(\w+)\n.*?(\d+) bytes spill stores", log)
    return ptx, {name: int(size) for name, size in spills}
