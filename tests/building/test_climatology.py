"""Mean matrices over a cycle, and matrices that are stored like another cocycle's."""

import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from crashes import until_it_finishes
from currents import dataset

import streamosel as so

A = [sp.random_array((6, 6), density=0.4, random_state=n, format="csr") for n in range(23)]


def dense(matrices):
    return np.array([matrix.toarray() for matrix in matrices])


@pytest.fixture(scope="module")
def currents(tmp_path_factory):
    data = dataset(lambda t, x, y: (1 + 0.1 * t, -0.5))
    return so.ulam(data, tmp_path_factory.mktemp("currents") / "c.zarr", boxes="8x4", dt="1d")


def test_the_means_of_an_incomplete_last_cycle_after_kills(tmp_path, monkeypatch):
    monkeypatch.setattr("streamosel._building.writer.checkpoint_seconds", lambda: 0)
    monkeypatch.setattr("streamosel._building.writer.next_size", lambda *_: 1)
    out = tmp_path / "mean.zarr"
    assert until_it_finishes(monkeypatch, out, lambda: so.climatology(A, 10, out))
    exact = [dense(A[k::10]).mean(axis=0) for k in range(10)]
    np.testing.assert_allclose(dense(so.climatology(A, 10, out)), exact, rtol=1e-14)
    for matrices, period, cause in ((A, 9, "other input"), (A[1:], 10, "other"), (A, 24, "longer")):
        with pytest.raises(so.InputError, match=cause):
            so.climatology(matrices, period, out)


def test_it_keeps_the_grid_the_dates_and_the_losses(currents, tmp_path):
    mean = so.climatology(currents[2:], 1, tmp_path / "mean.zarr")
    assert (mean.t0, mean.epoch, mean.grid.axes) == (2, currents.epoch, currents.grid.axes)
    assert mean.lost_share == pytest.approx(currents[2:].lost_share)


@pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")
def test_a_box_that_held_no_track_does_not_count_as_losing_its_mass(tmp_path):
    dims, x = ("trajectory", "time"), np.array([[0.5, 1.5, 0.5, 1.5, 0.5]])
    tracks = xr.Dataset({"x": (dims, x), "y": (dims, 0 * x)}, {"time": np.arange(5.0)})
    c = so.ulam(tracks, tmp_path / "c.zarr", boxes="2x1", dt=1, region=(0, 2, -1, 1))
    mean = so.climatology(c, 1, tmp_path / "mean.zarr")
    assert mean[0].toarray().tolist() == [[0, 1], [1, 0]] and mean.lost_share == 0


@pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")
def test_a_box_whose_tracks_all_leave_counts_as_a_loss(tmp_path):
    # In the first cycle all the water moves one box east, and in the second one box west.
    x = np.array([[0.5, 1.5, np.nan], [1.5, 2.5, np.nan], [np.nan, 0.5, -0.5], [np.nan, 1.5, 0.5]])
    dims = "trajectory", "time"
    tracks = xr.Dataset({"x": (dims, x), "y": (dims, 0 * x)}, {"time": np.arange(3.0)})
    options = {"boxes": "2x1", "dt": 1, "region": (0, 2, -1, 1), "ignore_ended": True}
    mean = so.climatology(so.ulam(tracks, tmp_path / "c.zarr", **options), 1, tmp_path / "m.zarr")
    assert mean[0].toarray().tolist() == [[0, 0.5], [0.5, 0]] and mean.lost_share == 0.5


def test_an_edited_climatology_still_repeats(tmp_path):
    mean = so.climatology([np.eye(1) * 0.9] * 4, 2, tmp_path / "mean.zarr")
    edited = so.write_cocycle(tmp_path / "edited.zarr", list(mean), like=mean)
    assert so.residence_time(edited, [True]).residence_time[0, 0] == pytest.approx(9.5)


def test_edited_matrices_keep_the_grid_and_the_times(currents, tmp_path):
    later = currents[1:]
    c = so.write_cocycle(tmp_path / "halved.zarr", (matrix / 2 for matrix in later), like=later)
    assert (c.t0, c.dt, c.epoch, c.grid.axes) == (1, 1, later.epoch, later.grid.axes)
    assert 1 - c.lost_share == pytest.approx((1 - later.lost_share) / 2)
    assert c.sampling_error is None
    with pytest.raises(so.InputError, match="6 rows, but the grid has 32 boxes"):
        so.write_cocycle(tmp_path / "other.zarr", A, like=tmp_path / "halved.zarr")
