"""Outlines of any labels, on any grid."""

import itertools

import numpy as np
import pytest
import shapely
from scipy.ndimage import gaussian_filter

from streamosel._sets.outlines import outlines
from streamosel._store.grid import Axis, Grid

GRIDS = {
    "plane": (Axis("x", -3e-7, 2e-7, 24), Axis("y", 1e-7, 2e-7, 15)),
    "torus": (Axis("x", 0, 7, 24, periodic=True), Axis("y", -1, 1, 15, periodic=True)),
    "globe": (Axis("lon", 0.1, 360.1, 24, periodic=True), Axis("lat", -90, 90, 15)),
    "pacific": (Axis("lon", 170, 193, 24), Axis("lat", -40, -20, 15)),
}


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize("blur", [0, 1, 3])
def test_each_holds_just_its_own_boxes(name, blur):
    """Random labels have holes, islands, boxes that touch at corners, and bands right round."""
    rng, spherical = np.random.default_rng(blur), GRIDS[name][0].name == "lon"
    grid = Grid(GRIDS[name], rng.random((15, 24)) < 0.95, spherical)
    fields = gaussian_filter(rng.random((4, 15, 24)), (0, blur, blur), mode="wrap")
    labels = 7 * fields.argmax(axis=0)[grid.mask]
    for west in (None, -180) if spherical else (None,):
        shapes, (x, y) = outlines(grid, labels, west), grid.centres.T
        across, up = grid.axes
        frame = shapely.box(across.lower, up.lower, across.upper, up.upper)
        if west:
            x, frame = (x + 180) % 360 - 180, shapely.box(-180, -90, 180, 90)
        assert set(shapes) == set(labels) - {0}
        for number, shape in shapes.items():
            assert shape.is_valid and all(part.exterior.is_ccw for part in shape.geoms)
            assert (shapely.intersects_xy(shape, x, y) == (labels == number)).all()
            assert (shape - frame).area <= 1e-12 * frame.area
        for one, other in itertools.combinations(shapes.values(), 2):
            assert (one & other).area <= 1e-3 * frame.area
