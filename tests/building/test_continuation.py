"""An append must carry its store on: the same boxes and dt, from where the store ends."""

import warnings

import numpy as np
import pytest
import xarray as xr

import streamosel as so
from streamosel._building.build import build_cocycle
from streamosel._building.recipe import Recipe
from streamosel._store.description import Description
from streamosel._store.grid import Axis, Grid

pytestmark = pytest.mark.filterwarnings("error::streamosel.StreamoselWarning")
A = [np.diag([2.0 + n, 1]) for n in range(10)]
JANUARY = {"epoch": "2024-01-01 00:00:00", "dt": 0.5}


def strip(west=0.0, mask=(True, True, False)):
    axes = Axis("lon", west, west + 3, 3), Axis("lat", 0, 1, 1)
    return {"grid": Grid(axes, np.array([mask]), spherical=True)}


def stored(path, **described):
    return build_cocycle(path, Recipe(None, lambda start, stop: A, Description(**described)))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ({}, {}),
        ({"dt": 0.5, "t0": 3}, {}),
        ({"dt": 0.5, "t0": 3}, {"dt": 0.5}),
        ({"dt": 0.1, "t0": 0.2}, {"dt": float(np.float32(0.1)), "t0": 1.2}),
        (JANUARY | strip(), {}),
        (JANUARY, JANUARY | {"t0": 5}),
        (JANUARY, JANUARY | {"epoch": "2024-01-06 00:00:00", "calendar": "standard"}),
        ({"dt": 0.5}, JANUARY),
        (strip(-10), strip(350) | {"t0": 10}),
    ],
)
def test_what_follows_or_states_nothing_is_appended(old, new, tmp_path):
    before = stored(tmp_path / "a.zarr", **old)
    after = so.append_cocycle(tmp_path / "a.zarr", stored(tmp_path / "b.zarr", **new))
    assert (len(after), after.dt, after.t0, after.epoch) == (20, before.dt, before.t0, before.epoch)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (JANUARY, JANUARY, "ends at 2024-01-06 00:00:00, .* start at 2024-01-01"),
        (JANUARY, JANUARY | {"t0": 5.25}, "start at 2024-01-06 06:00:00. First append"),
        (JANUARY, JANUARY | {"t0": 5, "dt": 1}, "dt = 0.5, .* dt = 1"),
        (JANUARY, JANUARY | {"t0": 5, "calendar": "360_day"}, "calendar"),
        ({}, {"dt": 2}, "dt = 1, .* dt = 2"),
        ({}, {"t0": 11}, "ends at t = 10, .* t = 11"),
        (strip() | {"dt": 2}, strip(), "dt = 2, .* dt = 1"),
        (strip(), strip(100), "lon from 0 to 3 .* lon from 100 to 103"),
        (strip(), strip(mask=(False, True, True)), "2 of the boxes"),
    ],
)
def test_another_place_time_or_dt_is_refused(old, new, cause, tmp_path):
    stored(store := tmp_path / "a.zarr", **old)
    files = sorted(store.rglob("*"))
    with pytest.raises(so.InputError, match=f"Nothing was appended to .*a.zarr.*{cause}"):
        so.append_cocycle(store, stored(tmp_path / "b.zarr", **new))
    assert sorted(store.rglob("*")) == files and len(so.open_cocycle(store)) == 10


def test_the_remedies_work(tmp_path):
    stored(store := tmp_path / "a.zarr", **JANUARY)
    c = stored(tmp_path / "b.zarr", **JANUARY, t0=3.5)
    with pytest.raises(so.InputError, match=r"c\[3:\].*iter\(c\)"):
        so.append_cocycle(store, c)
    assert len(so.append_cocycle(store, c[3:])) == 17
    assert len(so.append_cocycle(store, iter(c))) == 27


def test_a_view_of_default_times_that_skips_steps_is_warned_of(tmp_path):
    c = so.as_cocycle(A)
    so.write_cocycle(store := tmp_path / "a.zarr", c[:3])
    so.append_cocycle(store, c[3:5])
    with pytest.warns(so.StreamoselWarning, match="ends at t = 5, .* start at t = 7"):
        assert len(so.append_cocycle(store, c[7:])) == 8


def test_a_flow_whose_undated_times_start_again_is_warned_of(tmp_path):
    c = stored(tmp_path / "a.zarr", **strip())
    with pytest.warns(so.StreamoselWarning, match="ends at t = 10, .* start at t = 0"):
        so.append_cocycle(tmp_path / "a.zarr", c)


def test_currents_built_in_two_parts_equal_one_build(tmp_path):
    days = np.datetime64("2024-01-01") + np.arange(9)
    axes = {"time": days, "lat": np.arange(30, 36.0), "lon": np.arange(6.0)}
    u = xr.DataArray((2 + np.arange(9.0))[:, None, None] / 10 * np.ones((6, 6)), axes, list(axes))
    currents = xr.Dataset({"uo": u, "vo": u / 2})

    def build(name, part):
        options = {"boxes": "5x5", "dt": "2d", "velocity_units": "m/s"}
        with warnings.catch_warnings(action="ignore"):  # of so coarse a grid
            return so.ulam(currents.isel(time=part), tmp_path / name, **options)

    first, second = build("a.zarr", slice(5)), build("b.zarr", slice(4, None))
    with pytest.raises(so.InputError, match="Make matrices that start at 2024-01-05"):
        so.append_cocycle(tmp_path / "a.zarr", first)
    joined = so.append_cocycle(tmp_path / "a.zarr", second)
    for ours, whole in zip(joined, build("c.zarr", slice(None)), strict=True):
        np.testing.assert_allclose(ours.toarray(), whole.toarray(), atol=1e-3)
