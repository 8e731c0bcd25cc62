"""Special grids of ocean models, and a short way from a model's data to its recipe."""

import numpy as np
import xarray as xr
from ocean_models import DAY, SPEED, World

from streamosel._readers.cf.inputs import find_input
from streamosel._ulam.files import find_grid
from streamosel._ulam.options import Options
from streamosel._ulam.velocities.recipe import velocity_recipe

INNER = np.meshgrid(np.linspace(8, 51, 14), np.linspace(6, 31, 9))
DEGREE_A_DAY = 6371e3 * np.pi / 180 / DAY


def make(data, grid=None, boxes="12x8", dt="1d", depth="surface", **options):
    options = Options(boxes, dt, grid=find_grid(grid), depth=depth, **options)
    return velocity_recipe(find_input(data)[0], options)


def summary(recipe):
    return "\n".join(recipe.description.provenance["read"])


def arctic(last):
    """A tripolar cap whose last row lies so many rows short of the fold."""

    def plane(i, j):
        return 0.15 * np.cosh(2 * np.pi / 120 * (29 + last - j + 1j * (i - 1)))

    return World(plane, (30, 122), (0, 90), (0, 0), 0.06)


def basin(land=np.nan, turn=0.0):
    """A gyre with no divergence, on a C grid with an island. Two cells of land surround it."""
    psi = np.zeros((25, 25))
    psi[2:-2, 2:-2] = np.outer(*[np.sin(np.linspace(0, np.pi, 21))] * 2).round(12)
    psi[6:10, 6:10] = psi[7, 7]
    wet = np.pad(np.ones((20, 20)), 2)
    wet[6:9, 6:9] = 0
    u, v = -np.diff(psi, axis=0)[:, 1:-1], np.diff(psi, axis=1)[1:-1]
    u[wet[:, 1:] * wet[:, :-1] == 0] = v[wet[1:] * wet[:-1] == 0] = land
    z = (np.arange(24) + 0.5 + 1j * np.arange(0.5, 24)[:, None]) * np.exp(1j * turn)
    dims, km = ("eta_rho", "xi_rho"), {"units": "km"}
    data = {"u": (("eta_u", "xi_u"), u, SPEED), "v": (("eta_v", "xi_v"), v, SPEED)}
    data |= {"x_rho": (dims, z.real, km), "y_rho": (dims, z.imag, km), "mask_rho": (dims, wet)}
    return xr.Dataset(data), wet > 0
