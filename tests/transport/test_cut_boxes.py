"""Regions whose edge cuts through boxes, in a current along that edge."""

import numpy as np
import pytest
from chains import eastward_drift

import streamosel as so
from streamosel._store.grid import Axis, Grid
from streamosel._transport.cut_boxes import _rounded

GRID = Grid((Axis("x", 0, 30, 30), Axis("y", 0, 10, 10)), np.ones((10, 30), bool))


@pytest.mark.filterwarnings("ignore:.*in the source leaves it within a step")
@pytest.mark.parametrize("length", [1, 25])
@pytest.mark.parametrize("sides", [(2.5, 6.5), (2.2, 5.9)])
def test_no_water_leaks_through_an_edge_along_the_flow(length, sides):
    c, width = eastward_drift(GRID, length, dt=1.0), sides[1] - sides[0]
    stay = so.residence_time(c, (5, 25, *sides), steps=[0])
    assert stay.mean_residence_time.item() == pytest.approx(10)
    assert stay.residence_time[0, 2 * 30 + 5] == pytest.approx(19.5)
    paths = so.pathways(c, (1, 5, *sides), (15, 25, *sides), steps=[min(length, 12)])
    halfway = paths.isel(time=0, state=paths.x == 10.5)
    assert halfway.committor.sum() == pytest.approx(width)
    assert halfway.path_density.sum() == pytest.approx(width)
    assert halfway.transit_time.values[2:6] == pytest.approx(5)
    assert halfway.arriving == pytest.approx(1 / 4)


def test_an_edge_across_the_flow_is_interpolated():
    stay = so.residence_time(eastward_drift(GRID, 1, dt=1.0), (5.3, 25.6, 2.4, 7.7))
    assert stay.mean_residence_time.values == pytest.approx(20.3 / 2, rel=0.005)


@pytest.mark.filterwarnings("ignore:.*under 3 steps")
def test_a_source_and_a_target_may_divide_a_box():
    paths = so.pathways(eastward_drift(GRID, 1), (1.5, 10.25, 0, 10), (10.25, 20.5, 0, 10))
    assert paths.committor.values[0, 9:12] == pytest.approx([0, 0.75, 1])


def test_a_region_that_is_mostly_in_cut_boxes_is_warned_of():
    c = eastward_drift(GRID, 1)
    with pytest.warns(so.StreamoselWarning, match="the region 'a' .* 12% of its water"):
        so.connectivity(c, {"a": (5, 25, 2.5, 6.5)}, 1)
    with pytest.warns(so.StreamoselWarning, match="the region lies .* 50% of its water"):
        so.residence_time(c, (5, 25, 2.5, 3.5))


@pytest.mark.parametrize("count", [1, 4])
def test_rounding_keeps_the_area_and_every_box(count):
    shares = np.r_[np.random.default_rng(0).random(200), 1, 1e-6]
    rounded = _rounded(shares, count)
    assert len(set(rounded)) == count + 1 and rounded.min() > 0 and rounded[-2] == 1
    assert rounded.sum() == pytest.approx(shares.sum())
