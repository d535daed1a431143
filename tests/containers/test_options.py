"""An option gives NumPy's answer in every container and back end, or is refused by name."""

import functools
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
from support.backends import activate
from support.signals import steps

import pwcgpu as pwc
from pwcgpu._backends.arrays import to_numpy

X = steps(0, (4, 40))
X[0, :2] = X[2, 18:22] = X[3, -1] = np.nan  # at the ends, and across the cut between chunks
_rng = np.random.default_rng(1)
OPTIONS = {
    "weights": _rng.uniform(0.2, 3, (4, 40)) * (np.arange(40) != 7),
    "direction": "down",
    "edge_weights": _rng.uniform(0.1, 4, (4, 39)),
    "channel_axis": 0,
}
METHODS = sorted(
    name
    for name in pwc.__all__
    if inspect.isfunction(function := getattr(pwc, name))
    and "x" in inspect.signature(function).parameters
)


def documented():
    """The options of each method, from the table in the manual."""
    page = (Path(__file__).parents[2] / "docs" / "conventions.md").read_text("utf-8")
    section = page.partition("## Options")[2].partition("\n## ")[0]
    head, _, *rows = (line.split("|")[1:-1] for line in section.splitlines() if line[:1] == "|")
    names = [cell.strip(" `") for cell in head[1:]]
    table = {name: [] for name in METHODS}
    for methods, *cells in rows:
        for method in re.findall(r"`(\w+)`", methods):
            table[method] = [n for n, cell in zip(names, cells, strict=True) if cell == " yes "]
    return table


TABLE = documented()
PLAIN = pwc.likelihood(pwc.losses.Square()) + 0.5 * pwc.regularizer(pwc.losses.Absolute())


def fit(name, x, **options):
    leading = [PLAIN] if name == "minimize" else []
    return getattr(pwc, name)(*leading, x, nan_policy="omit", **options)


def rows_of(answer):
    """An array for each signal, from any kind of answer."""
    if isinstance(answer, list):
        return [rows_of(each)[0] for each in answer]
    values = answer.at(0.5) if hasattr(answer, "knots") else getattr(answer, "signal", answer)
    labelled = hasattr(values, "attrs")
    values = to_numpy(values)
    return list(np.atleast_2d(values.T if labelled else values))


def in_pandas(values):
    return pytest.importorskip("pandas").DataFrame(values.T)


def in_xarray(values):
    return pytest.importorskip("xarray").DataArray(values.T, dims=("time", "columns"))


def in_dask(values):
    return pytest.importorskip("dask.array").from_array(values, chunks=(2, 20))


def in_torch(values):
    return pytest.importorskip("torch").tensor(values, requires_grad=True)


CONTAINERS = {
    "list": np.ndarray.tolist,
    "masked": np.ma.masked_invalid,
    "pandas": in_pandas,
    "xarray": in_xarray,
    "dask": in_dask,
    "blocks": np.asarray,  # with a memory budget of one row
    "torch": in_torch,
}
CASES = [
    *(
        (name, [each for each in own if each != "channel_axis"])
        for name, own in TABLE.items()
        if own
    ),
    *((name, ["weights", "channel_axis"]) for name, own in TABLE.items() if "channel_axis" in own),
]
# These take their turn, since no container has code for a single method.
OTHERS = [name for name, own in TABLE.items() if not own]


def label(value):
    return "+".join(value) if isinstance(value, list) else value


@functools.cache
def expected(name, *options):
    return rows_of(fit(name, X, **{option: OPTIONS[option] for option in options}))


def assert_as_numpy(name, options, convert, **more):
    given = {option: OPTIONS[option] for option in options}
    given |= {k: convert(value) for k, value in given.items() if isinstance(value, np.ndarray)}
    if "channel_axis" in given and convert in (in_pandas, in_xarray):
        given["channel_axis"] = "columns"
    found = rows_of(fit(name, convert(X), **given, **more))
    np.testing.assert_allclose(found, expected(name, *options), atol=1e-7)


@pytest.mark.parametrize("name", METHODS)
def test_a_method_heeds_the_options_in_its_row_of_the_table_and_refuses_the_others(name, capsys):
    for option, value in OPTIONS.items():
        if option in TABLE[name]:
            assert not np.allclose(expected(name, option), expected(name), atol=1e-3), option
            continue
        # Whatever holds the signals, and before the option's shape is looked at.
        for x in (X, in_pandas(X), in_dask(X)):
            with pytest.raises((TypeError, ValueError), match=rf"^{name}\b.*{option}"):
                fit(name, x, **{option: value})
    np.testing.assert_array_equal(rows_of(fit(name, X, progress=True)), expected(name))
    assert re.match(rf"\r{name}\b.*%\|", capsys.readouterr().err)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize(("name", "options"), CASES, ids=label)
def test_options_follow_their_signals_in_every_container(name, options, container, monkeypatch):
    expected(name, *options)
    if container == "blocks":
        monkeypatch.setenv("PWCGPU_MEMORY_BUDGET", "25kB")
    assert_as_numpy(name, options, CONTAINERS[container])


@pytest.mark.parametrize("name", OTHERS)
def test_gaps_in_a_container_are_those_of_numpy(name):
    containers = [CONTAINERS["masked"], in_pandas, in_xarray, in_dask]
    assert_as_numpy(name, [], containers[OTHERS.index(name) % len(containers)])


@pytest.mark.parametrize(("name", "options"), CASES, ids=label)
def test_signals_of_unequal_length_are_each_fitted_as_if_alone(name, options):
    def own(value, row):
        return value[row, : -1 - 3 * row] if isinstance(value, np.ndarray) else value

    given = {option: OPTIONS[option] for option in options} | {"x": X}
    alone = [{key: own(value, row) for key, value in given.items()} for row in range(len(X))]
    lists = {key: [each[key] for each in alone] for key in given if np.ndim(given[key])}
    if "channel_axis" in options:
        with pytest.raises(ValueError, match=f"^{name}: channel_axis needs channels of equal"):
            fit(name, **given | lists)
        return
    found = fit(name, **given | lists)
    for row, call in enumerate(alone):
        np.testing.assert_allclose(rows_of(found[row]), rows_of(fit(name, **call)), atol=1e-7)


@pytest.mark.parametrize("library", ["jax64", pytest.param("cupy", marks=pytest.mark.gpu)])
@pytest.mark.parametrize(
    ("name", "options"),
    [case for case in CASES if case[0] in ("total_variation", "jump_penalty")],
    ids=label,
)
def test_options_reach_every_back_end(name, options, library):
    with activate(library) as backend:
        assert_as_numpy(name, options, backend.array)
        assert_as_numpy(name, options, np.asarray, backend=library.removesuffix("64"))


@pytest.mark.parametrize("name", [name for name, own in TABLE.items() if "channel_axis" in own])
def test_channels_take_neither_a_direction_nor_edge_weights(name):
    for option in {"direction", "edge_weights"} & {*TABLE[name]}:
        with pytest.raises(ValueError, match=f"^{name}: {option} cannot .* channel_axis"):
            fit(name, in_dask(X), channel_axis=0, **{option: OPTIONS[option]})


def test_a_refusal_names_the_methods_that_have_the_option():
    for option in OPTIONS:
        others = ", ".join(name for name, own in TABLE.items() if option in own)
        with pytest.raises(TypeError, match=f"That is for: {others}$"):
            pwc.kmeans(X, **{option: None})
