"""Passing arrays between CuPy and JAX on a second GPU. JAX's side of it is mocked."""

import contextlib
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from support import stand_in

import pwcgpu as pwc
from pwcgpu._backends import budget, devices
from pwcgpu._compiler import native

pytestmark = pytest.mark.gpu
# JAX numbers the devices that it was told to use, which need not be as CUDA numbers them.
GPUS = [SimpleNamespace(platform="gpu", id=1 - i, local_hardware_id=i) for i in range(2)]


@pytest.fixture
def gpu_jax(jax, cupy, monkeypatch):
    """JAX as on two GPUs. `from_dlpack` gives back the array that it was handed."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda: GPUS)
    monkeypatch.setattr(jax, "default_device", mock.Mock(return_value=contextlib.nullcontext()))
    monkeypatch.setattr(jax.numpy, "from_dlpack", lambda array: array)
    return jax


VIEWS = {
    "whole": (lambda x: x, True),
    "aligned rows": (lambda x: x[2:], True),
    "unaligned rows": (lambda x: x[1:], False),
    "transposed": (lambda x: x.T, False),
    "one number": (lambda x: x[0, 1], False),
}


@pytest.mark.parametrize("name", VIEWS)
def test_xla_gets_contiguous_aligned_memory_of_the_same_shape_and_device(gpu_jax, cupy, name):
    cut, shared = VIEWS[name]
    with cupy.cuda.Device(1):
        view = cut(cupy.arange(12.0).reshape(4, 3))
    handed = devices.move(view, "jax")
    assert (handed.flags.c_contiguous, handed.data.ptr % 16, handed.device.id) == (True, 0, 1)
    assert (handed is view) == shared
    np.testing.assert_array_equal(handed.get(), view.get(), strict=True)


def test_jax_works_on_the_gpu_of_a_cupy_array(gpu_jax, cupy):
    with cupy.cuda.Device(1):
        x = cupy.ones(3)
    with devices.working_context(x, "jax"):
        assert cupy.cuda.Device().id == 1
    gpu_jax.default_device.assert_called_once_with(GPUS[1])


def test_cupy_works_on_the_gpu_of_a_jax_array(jax, cupy, monkeypatch):
    values = np.array([0.0, 0, 0, 6, 6, 6])
    x, expected = jax.numpy.asarray(values), pwc.linear_diffusion(values, time=1).signal
    with cupy.cuda.Device(1):
        shared = cupy.asarray(values)
    monkeypatch.setattr(type(x), "devices", lambda _: [GPUS[1]])
    monkeypatch.setattr(cupy, "from_dlpack", lambda _: shared)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax.numpy, "from_dlpack", lambda array: array)
    monkeypatch.setattr(jax, "device_put", lambda array, device: array)
    signal = pwc.linear_diffusion(x, time=1, backend="cupy").signal
    assert (signal.device.id, cupy.cuda.Device().id) == (1, 0)
    np.testing.assert_allclose(signal.get(), expected)


def test_the_budget_of_jax_is_what_its_pool_has_left(gpu_jax, monkeypatch):
    monkeypatch.delenv(budget.VARIABLE, raising=False)
    stats = {"bytes_limit": 12 * 2**30, "bytes_in_use": 10 * 2**30}
    monkeypatch.setattr(GPUS[0], "memory_stats", lambda: stats, raising=False)
    assert budget.memory_budget("jax", False) == 2**30


def test_a_routine_runs_on_xlas_buffers_device_and_stream(jax, cupy, monkeypatch):
    seen = []

    def buffer_callback(function, specs, **options):
        def call(*arrays):
            with cupy.cuda.Device(1):
                results = [cupy.empty(spec.shape, spec.dtype) for spec in specs]
                buffers = [cupy.asarray(np.asarray(array)) for array in arrays]
            function(SimpleNamespace(stream=1234), results, *buffers)
            return results

        return call

    def double(x):
        seen.append((cupy.cuda.Device().id, cupy.cuda.get_current_stream().ptr))
        return [2 * x]

    monkeypatch.setattr(native, "_buffer_callback", lambda: buffer_callback)
    with stand_in.recording() as ledger:
        (doubled,) = native.run_native(double, [jax.numpy.ones((2, 3))], [native.Buffer(3)])
    assert (seen, ledger.stalls) == ([(1, 1234)], {})
    np.testing.assert_array_equal(doubled.get(), np.full((2, 3), 2.0))


def test_without_cupy_jax_says_that_routines_visit_the_host(gpu_jax, monkeypatch):
    monkeypatch.setattr(native, "_buffer_callback", lambda: None)
    with pytest.warns(pwc.HostFallbackWarning, match="JAX needs CuPy"):
        gpu_jax.eval_shape(lambda x: pwc.total_variation(x, gamma=1).signal, np.ones((3, 11)))
