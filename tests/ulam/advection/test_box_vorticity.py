"""The vorticity of each box, in flows for which it is known."""

import numpy as np
import pytest
import xarray as xr
from currents import dataset
from model_grids import arctic, make
from ocean_models import DAY, SPEED, fan, nemo, pop, roms, vectors
from scipy import ndimage

import streamosel as so
from streamosel._cocycle.cocycle import has_vorticity, vorticity_of
from streamosel._ulam.builder.boxes import seed_points
from streamosel._ulam.builder.flow import flow_of

pytestmark = pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")


def first_turning(recipe):
    flow = flow_of(recipe)
    return flow.turning(flow.mover(0), 0)


def test_a_rotation_about_the_axis_that_speeds_up(tmp_path):
    data = dataset(lambda t, x, y: (0.1 * t, 0), lat=np.linspace(-44, -40, 17))
    data["u"][:, 5:8, 5:8] = np.nan
    c = so.ulam(data, tmp_path / "c.zarr", boxes="8x4", dt="36h", start="2001-02-27T12:00")
    spin = np.radians(0.1) * np.array([[1.25], [2.75]])  # in the middle of each step
    exact = 2 * spin * np.sin(np.radians(c.grid.centres[:, 1]))
    np.testing.assert_allclose(vorticity_of(c), exact, rtol=0.01)


@pytest.mark.parametrize(
    ("world", "write"),
    [
        (fan(), nemo),
        (fan(), lambda world: [d.isel(y=slice(None, None, -1)) for d in nemo(world)]),
        (fan((180, -40)), roms),
        (fan((70, 88)), pop),
        (arctic(0), pop),
        (arctic(0.5), pop),
    ],
)
def test_solid_rotation_on_model_grids(world, write):
    recipe = make(write(world), boxes="40x30")
    flow = flow_of(recipe)
    exact = 2 * vectors(*flow.grid.centres.T) @ world.spin
    # A C grid does not say how the flow changes across the outermost half cell.
    offshore = ndimage.minimum_filter(flow.water, 13, mode="constant")
    seeds = seed_points(flow.grid, 4, np.flatnonzero(flow.grid.mask))
    inner = flow.among(seeds, offshore).reshape(len(exact), -1).all(axis=1)
    assert inner.sum() > 50
    np.testing.assert_allclose(first_turning(recipe)[inner], exact[inner], atol=0.001)


def test_solid_rotation_on_a_tripolar_c_grid():
    """Its two poles are islands, round which the velocity drops to nothing."""
    recipe = make(nemo(world := arctic(0)), boxes="40x30")
    exact = 2 * vectors(*recipe.description.grid.centres.T) @ world.spin
    assert np.quantile(abs(first_turning(recipe) - exact), 0.9) < 0.002


def test_a_periodic_plane_whose_axes_have_different_units():
    x, y = np.arange(64) * 100 / 64, np.arange(63, -1, -1) * 50e3 / 64
    k, m = 2 * np.pi / 100e3, 2 * np.pi / 50e3
    u, v = np.broadcast_arrays(np.sin(m * y)[:, None], np.sin(k * 1e3 * x))
    data = xr.Dataset(
        {"u": (("y", "x"), u, SPEED), "v": (("y", "x"), v, SPEED)},
        {"x": ("x", x, {"units": "km"}), "y": ("y", y, {"units": "m"})},
    )
    for boxes in (8, 100):
        recipe = make(data, boxes=(boxes, boxes), periodic="xy", depth=None)
        x, y = recipe.description.grid.centres.T
        exact = DAY * np.sinc(1 / boxes) * (k * np.cos(k * 1e3 * x) - m * np.cos(m * y))
        np.testing.assert_allclose(first_turning(recipe), exact, atol=0.01 * exact.max())


def test_a_map_that_is_not_conformal():
    """Solid rotation about the axis, on a cylindrical map of equal area."""
    x, y = np.linspace(0, 2000, 21), np.linspace(4000, 5500, 31)
    lat = np.arcsin(y / 6371)[:, None] + 0 * x
    mapping = {"proj4_string": "+proj=cea +R=6371000", "grid_mapping_name": "unnamed"}
    fields = {
        name: (("y", "x"), speed, {"standard_name": f"{axis}_wind", "grid_mapping": "crs", **SPEED})
        for name, axis, speed in (("u", "x", np.cos(lat)), ("v", "y", 0 * lat))
    }
    axes = {"x": ("x", x, {"units": "km"}), "y": ("y", y, {"units": "km"})}
    recipe = make(xr.Dataset(fields | {"crs": ((), 0, mapping)}, axes), depth=None)
    exact = 2 * DAY / 6371e3 * recipe.description.grid.centres[:, 1] / 6371
    np.testing.assert_allclose(first_turning(recipe), exact, rtol=0.01)


def test_only_a_planar_field_of_the_users_has_it(tmp_path):
    def field(t, points):
        return -t * points[1], 2 * t * points[0]

    given = {"domain": [(-1, 1), (-1, 2)], "boxes": "4x3", "length": 2, "dt": 0.5, "t0": 1}
    c = so.ulam_from_flow(field, tmp_path / "field.zarr", **given)
    np.testing.assert_allclose(vorticity_of(c), np.tile([[3.75], [5.25]], 12), rtol=1e-3)
    c = so.ulam_from_flow(field, tmp_path / "map.zarr", kind="map", **given)
    assert not has_vorticity(c) and np.isnan(vorticity_of(c)).all()


def test_the_steady_double_gyre(tmp_path):
    c = so.generate("double-gyre", tmp_path / "c.zarr", length=1, boxes="32x16", epsilon=0)
    exact = -2 * np.pi**2 * 0.25 * np.sin(np.pi * c.grid.centres).prod(axis=1)
    np.testing.assert_allclose(vorticity_of(c)[0], exact, rtol=0.01)
