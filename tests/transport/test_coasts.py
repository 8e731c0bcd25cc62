"""Coastal boxes count by their water."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from chains import eastward_drift, sea_grid

import streamosel as so
from streamosel._store.grid import Axis, Grid
from streamosel._store.shore import Shore


def channel(grid):
    """Of the southern row of boxes, only the northern quarter is water."""
    c, wet = eastward_drift(grid, 12), np.zeros((grid.axes[0].count, 4, 4), bool)
    wet[:, 3] = True
    provenance = Shore(np.arange(len(wet)), wet).record(grid.dim)
    c._source.description = replace(c._source.description, provenance=provenance)
    return c


CHANNEL = channel(Grid((Axis("x", 0, 20, 20), Axis("y", 0, 2, 2)), np.ones((2, 20), bool)))


@pytest.mark.parametrize("south", [-5, 0.5, 0.75])
def test_regions_that_hold_the_same_water_give_the_same_answers(south):
    a, b = (2, 10, south, 2), (3, 11, south, 2)
    mass = so.transport(CHANNEL, a).mass.values[0, 0]
    assert mass[[2, 22]] == pytest.approx([0.2 / 8, 0.8 / 8])
    assert so.residence_time(CHANNEL, a).mean_residence_time[0] == pytest.approx(28)
    assert so.connectivity(CHANNEL, {"a": a, "b": b}, 1).share[0, 0, 1] == pytest.approx(1)
    origin = so.transport(CHANNEL, b, step=1, backward=True).mass.values[0, 0]
    assert origin == pytest.approx(mass)


@pytest.mark.parametrize("turn", [0, -360])
def test_an_edge_that_meets_the_coast_still_cuts_the_box(turn):
    box = (12 + turn, 13.3 + turn, -39.25, -39)
    mass = so.transport(channel(sea_grid()), box).mass.values[0, 0]
    assert mass[2:4] == pytest.approx(np.array([1, 0.3]) / 1.3)


def test_the_land_in_a_coastal_box_is_no_place():
    with pytest.raises(so.InputError, match="lies on land"):
        so.transport(CHANNEL, (2, 10, 0, 0.7))


@pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")
def test_ulam_records_the_coast_and_copies_keep_it(tmp_path):
    x, y = np.arange(0, 101, 5.0), np.arange(0, 141, 5.0)
    u = np.where((y >= 50) & (y <= 90), 0.12, np.nan)[:, None] + 0 * x
    currents = xr.Dataset(
        {"u": (("y", "x"), u, {"units": "m/s"}), "v": (("y", "x"), 0 * u, {"units": "m/s"})},
        {"x": ("x", x, {"units": "km"}), "y": ("y", y, {"units": "km"})},
    )
    c = so.ulam(currents, tmp_path / "c.zarr", boxes="10x14", dt="1d")
    copy = so.write_cocycle(tmp_path / "copy.zarr", [c[0]], like=c)
    for each in (c, c.repeat(2), copy, so.climatology(c, 1, tmp_path / "mean.zarr")):
        mass = so.transport(each, (20, 30, 47.5, 92.5)).mass.values[0, 0]
        assert 45 * mass[mass > 0] == pytest.approx([2.5, 10, 10, 10, 10, 2.5])
