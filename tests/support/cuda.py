"""Checking one kernel without a GPU: running its C on the CPU, and compiling it for devices."""

import functools
import re

import numpy as np

from pwcgpu._compiler import cuda

from . import stand_in
from .stand_in import require_toolchain as require_toolchain

ARCHITECTURES = ("sm_80", "sm_90", "sm_120")


def emulate(jobs):
    """The product's CUDA launcher on the stand-in; its results, and the kernel that it ran."""
    with stand_in.plugged_in() as cupy, stand_in.recording() as ledger:

        def uploaded(each):
            return cupy.asarray(each) if isinstance(each, np.ndarray) else each

        inputs, outputs = (list(map(uploaded, part)) for part in (jobs.inputs, jobs.outputs))
        jobs = jobs._replace(inputs=inputs, outputs=outputs, listed=uploaded(jobs.listed))
        results = cuda.run(jobs)
    first = ledger.launches[0]
    if jobs.signature.split == "rows":  # neighbouring threads, neighbouring addresses
        assert all(array.flags.f_contiguous for array in first.arrays), "not coalesced"
    return [array.get() for array in results], (first.kernel, first.types, len(jobs.scratch))


@functools.cache
def _for_large_signals(kernel, types, scratch):
    """The CUDA C with 64-bit offsets. Scratch is capped at 2 GiB, and so keeps 32-bit ones."""
    from cupyx.jit import _compile
    from cupyx.jit._cuda_types import CArray, void

    wide = [
        CArray(each.dtype, each._ndim, each._c_contiguous, False)
        if isinstance(each, CArray) and i < len(types) - scratch
        else each
        for i, each in enumerate(types)
    ]
    return _compile.transpile(kernel._func, ['extern "C"', "__global__"], kernel._mode, wide, void)


def compile_for_device(kernels, architecture):
    """Build one cubin of the named `kernels`; its PTX, and the bytes that each kernel spills.

    The headers and options are those that CuPy itself would use. Parsing the headers takes longer
    than most kernels do, so all go into one program.
    """
    from cuda.bindings import nvrtc
    from cupy._core import core

    code = "".join(f"#include <{header}>\n" for header in core._cupy_header_list)
    for name, launched in kernels.items():
        kernel = _for_large_signals(*launched)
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
