"""Running the kernels of `cupyx.jit` on the CPU.

CuPy's own launcher derives the arguments' types and writes the CUDA C. Only its compiler is
replaced, by g++ with `shim.h`.
"""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
import tempfile
import threading
from pathlib import Path
from types import SimpleNamespace

import cupy as real
import numpy as np
import platformdirs
from cupyx.jit import _interface

from .arrays import Ufunc, ndarray
from .device import Launch, current, machine, require_current

# Optimising takes g++ about a second, which only signals of this many samples repay.
_OPTIMISED_FROM = 10**4
_FAILURES = {
    1: "index out of bounds",
    2: "device-side assert: an array flagged C-contiguous has other strides",
    3: "a 32-bit offset overflowed",
}
_MOST_AXES = 8
_translating = threading.Lock()


class KernelError(AssertionError):
    pass


def _launcher(code):
    declarations = re.search(r"__global__ void (\w+)\((.*)\) \{", code)
    types = re.findall(r"(CArray<[^>]*>|[\w ]+?) \w+(?:, |$)", declarations[2])
    arguments = ", ".join(
        f"{kind}::given(data[{i}], layout[{i}], layout[{i}] + {_MOST_AXES})"
        if "<" in kind
        else f"*({kind}*)data[{i}]"
        for i, kind in enumerate(types)
    )
    # Last thread first: a kernel may not rely on any order, and that one is the least expected.
    return f"""
    extern "C" int launch(int blocks, int threads, char** data, long (*layout)[2 * {_MOST_AXES}]) {{
      gridDim.x = blocks, blockDim.x = threads;
      try {{
        for (long thread = (long)blocks * threads - 1; thread >= 0; --thread) {{
          blockIdx.x = thread / threads, threadIdx.x = thread % threads;
          {declarations[1]}({arguments});
        }}
      }} catch (Failure failure) {{ return failure; }}
      return 0;
    }}"""


@functools.cache
def _library(code, optimised):
    shim = Path(__file__).with_name("shim.h").read_text()
    text = shim + re.sub(r"#include .*", "", code) + _launcher(code)
    command = ["g++", "-std=c++17", f"-O{int(optimised)}", "-ffp-contract=off", "-shared", "-fPIC"]
    cache = Path(os.environ.get("PWCGPU_CACHE_DIR") or platformdirs.user_cache_dir("pwcgpu"))
    path = cache / "stand-in" / f"{hashlib.sha256(f'{command}{text}'.encode()).hexdigest()[:24]}.so"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as directory:
            draft = f"{directory}/kernel.so"
            command += ["-pipe", "-xc++", "-", "-o", draft]
            built = subprocess.run(command, input=text, capture_output=True, text=True)
            assert built.returncode == 0, built.stderr
            os.replace(draft, path)
    return ctypes.CDLL(str(path))


def _run(code, grid, block, arguments):
    (blocks,), (threads,) = (size if isinstance(size, tuple) else (size,) for size in (grid, block))
    if not (0 < blocks < 2**31 and 0 < threads <= 1024):
        raise KernelError(f"CUDA_ERROR_INVALID_VALUE: {blocks} blocks of {threads} threads")
    held = [a if isinstance(a, real.ndarray) else np.array(a) for a in arguments]
    layout = np.zeros((len(held), 2, _MOST_AXES), np.int64)
    for (shape, strides), array in zip(layout, held, strict=True):
        shape[: array.ndim], strides[: array.ndim] = array.shape, array.strides
    pointers = [a.data.ptr if isinstance(a, real.ndarray) else a.ctypes.data for a in held]
    signals = next((a for a in held if a.ndim > 1), held[-1])
    library = _library(code, signals.size >= _OPTIMISED_FROM)
    data = (ctypes.c_void_p * len(held))(*pointers)
    return blocks * threads, library.launch(blocks, threads, data, layout.ctypes)


def install():
    """Hook into CuPy's launcher, which must already be imported."""
    launch, prepared = _interface._JitRawKernel.__call__, []

    def compile_with_cache(source, **options):
        return SimpleNamespace(get_function=lambda name: lambda *a: prepared.append((source, a)))

    def call(kernel, grid, block, args, shared_mem=0, stream=None):
        arrays = [array for array in args if isinstance(array, ndarray)]
        for array in arrays:
            require_current(array._device)
        names = kernel._func.__globals__
        args = tuple(a.as_real() if isinstance(a, ndarray) else a for a in args)
        with _translating:
            names.update({k: v.original for k, v in names.items() if isinstance(v, Ufunc)})
            launch(kernel, grid, block, args, shared_mem, stream)
            code, (grid, block, args, *_) = prepared.pop()
            types = next(types for types, c in kernel._cached_codes.items() if c.code is code)
        threads, status = _run(code, grid, block, args)
        name = names["__name__"]
        record = Launch(name, threads, current.device, current.stream, kernel, types, arrays)
        for ledger in machine.ledgers:
            ledger.launches.append(record)
        if status:
            raise KernelError(f"{name}: {_FAILURES[status]}")

    _interface._JitRawKernel.__call__ = call
    _interface.core = SimpleNamespace(compile_with_cache=compile_with_cache)
    _interface.cupy = SimpleNamespace(
        ndarray=real.ndarray, _util=real._util, cuda=SimpleNamespace(get_device_id=lambda: 0)
    )
