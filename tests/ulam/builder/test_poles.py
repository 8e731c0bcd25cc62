"""A solid rotation keeps a uniform density, also at the poles."""

import numpy as np
import pytest
import xarray as xr
from model_grids import make
from ocean_models import DAY, METRES_A_RADIAN, SPEED, vectors


@pytest.mark.parametrize(
    ("tilt", "radians_a_day"), [(0, 1), (0.02, 3.85), (8, 1), (90, 0.02), (90, 0.4)]
)
def test_mass_does_not_gather(tilt, radians_a_day):
    lon, lat = np.meshgrid(np.arange(0, 360, 2.5), np.arange(-90, 91, 2.5))
    r, east = vectors(lon, lat), vectors(lon + 90, 0 * lat)
    velocity = np.cross(radians_a_day * vectors(33, 90 - tilt), r) * METRES_A_RADIAN / DAY
    fields = {
        name: (("lat", "lon"), np.vecdot(velocity, direction), SPEED)
        for name, direction in (("u", east), ("v", np.cross(r, east)))
    }
    recipe = make(xr.Dataset(fields, {"lat": lat[:, 0], "lon": lon[0]}), boxes="36x24", depth=None)
    A, grid = next(recipe.matrices(0, 1)), recipe.description.grid
    mass = grid.areas
    for _ in range(100):
        mass = A @ mass
    density = (mass / grid.areas).reshape(grid.mask.shape)
    np.testing.assert_allclose(density.mean(axis=1), 1, atol=0.01)
    np.testing.assert_allclose(density, 1, atol=0.1)
