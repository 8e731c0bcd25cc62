"""Trajectories that rise and sink."""

import numpy as np
import pytest
import xarray as xr
from currents import drift

import streamosel as so

pytestmark = pytest.mark.filterwarnings("ignore:Too few samples")
REGION = (0, 4, 58, 60, 0, 300)


def sinking():
    """From the centre of each box, a degree east and 100 m down a day. Fixes come every two."""
    z, y, x = np.mgrid[50:300:100, 58.5:60, 0.5:4].reshape(3, -1, 1)
    dims, t = ("trajectory", "time"), np.array([0.0, 2.0])
    positions = {"lon": (dims, x + t), "lat": (dims, y + 0 * t), "depth": (dims, z + 100 * t)}
    time = np.datetime64("2020-01-01") + t.astype("m8[D]")
    tracks = xr.Dataset(positions, {"time": time, "trajectory": np.arange(len(x))})
    tracks.depth.attrs["units"] = "m"
    return tracks


@pytest.mark.parametrize("kind", ["dataset", "csv", "parquet"])
def test_the_matrix_and_the_volumes(tmp_path, kind):
    given = sinking()
    if kind != "dataset":
        table, given = given.to_dataframe().reset_index(), tmp_path / f"tracks.{kind}"
        getattr(table, f"to_{kind}")(given, index=False)
    c = so.ulam(given, tmp_path / "c.zarr", boxes="4x2x3", dt="1d", max_gap="2d", region=REGION)
    exact = np.kron(np.eye(3, k=-1), np.kron(np.eye(2), np.eye(4, k=-1)))
    assert np.array_equal(c[0].toarray(), exact)
    area = 6371**2 * np.radians(4) * np.ptp(np.sin(np.radians([58, 60])))
    assert c.grid.areas.sum() == pytest.approx(300 * area)
    assert c.grid.areas[0] == c.grid.areas[8] > c.grid.areas[4]


def test_bad_requests_say_what_to_do(tmp_path):
    def refused(data, cause, **options):
        with pytest.raises(so.InputError, match=cause):
            so.ulam(data, tmp_path / "c.zarr", **{"boxes": "4x2x3", "dt": "2d"} | options)

    refused(sinking().drop_vars("depth"), "no vertical position")
    refused(sinking().assign(pressure=lambda d: d.depth), "Choose one with --z")
    refused(sinking().assign(depth=lambda d: 0 * d.depth), "Give two counts")
    refused(sinking().assign(depth=lambda d: d.depth.where(d.lon > 1, -9999)), "reaches -9999")
    refused(sinking(), "three dimensions", boxes="4x2", z="depth")
    refused(drift(), "Three-dimensional and unstructured models")
