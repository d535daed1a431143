"""Regularisation paths, against the exact solvers and brute force."""

from itertools import combinations, pairwise

import numpy as np
import pytest
from support.signals import awkward, steps

import pwcgpu as pwc

FUSING = {
    "forward": (pwc.total_variation_path, pwc.total_variation),
    "backward": (
        lambda x, **k: pwc.total_variation_path(x, direction="backward", **k),
        pwc.total_variation,
    ),
    "clustering": (pwc.convex_clustering_path, pwc.convex_clustering),
}
ALL = FUSING | {
    "jumps": (lambda x, **k: pwc.jump_penalty_path(x, min_gamma=0, **k), pwc.jump_penalty)
}


def midpoints(knots):
    return np.append((knots[1:] + knots[:-1]) / 2, 2 * knots[-1] + 1)


@pytest.mark.parametrize("name", FUSING)
@pytest.mark.parametrize("size", [1, 2, 3, 9, 60])
@pytest.mark.filterwarnings("ignore:each signal has one sample")
def test_path_is_the_exact_fit_and_bends_at_each_knot_only(name, size):
    follow, solve = FUSING[name]
    x = np.concatenate([awkward(seed, size) for seed in range(3)])
    for row, path in zip(x, follow(x), strict=True):
        assert path.knots[0] == 0
        gammas = np.concatenate([path.knots, midpoints(path.knots)])
        fits = np.stack([path.at(gamma) for gamma in gammas])
        expected = solve(np.tile(row, (len(gammas), 1)), gamma=gammas).signal
        np.testing.assert_allclose(fits, expected, rtol=0, atol=1e-11)
        at_knots, between = np.split(fits, 2)
        np.testing.assert_allclose(between[:-1], (at_knots[1:] + at_knots[:-1]) / 2, atol=1e-11)
        ordered = np.sort(between) if name == "clustering" else between
        jumps = np.count_nonzero(np.diff(ordered), axis=1)
        assert np.all(np.diff(jumps) < 0)
        assert jumps[-1] == 0


def test_both_directions_have_the_same_knots_and_end_at_gamma_max():
    # The long ramp exhausts splitting.
    for x in [*awkward(4, 200), np.arange(8000.0)]:
        forward, backward = (FUSING[way][0](x) for way in ("forward", "backward"))
        np.testing.assert_allclose(backward.knots, forward.knots, rtol=1e-9)
        assert forward.knots[-1] == pytest.approx(pwc.gamma_max(x), rel=1e-11)


@pytest.mark.parametrize("name", ALL)
def test_back_ends_gaps_and_ragged_lists(name, backend):
    follow, solve = ALL[name]
    x = backend.round(steps(0, 14, dwell=4))
    x[[0, 5]] = np.nan
    with backend.visiting_host():
        paths = follow([backend.array(x), backend.array(x[:8])], nan_policy="omit")
    for path, row in zip(paths, (x, x[:8]), strict=True):
        backend.check(path.at(0.02), solve(row, gamma=0.02, nan_policy="omit").signal)


@pytest.mark.parametrize("name", ALL)
def test_batches_nest_and_units_do_not_matter(name):
    follow, x = ALL[name][0], steps(1, (2, 3, 20))
    nested, single = follow(np.moveaxis(x, 2, 0), axis=0), follow(x[1, 2])
    np.testing.assert_array_equal(nested[1][2].knots, single.knots)
    for scale in (1e-9, 1e6):
        knots = follow(scale * (x[1, 2] + 1000)).knots / scale ** (2 if name == "jumps" else 1)
        np.testing.assert_allclose(knots, single.knots, rtol=1e-7)


def test_path_keeps_its_own_copy_of_the_data():
    x = np.array([1.0, 2, 6])
    path = pwc.total_variation_path(x)
    x[:] = 0
    np.testing.assert_allclose(path.at(2.9), [2.95, 2.95, 3.1])


def test_a_data_frame_has_a_path_for_each_column():
    frame = pytest.importorskip("pandas").DataFrame({"a": [1, 2, 6], "b": [0, 0, 3]})
    assert [path.knots[-1] for path in pwc.total_variation_path(frame)] == [3, 2]


def least_misfits(x, w, min_length):
    """For each number of jumps that is possible, by trying every segmentation."""
    least = {}
    for count in range(len(x)):
        for jumps in combinations(range(1, len(x)), count):
            parts = [slice(a, b) for a, b in pairwise([0, *jumps, len(x)])]
            if all(part.stop - part.start >= min_length for part in parts):
                cost = sum(w[s] @ (x[s] - w[s] @ x[s] / w[s].sum()) ** 2 / 2 for s in parts)
                least[count] = min(cost, least.get(count, np.inf))
    return least


