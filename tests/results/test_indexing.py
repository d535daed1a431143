"""A batch's fit has rows, as an array does."""

import json

import numpy as np
import pytest
from support.fits import assert_same_fit
from support.signals import steps

import pwcgpu as pwc
from pwcgpu import losses
from pwcgpu._backends.arrays import to_numpy

X = steps(0, (3, 4, 12), dwell=4, noise=0.1)
GAMMA = np.array([[0.1], [0.4], [2.0]])
INDICES = [2, -1, np.int64(0), slice(1, None), slice(None, None, -2), (1, 2), (slice(None), 3)]
INDICES += [[2, 0, 2], np.array([True, False, True]), (0, [3, 1])]


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("index", INDICES, ids=str)
def test_the_fit_of_some_rows_is_those_rows_of_the_fit(index, axis):
    weights, moved = 1 + X**2, lambda array: np.moveaxis(array, -1, axis)
    part = pwc.total_variation(moved(X), gamma=GAMMA, weights=moved(weights), axis=axis)[index]
    x, weights = (np.moveaxis(each[index], -1, part._axis) for each in (X, weights))
    gamma = np.broadcast_to(GAMMA, (3, 4))[index]
    assert_same_fit(part, pwc.total_variation(x, gamma=gamma, weights=weights, axis=part._axis))


def test_length_iteration_conversion_and_truth(backend):
    fit = pwc.jump_penalty(backend.array(X[0]))
    assert len(fit) == 4
    np.testing.assert_array_equal(np.asarray(fit), to_numpy(fit.signal), strict=True)
    assert [row.jumps().tolist() for row in fit] == [row.tolist() for row in fit.jumps()]
    backend.check(fit[fit.converged][[3, 1]].signal, np.asarray(fit)[[3, 1]])
    backend.check(fit[2].params["gamma"], to_numpy(fit.params["gamma"])[2])
    assert all([fit, fit[0], fit[:0]])
    assert len(fit[0]) == 12
    backend.check(fit[0][3:5], np.asarray(fit)[0, 3:5])
    assert json.loads(json.dumps(fit.plain_params()))["gamma"] == pytest.approx(
        to_numpy(fit.params["gamma"])
    )


def test_paths_states_and_models_follow_their_rows():
    functional = pwc.likelihood(losses.Square()) + pwc.regularizer(losses.Square())
    fit = pwc.minimize(functional, X[0].T, axis=0, record_path=True)
    np.testing.assert_array_equal(fit[1].path, fit.path[:, :, 1])
    models, alone = pwc.hmm(X[0], k=2), pwc.hmm(X[0, 3], k=2)
    assert_same_fit(models[3], alone, 1e-9)
    np.testing.assert_array_equal(models[3].states, alone.states)


def test_containers_keep_their_labels_and_stay_lazy(tmp_path):
    pandas, xarray, dask, h5py = map(
        pytest.importorskip, ("pandas", "xarray", "dask.array", "h5py")
    )
    expected = pwc.jump_penalty(X[0])
    lazy = dask.from_array(X[0], chunks=(3, -1))
    with h5py.File(tmp_path / "x.h5", "w") as file:
        frame, labelled, chunked, on_disk = fits = [
            pwc.jump_penalty(pandas.DataFrame(X[0].T, columns=list("abcd"))),
            pwc.jump_penalty(xarray.DataArray(X[0], {"cell": list("abcd")}, ("cell", "time"))),
            pwc.jump_penalty(lazy),
            pwc.jump_penalty(file.create_dataset("x", data=X[0])),
        ]
        for fit in fits:
            assert len(fit) == 4
            assert fit.plain_params() == expected.plain_params()
            for index in (2, [3, 0]):
                found, wanted = fit[index].segments(), expected[index].segments()
                np.testing.assert_allclose(found["standard_error"], wanted["standard_error"])
    assert (frame[2].signal.name, labelled[2].signal.cell.item()) == ("c", "c")
    assert isinstance(chunked[2].signal, dask.Array)
    assert isinstance(on_disk[2].signal, np.ndarray)


@pytest.mark.parametrize(
    "index", [3, -4, [0, 5], (0, 0, 0), 1.5, "a", None, ([0], [1]), X[..., 0] > 0]
)
def test_a_bad_index_is_an_index_error_also_where_the_library_would_clamp(jax, index):
    with pytest.raises(IndexError):
        pwc.total_variation(jax.numpy.asarray(X))[index]
