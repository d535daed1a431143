"""Pickles of format version 1 load whole, and new ones name only public modules."""

import inspect
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from released.make_samples import X, samples

import pwcgpu as pwc

STORED = Path(__file__).with_name("format_1.pickle")


@pytest.fixture(scope="module")
def old():
    return pickle.loads(STORED.read_bytes())


@pytest.fixture(scope="module")
def new():
    return samples()


def test_they_load_in_a_process_that_has_imported_nothing():
    program = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))"
    subprocess.run([sys.executable, "-c", program, STORED], check=True)


@pytest.mark.parametrize("name", ["result", "results", "denoised", "states"])
def test_fits_keep_their_values_and_methods(old, new, name):
    assert type(old[name]) is type(new[name])
    for column in ("row", "start", "stop", "level"):
        np.testing.assert_allclose(old[name].segments()[column], new[name].segments()[column], 1e-3)
    assert set(old[name].params) <= set(new[name].params)


def test_tables_paths_and_recordings(old, new):
    assert type(old["segments"]) is pwc.Segments
    assert old["segments"].start.tolist() == [0, 3, 6, 0, 4]
    for name in ("fusion path", "jump path"):
        np.testing.assert_allclose(old[name].knots, new[name].knots)
        np.testing.assert_allclose(old[name].at(0.7), new[name].at(0.7))
    assert repr(old["recording"]) == repr(new["recording"])
    np.testing.assert_array_equal(old["recording"], X)


def test_functionals_and_their_parts(old, new):
    np.testing.assert_array_equal(*(each["functional"].energy(X / 2, X) for each in (old, new)))
    for name in ("losses", "kernels", "solvers", "warning"):
        assert repr(old[name]) == repr(new[name])


def test_functions_that_were_pickled_from_the_flat_modules():
    modules = {"total_variation": "penalties", "linear_diffusion": "filters", "kmeans": "kmeans"}
    for name, module in modules.items():
        assert pickle.loads(f"cpwcgpu._methods.{module}\n{name}\n.".encode()) is getattr(pwc, name)


@pytest.mark.parametrize("module", [pwc, pwc.losses, pwc.kernels, pwc.solvers])
def test_public_classes_belong_to_their_public_module(module):
    classes = filter(inspect.isclass, (getattr(module, name) for name in module.__all__))
    assert {each.__module__ for each in classes} == {module.__name__}