@pytest.mark.parametrize(("min_length", "weighted"), [(1, False), (1, True), (2, True)])
def test_jump_penalty_path_is_the_lower_envelope_of_all_fits(min_length, weighted):
    x = awkward(2, 9)
    w = np.random.default_rng(0).uniform(0.3, 3, 9) if weighted else np.ones(9)
    paths = pwc.jump_penalty_path(x, min_gamma=0, weights=w, min_length=min_length)
    for row, path in zip(x, paths, strict=True):
        least = least_misfits(row, w, min_length)
        assert np.all(np.diff(path.n_jumps) < 0)
        assert np.all(np.diff(path.knots) > 0)
        assert path.n_jumps[-1] == 0
        for gammas in (path.knots, midpoints(path.knots)):
            for gamma, jumps, misfit in zip(gammas, path.n_jumps, path.misfit, strict=True):
                best = min(cost + gamma * count for count, cost in least.items())
                assert misfit + gamma * jumps == pytest.approx(best, abs=1e-10)
                m = path.at(gamma)
                assert np.count_nonzero(np.diff(m)) == jumps
                assert w @ (row - m) ** 2 / 2 == pytest.approx(misfit, abs=1e-10)


def test_jump_penalty_path_over_a_range():
    x = steps(3, 150)
    whole, part = (
        pwc.jump_penalty_path(x, min_gamma=a, max_gamma=b) for a, b in [(0, None), (0.1, 2)]
    )
    inside = whole.knots[(whole.knots > 0.1) & (whole.knots < 2)]
    np.testing.assert_allclose(part.knots, [0.1, *inside])
    for gamma in (0.01, 0.1, 2, 5):
        np.testing.assert_array_equal(part.at(gamma), pwc.jump_penalty(x, gamma=gamma).signal)
    default = pwc.jump_penalty_path(x)
    assert default.knots[0] < pwc.jump_penalty(x).params["gamma"] < default.knots[-1]


def test_gamma_max_is_the_papers_formula(backend):
    x = backend.round(awkward(0, 30) + 3000)
    D = np.diff(np.eye(30), axis=0)
    backend.check(pwc.gamma_max(backend.array(x)), np.abs(np.linalg.solve(D @ D.T, D @ x.T)).max(0))


def test_gamma_max_is_where_the_last_jump_closes():
    x = [steps(seed, 20 + seed) for seed in range(5)]
    w = [np.random.default_rng(0).uniform(0.2, 3, len(row)) for row in x]
    gamma = pwc.gamma_max(x, weights=w)
    for factor, count in [(1 - 1e-9, 1), (1 + 1e-12, 0)]:
        jumps = pwc.total_variation(x, gamma=factor * gamma, weights=w).jumps()
        assert [len(each) for each in jumps] == [count] * 5


def test_gamma_max_can_be_traced_and_paths_refuse(jax):
    x = jax.numpy.array([[1.0, 2, 6], [0, np.nan, 3]])
    np.testing.assert_allclose(jax.jit(jax.vmap(pwc.gamma_max))(x), [3, np.nan])
    with pytest.raises(TypeError, match="cannot be made under"):
        jax.grad(lambda x: pwc.total_variation_path(x).at(1.0)[0])(x[0])
    with pytest.raises(TypeError, match="cannot be read under"):
        jax.grad(lambda gamma: pwc.total_variation_path(x[0]).at(gamma)[0])(1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pwc.total_variation_path([1, 2], direction="up"), "direction must be one of"),
        (lambda: pwc.total_variation_path([1, 2]).at(-1), "gamma must be"),
        (lambda: pwc.convex_clustering_path([1, np.nan]), "index 1"),
        (lambda: pwc.jump_penalty_path([1, 2], min_gamma=2, max_gamma=1), "at most max_gamma"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("name", ["forward", "jumps"])
@pytest.mark.parametrize("x", [[1, 3, 10, 12], [5]])
def test_plot_draws_on_the_given_axes(name, x):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    ax = figure.subplots()
    assert ALL[name][0](x).plot(ax) is figure
    assert ax.dataLim.ymin == pytest.approx(min(x))
    assert ax.dataLim.ymax == pytest.approx(max(x))
