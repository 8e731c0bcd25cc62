"""A physical diffusivity, and the one that the boxes add."""

import numpy as np
import pytest
import xarray as xr
from currents import dataset
from model_grids import make
from ocean_models import DAY, SPEED, vectors
from scipy.special import ndtr

import streamosel as so
from streamosel._ulam.builder.flow import flow_of

pytestmark = pytest.mark.filterwarnings("ignore:.*(exactly zero|stays in its box|last . repeats)")
KM = {"units": "km"}


def plane(u=0.0, v=0.0, land=None):
    nodes, ones = np.arange(41.0), np.ones((41, 41))
    if land is not None:
        ones[land] = np.nan
    fields = {"u": (("y", "x"), u * ones, SPEED), "v": (("y", "x"), v * ones, SPEED)}
    return xr.Dataset(fields, {"x": ("x", nodes, KM), "y": ("y", nodes, KM)})


def first_matrix(data, **options):
    recipe = make(data, depth=None, **options)
    return next(recipe.matrices(0, 1)), recipe.description


def released(A, grid, at, steps):
    mass = np.zeros(grid.dim)
    mass[np.linalg.norm(grid.centres - at, axis=1).argmin()] = 1
    for _ in range(steps):
        mass = A @ mass
    return mass


def variances(mass, points):
    return mass @ (points - mass @ points) ** 2


@pytest.mark.filterwarnings("ignore:The boxes themselves")
@pytest.mark.parametrize(("diffusivity", "steps"), [(0.5, 200), (25, 4)])
def test_pure_diffusion_gives_a_gaussian(diffusivity, steps):
    A, described = first_matrix(plane(), boxes="40x50", diffusion=diffusivity)
    grid, variance = described.grid, 2 * diffusivity * steps * DAY / 1e6
    mass = released(A, grid, (20.5, 20.4), steps)
    np.testing.assert_allclose(variances(mass, grid.centres), variance, rtol=0.01)
    z = (grid.centres - (20.5, 20.4) + np.multiply.outer([-0.5, 0.5], grid.sides)) / variance**0.5
    assert abs(mass - np.diff(ndtr(z), axis=0)[0].prod(axis=1)).sum() / 2 < 0.01


def test_on_the_sphere_a_harmonic_decays_at_its_rate():
    still = dataset(lambda t, x, y: (0, 0), np.arange(0, 360, 10), np.arange(-90, 91, 10), (0, 1))
    A, described = first_matrix(still, boxes="36x18", diffusion=5e6)
    areas, r = described.grid.areas, vectors(*described.grid.centres.T)
    np.testing.assert_allclose(A @ areas, areas, rtol=0.02)
    rates = -np.log((r * (A @ (areas[:, None] * r))).sum(axis=0) / (areas @ r**2))
    np.testing.assert_allclose(rates, 2 * 5e6 * DAY / 6371e3**2, rtol=0.02)


def test_nothing_diffuses_through_land_and_an_open_edge_loses_mass():
    A, described = first_matrix(plane(land=np.s_[:, 20]), boxes="10x10", diffusion=100)
    x = described.grid.centres[:, 0]
    assert A[x > 20][:, x < 20].nnz == 0 and A.masses["coast"] == 0
    assert A.masses["edge"] == pytest.approx(100 - A.sum()) and A.masses["edge"] > 10


def test_a_map_has_its_scale():
    y = 6371 * np.arcsinh(np.tan(np.radians(60))) + np.arange(-20.0, 21)
    mapping = {"proj4_string": "+proj=merc +R=6371000", "grid_mapping_name": "unnamed"}
    data = plane().assign_coords(y=("y", y, KM)).assign(crs=((), 0, mapping))
    for name, axis in ("ux", "vy"):
        data[name].attrs = {"standard_name": f"{axis}_wind", "grid_mapping": "crs", **SPEED}
    A, described = first_matrix(data, boxes="40x40", diffusion=10)
    mass = released(A, described.grid, (20, y[20]), 1)
    on_the_map = 2**2 * 2 * 10 * DAY / 1e6
    np.testing.assert_allclose(variances(mass, described.grid.centres), on_the_map, rtol=0.03)


def test_the_boxes_diffusivity_is_what_a_drift_shows():
    # This share of a box has the mean f (1 - f), which is 1/6.
    speed = (1 + (1 - 3**-0.5) / 2) * 1e3 / DAY
    A, described = first_matrix(plane(speed, speed), boxes="40x40")
    mass = released(A, described.grid, (5.5, 5.5), 10)
    measured = 1e6 * variances(mass, described.grid.centres) / (2 * 10 * DAY)
    np.testing.assert_allclose(measured, described.box_diffusivity, rtol=0.01)
    assert described.diffusivity_units == "m2 s-1"


def test_a_smaller_diffusivity_than_the_boxes_brings_a_warning():
    with pytest.warns(so.StreamoselWarning, match="diffusivity of about 15.4 m2 s-1"):
        make(plane(0.1), depth=None, boxes="10x10", diffusion=15)
    assert flow_of(make(plane(0.1), depth=None, diffusion=0)).mixing is None
    with pytest.raises(so.InputError, match="at least 0"):
        make(plane(0.1), depth=None, diffusion=-1)
