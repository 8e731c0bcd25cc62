"""A uniform flow on a grid that is turned, and the velocity that streamosel reads from it."""

import numpy as np
import pytest
import xarray as xr

from streamosel._readers.cf.inputs import find_input
from streamosel._ulam.builder.flow import flow_of
from streamosel._ulam.options import Options
from streamosel._ulam.velocities.recipe import velocity_recipe

YX, SPEED, TURN = ("y", "x"), {"units": "m/s"}, np.exp(0.7j)
EASTWARD = 0.3 + 0.15j


def turned(w=EASTWARD / TURN, names="uv", labels=({}, {})):
    """A uniform flow near the equator, on a grid that is turned."""
    z = 0.2 * (np.arange(-10, 10) + 1j * np.arange(-9, 9)[:, None]) * TURN
    parts = zip(names, (w.real, w.imag), labels, strict=True)
    fields = {name: (YX, np.full(z.shape, a), SPEED | label) for name, a, label in parts}
    return xr.Dataset(fields, {"lon": (YX, z.real), "lat": (YX, z.imag)})


def recipe(data, **options):
    return velocity_recipe(find_input(data)[0], Options("8x8", "1d", **options))


def velocity(data, **options):
    x, y = flow_of(recipe(data, **options)).advect(np.zeros((2, 1)), 0)[:, 0]
    return pytest.approx((x + 1j * y) * 6371e3 * np.pi / 180 / 86400, rel=0.01)
