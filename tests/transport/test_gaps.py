"""Boxes that hold no track at some step."""

import numpy as np
import pytest
import xarray as xr

import streamosel as so

pytestmark = pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")


def build(path, east=360, **options):
    """One cloud from 0 to 100 degrees east, which moves on by one box of 10 degrees a day."""
    days = np.arange(9)
    lon, lat = np.random.default_rng(0).uniform([0, -10], [100, 10], (500, 2)).T[..., None]
    dims = "trajectory", "time"
    tracks = xr.Dataset(
        {"lon": (dims, lon + 10 * days), "lat": (dims, lat + 0 * days)},
        {"time": np.datetime64("2024-01-01", "ns") + days.astype("m8[D]")},
    )
    region = 0, east, -10, 10
    return so.ulam(tracks, path, boxes=(east // 10, 1), dt="1d", region=region, **options)


@pytest.fixture(scope="module")
def cloud(tmp_path_factory):
    return build(tmp_path_factory.mktemp("gaps") / "c.zarr")


def test_a_release_and_an_origin_say_how_much_cannot_be_followed(cloud):
    assert "50% of the source's water" in so.transport(cloud, (20, 60, -10, 10), step=4).warnings
    origin = so.transport(cloud, (110, 150, -10, 10), step=4, backward=True)
    assert "25% of the source's water meets a box that holds no track" in origin.warnings
    assert "no track" not in so.transport(cloud, (20, 60, -10, 10)).attrs.get("warnings", "")


def test_connectivity_is_unknown_where_no_track_starts(cloud):
    found = so.connectivity(cloud, {"a": (20, 60, -10, 10)}, 1)
    wanted = [1, 1, 1, 0.75, 0.5, 0.25, np.nan, np.nan]
    assert found.remaining.values[:, 0] == pytest.approx(wanted, nan_ok=True)
    assert "100% of the water in the region 'a' at step 6" in found.warnings


def test_water_without_tracks_is_neither_lost_nor_quick_to_leave(cloud):
    stay = so.residence_time(cloud, (60, 140, -10, 10), steps=[0])
    wanted = [7.5, 6.5, 5.5, 4.5, *[np.nan] * 4]
    assert stay.residence_time.values[0, 6:14] == pytest.approx(wanted, nan_ok=True)
    assert stay.mean_lost.item() == 0 and "50% of the water in the region" in stay.warnings
    paths = so.pathways(cloud, (0, 20, -10, 10), (120, 140, -10, 10), steps=[0])
    assert paths.committor.values[0, 9:13] == pytest.approx([1, np.nan, np.nan, 1], nan_ok=True)
    assert "holds no track" in paths.warnings


def test_a_steady_flow_has_its_gaps_too(tmp_path):
    stay = so.residence_time(build(tmp_path / "c.zarr", pool=True), (100, 200, -10, 10))
    assert np.isnan(stay.mean_residence_time).all() and "100% of the water" in stay.warnings


def test_a_box_whose_tracks_all_leave_is_no_gap(tmp_path):
    c = build(tmp_path / "c.zarr", east=100)
    stay = so.residence_time(c, (50, 100, -10, 10), steps=[0])
    assert stay.mean_lost.item() == pytest.approx(1)
    assert "holds no track" not in stay.attrs.get("warnings", "")
