"""Comparing fits that were made in different ways."""

import inspect

import numpy as np

import pwcgpu as pwc


def method_names():
    """Every public function that takes signals first and returns a `Result`."""
    functions = {name: getattr(pwc, name) for name in pwc.__all__}
    return [
        name
        for name, function in functions.items()
        if inspect.isfunction(function)
        and inspect.signature(function).return_annotation is pwc.Result
        and next(iter(inspect.signature(function).parameters)) == "x"
    ]


def assert_same_fit(actual, expected, atol=0.0):
    assert actual.params.keys() == expected.params.keys()
    pairs = [
        (getattr(actual, name), getattr(expected, name))
        for name in ("signal", "energy", "iterations", "converged")
    ]
    for found, wanted in pairs:
        assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
    pairs += [(actual.params[name], value) for name, value in expected.params.items()]
    tables = actual.segments(), expected.segments()
    pairs += [(tables[0][name], tables[1][name]) for name in tables[1].dtype.names]
    for found, wanted in pairs:
        if np.asarray(wanted).dtype.kind == "f":
            np.testing.assert_allclose(found, wanted, rtol=max(1e-12, atol), atol=atol)
        else:
            np.testing.assert_array_equal(found, wanted)
