"""Transfer cocycles whose transport is known, or is small enough to work out by hand."""

import numpy as np
import scipy.sparse as sp

from streamosel._cocycle.cocycle import Cocycle
from streamosel._cocycle.held import HeldMatrices
from streamosel._store.description import Description
from streamosel._store.grid import Axis, Grid


def on_grid(matrices, grid, dt=1.0, epoch=None, calendar="standard"):
    described = Description(dt, 0.0, epoch, calendar, grid, transfer=True)
    return Cocycle(HeldMatrices(list(matrices).__getitem__, len(matrices), described))


def random_matrices(count, dim, seed=0):
    """Sparse, and losing up to a fifth of each column."""
    rng = np.random.default_rng(seed)
    entries = rng.random((count, dim, dim)) * (rng.random((count, dim, dim)) < 0.3) + np.eye(dim)
    return entries / entries.sum(axis=1, keepdims=True) * rng.uniform(0.8, 1, (count, 1, dim))


def random_walk(dim, right, left):
    """What steps off either end is lost."""
    return sp.diags_array([right, 1 - right - left, left], offsets=[-1, 0, 1], shape=(dim, dim))


def sea_grid(west=10, east=30, periodic=False):
    """20 x 10 boxes from 40 S to 30 S, with land in the 4 x 3 at the north-east corner."""
    mask = np.ones((10, 20), bool)
    mask[7:, 16:] = False
    return Grid((Axis("lon", west, east, 20, "", periodic), Axis("lat", -40, -30, 10)), mask, True)


def eastward_drift(grid, length, share=1.0, **times):
    """In each week this share of a box moves one box east. Land and the edge take what comes."""
    x, wet = grid.axes[0], grid.mask.ravel()
    shift = sp.eye_array(x.count, k=-1) + x.periodic * sp.eye_array(x.count, k=x.count - 1)
    along = share * shift + (1 - share) * sp.eye_array(x.count)
    A = sp.kron(sp.eye_array(wet.size // x.count), along, format="csr")[wet][:, wet]
    return on_grid([A] * length, grid, **{"dt": 7.0, "epoch": "2002-01-01 00:00:00", **times})


def between(grid, west, east, south, north):
    x, y = grid.centres.T[:2]
    return (west < x) & (x < east) & (south < y) & (y < north)
