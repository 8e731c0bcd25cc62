"""A polygon as the region of `ulam`."""

import json

import numpy as np
import pytest
import shapely
import xarray as xr
from currents import assert_close, drift, shift
from model_grids import make
from ocean_models import fan, nemo

import streamosel as so
from streamosel._ulam.builder.flow import flow_of

# All of the data but its south-east quarter. It also reaches beyond the data, to the north.
ELL = shapely.Polygon([(10, 40), (14, 40), (14, 42), (18, 42), (18, 50), (10, 50)])
KEPT = ~((np.arange(8) >= 4) & (np.arange(4)[:, None] < 2))


@pytest.mark.parametrize("coast", ["lose", "wall"])
def test_mass_that_leaves_it_is_lost_by_an_edge(tmp_path, coast):
    (tmp_path / "ell.geojson").write_text(json.dumps(shapely.geometry.mapping(ELL)))
    given = {"boxes": "8x4", "dt": "1d", "end": "2001-02-28", "coast": coast}
    c = so.ulam(drift(), tmp_path / "c.zarr", region=tmp_path / "ell.geojson", **given)
    assert np.array_equal(c.grid.mask, KEPT)
    assert_close(c[0].toarray(), shift()[np.ix_(KEPT.ravel(), KEPT.ravel())])
    assert so.info(tmp_path / "c.zarr")["lost_by_edge"] == pytest.approx(c.lost_share)
    assert len(so.ulam(drift(), tmp_path / "c.zarr", region=ELL, **given)) == 1
    with pytest.raises(so.InputError, match="differing in: polygon"):
        so.ulam(drift(), tmp_path / "c.zarr", region=ELL.convex_hull, **given)


def test_across_the_dateline_of_a_model_grid():
    triangle = shapely.Polygon([(176, -42), (-176, -42), (180, -38)])
    grid = flow_of(make(nemo(fan((180, -40))), region=triangle, boxes="8x8")).grid
    assert (grid.axes[0].lower, grid.axes[0].upper) == (176, 184)
    assert shapely.intersects_xy(
        shapely.Polygon([(176, -42), (184, -42), (180, -38)]).buffer(0.01), grid.centres
    ).all()


@pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")
def test_trajectories(tmp_path):
    x, y = np.reshape(np.meshgrid(np.arange(10.5, 18), np.arange(40.5, 44)), (2, -1, 1))
    dims, t = ("trajectory", "time"), np.arange(2.0)
    tracks = xr.Dataset({"lon": (dims, x + t), "lat": (dims, y - t)}, {"time": t})
    c = so.ulam(tracks, tmp_path / "c.zarr", region=ELL, boxes="8x10", dt=1)
    assert np.array_equal(c.grid.mask[:4], KEPT)
    assert np.array_equal(c[0].toarray(), shift()[np.ix_(KEPT.ravel(), KEPT.ravel())])


def test_one_that_misses_the_water_is_refused():
    with pytest.raises(so.InputError, match="asks for lon from 40 to 50"):
        make(drift(), depth=None, region=shapely.transform(ELL, np.fliplr))
    with pytest.raises(so.InputError, match="no box in the polygon holds any velocity"):
        make(drift().where((drift().lon > 16) & (drift().lat < 41)), depth=None, region=ELL)
