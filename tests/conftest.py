import pytest
from support.backends import NAMES, activate


@pytest.fixture(
    params=[pytest.param(name, marks=[pytest.mark.gpu] if "cupy" in name else []) for name in NAMES]
)
def backend(request):
    """Runs a test on every array library and precision."""
    with activate(request.param) as active:
        yield active


@pytest.fixture
def jax():
    """JAX in double precision."""
    with activate("jax64"):
        yield pytest.importorskip("jax")
