"""Velocities on a plain grid of longitude and latitude, and the matrices that they should give."""

import numpy as np
import xarray as xr

DEGREE_A_DAY = 6371e3 * np.pi / 180 / 86400  # in m/s
DIMS = ("time", "lat", "lon")


def dataset(field, lon=None, lat=None, days=(0, 1, 2, 3, 4)):
    """`field(t, lon, lat)` gives degrees of longitude and latitude a day."""
    lon = np.linspace(10, 18, 17) if lon is None else np.asarray(lon, float)
    lat = np.linspace(40, 44, 17) if lat is None else np.asarray(lat, float)
    t, y, x = np.meshgrid(np.asarray(days, float), lat, lon, indexing="ij")
    u, v = (DEGREE_A_DAY * (speed + 0 * x) for speed in field(t, x, y))
    speed = {"units": "m s-1"}
    return xr.Dataset(
        {"u": (DIMS, u * np.cos(np.radians(y)), speed), "v": (DIMS, v, speed)},
        {
            "time": ("time", t[:, 0, 0], {"units": "days since 2001-02-27"}),
            "lat": ("lat", lat, {"units": "degrees_north"}),
            "lon": ("lon", lon, {"units": "degrees_east"}),
        },
    )


def drift(**grid):
    """One degree east and one south a day."""
    return dataset(lambda t, x, y: (1, -1), **grid)


def shift(nx=8, ny=4, east=1, north=-1, wrap=False):
    along = np.roll(np.eye(nx), east, axis=0) if wrap else np.eye(nx, k=-east)
    return np.kron(np.eye(ny, k=-north), along)


def assert_close(found, expected):
    """Interpolation and packing make a drift inexact, and an edge takes whole cells of a box."""
    np.testing.assert_allclose(found, expected, atol=0.01)


def packed(data):
    for name in "uv":
        data[name].encoding = {
            "dtype": "i2",
            "scale_factor": 1e-3,
            "add_offset": 0.5,
            "_FillValue": -99,
        }
    return data
