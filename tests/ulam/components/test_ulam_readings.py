"""Input that is easy to misread, and functions that are easy to step over."""

import numpy as np
import pytest
import xarray as xr
from turned_grid import EASTWARD, SPEED, recipe, turned, velocity

import streamosel as so
from streamosel._readers.cf.inputs import find_input


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        ("uv", [{"GRIB_uvRelativeToGrid": 0}] * 2),
        (("u_east", "v_north"), [{}, {}]),
        ("uv", [{"long_name": "u, true east"}, {"long_name": "v, true north"}]),
        ("uv", [{"long_name": "Zonal (east-west)"}, {"long_name": "Meridional (north-south)"}]),
    ],
)
def test_earth_relative_components_are_not_turned(names, labels):
    assert velocity(turned(EASTWARD, names, labels), u=names[0], v=names[1]) == EASTWARD


def test_zonal_is_along_the_grid_with_a_warning():
    with pytest.warns(so.StreamoselWarning, match="compass or the grid.*--directions"):
        assert velocity(turned(labels=[{"long_name": "Zonal"}, {}])) == EASTWARD


def test_the_order_of_storage_does_not_turn_the_flow():
    assert velocity(turned().transpose().rename(x="west_east", y="south_north")) == EASTWARD
    assert velocity(turned().assign_coords(x=range(20)).isel(x=np.s_[::-1])) == EASTWARD


def test_a_moving_grid_is_refused():
    days = np.datetime64("2020-01-01", "ns") + np.arange(3) * np.timedelta64(1, "D")
    data = turned().reset_coords().expand_dims(time=days).copy(deep=True)
    assert velocity(data) == EASTWARD
    data["lon"] = data.lon + xr.DataArray([0, 1, 0], dims="time")
    with pytest.raises(so.InputError, match="lon changes with time"):
        recipe(data)


def test_a_mesh_that_is_cut_otherwise_is_refused():
    mesh = turned().drop_vars(["u", "v"]).rename(lon="nav_lon", lat="nav_lat")
    mesh = mesh.assign(glamt=mesh.nav_lon, gphit=mesh.nav_lat)
    with pytest.raises(so.InputError, match="cut alike"):
        recipe(turned().drop_vars(["lon", "lat"]).isel(x=np.s_[:-1]), grid=grid_of(mesh))


def grid_of(mesh):
    return find_input(mesh)[0][0]


@pytest.mark.parametrize(
    ("dim", "values", "attrs", "top", "far"),
    [
        ("level", [1, 60, 137], {"long_name": "model_level_number"}, 2, False),
        ("level", [1, 2, 3], {"long_name": "model_level_number"}, 2, True),
        ("bottom_top", None, {}, 0, False),
        ("zC", [-30, -15, -5], {"units": "m"}, 2, False),
        ("pres", [5, 50, 500], {"units": "dbar"}, 0, False),
        ("depth", [200, 300, 400], {"units": "m"}, 0, True),
        ("s_rho", [-0.98, -0.95, -0.92], {}, 2, True),
    ],
)
def test_the_surface(dim, values, attrs, top, far, recwarn):
    data = turned()
    for name in "uv":
        data[name] = (xr.DataArray(np.eye(3)[top], dims=dim) * data[name]).assign_attrs(SPEED)
    data = data.assign_coords({dim: (dim, values, attrs)} if values else {})
    assert velocity(data, depth="surface") == EASTWARD
    assert any("far from the surface" in str(w.message) for w in recwarn) == far


def test_noise_in_a_contracting_flow_has_the_exact_variance(tmp_path):
    setting = {"domain": [(-1, 1)], "boxes": 100, "length": 1, "dt": 2, "samples": 50}
    c = so.ulam_from_flow(lambda t, p: -5 * p, tmp_path / "a.zarr", diffusion=0.05, **setting)
    assert c.grid.centres[:, 0] ** 2 @ c[0].sum(axis=1) / 100 == pytest.approx(0.01, rel=0.06)


def test_a_small_fast_vortex_keeps_its_core(tmp_path):
    def vortex(t, points):
        x, y = points - [[0.37], [0.61]]
        rate = 60 * np.exp(-(x * x + y * y) / 0.03**2)
        return -rate * y, rate * x

    c = so.ulam_from_flow(vortex, tmp_path / "a.zarr", domain=[(0, 1)] * 2, boxes="40x40", length=1)
    radius = np.hypot(*(c.grid.centres - [0.37, 0.61]).T)
    assert c[0].toarray()[radius < 0.06][:, radius < 0.02].sum(axis=0).min() > 0.98
