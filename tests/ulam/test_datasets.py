"""An xarray Dataset in place of files, and the choice among its variables."""

import numpy as np
import pytest
import xarray as xr
from currents import drift, packed, shift

import streamosel as so
from streamosel._ulam.options import Options
from streamosel._ulam.velocities.recipe import velocity_recipe

pytestmark = pytest.mark.filterwarnings("error::streamosel.StreamoselWarning")


def build(data, folder, **options):
    return so.ulam(data, folder / "c.zarr", **{"boxes": "8x4", "dt": "1d", **options})


def opened(data, folder, **options):
    data.to_netcdf(folder / "in.nc")
    return xr.open_dataset(folder / "in.nc", **options)


def in_calendar(data, calendar):
    data.time.attrs["calendar"] = calendar
    return xr.decode_cf(data)


def with_limits(data):
    for name in "uv":
        data[name].attrs["valid_range"] = np.array([-3000, 3000], "i2")
    data["u"][:, 0, 0] = 20
    return packed(data)


def computed_lazily(data, folder):
    with xr.set_options(keep_attrs=True):  # which older versions of xarray do not by default
        return opened(data, folder, chunks={"time": 2}) * 1


FORMS = {
    "undecoded": lambda d, folder: d,
    "decoded": lambda d, folder: xr.decode_cf(d),
    "another calendar": lambda d, folder: in_calendar(d, "360_day"),
    "lazy": opened,
    "dask": computed_lazily,
    "unpacked, with packed limits": lambda d, folder: opened(with_limits(d), folder),
    "several": lambda d, folder: [d[["v"]], d[["u"]]],
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_shift(tmp_path, form):
    c = build(form(drift(), tmp_path), tmp_path)
    np.testing.assert_allclose([A.toarray() for A in c], [shift()] * 4, atol=0.02)
    assert so.info(tmp_path / "c.zarr")["epoch"] == "2001-02-27 00:00:00"


def test_a_store_is_finished_only_for_the_same_contents(tmp_path):
    data = drift()
    build(data, tmp_path)
    written = (tmp_path / "c.zarr/zarr.json").stat().st_mtime_ns
    build(drift().chunk(time=1), tmp_path)
    assert (tmp_path / "c.zarr/zarr.json").stat().st_mtime_ns == written
    data["v"][3, 5, 5] *= 1.01
    other_units = drift().assign(u=lambda d: d.u.assign_attrs(units="knots"))
    for other in (data, other_units, drift().assign_coords(lon=lambda d: d.lon + 1)):
        with pytest.raises(so.InputError, match="other input"):
            build(other, tmp_path)


def test_trajectories(tmp_path):
    x, y = (each.reshape(-1, 1) / 4 + 1 / 8 for each in np.indices((32, 16)))
    dims, days = ("trajectory", "obs"), np.arange(3)
    tracks = xr.Dataset(
        {"lon": (dims, x + days), "lat": (dims, y - days)},
        {"time": ("obs", np.datetime64("2001-01-01") + days)},
    )
    np.testing.assert_allclose(build(tracks, tmp_path, region="0,8,0,4")[0].toarray(), shift())
    with pytest.raises(so.InputError, match="other input"):
        build(tracks.assign(lon=tracks.lon + 0.01), tmp_path, region="0,8,0,4")


def test_refusals(tmp_path):
    with pytest.raises(so.InputError, match="not a DataArray"):
        build(drift().u, tmp_path)
    with pytest.raises(so.InputError, match="decoded already"):
        build(xr.decode_cf(drift()), tmp_path, time_units="hours")
    with pytest.raises(so.InputError, match="--grid must be one"):
        build(drift(), tmp_path, grid=3)
    drift().to_zarr(tmp_path / "c.zarr", consolidated=False)
    with pytest.raises(so.InputError):
        build(xr.open_zarr(tmp_path / "c.zarr", consolidated=False), tmp_path, overwrite=True)
    assert (tmp_path / "c.zarr/u").exists()


def test_a_wind_is_never_taken_silently(tmp_path):
    data = drift()
    winds = data.rename(u="Uwind", v="Vwind")
    assert build(winds, tmp_path).provenance["read"][0].startswith("Read: winds")
    with pytest.warns(so.StreamoselWarning, match="Uwind is a wind.*among a, b"):
        build(winds.assign(a=data.u, b=data.v), tmp_path, overwrite=True)
    with pytest.raises(so.InputError, match="could be u: Uwind, u"):
        build(winds.assign(u=data.u, v=data.v), tmp_path)


def test_a_temperature_called_t_is_no_time(tmp_path):
    data = drift().isel(time=0, drop=True).stack(point=["lat", "lon"]).unstack()
    lon, lat = xr.broadcast(data.lon, data.lat)
    data = data.assign(lon2d=lon, lat2d=lat, t=data.u.assign_attrs(units="degC"))
    np.testing.assert_allclose(build(data, tmp_path)[0].toarray(), shift(), atol=0.02)


def test_a_lazy_dataset_on_a_cluster(tmp_path):
    from distributed import Client

    data = opened(drift(), tmp_path, chunks={"time": 1})
    local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, **local) as client:
        c = build(data.assign(v=data.v.persist()), tmp_path, client=client)
    np.testing.assert_allclose(c[3].toarray(), shift(), atol=0.02)


def test_the_request_is_that_of_the_first_release(tmp_path):
    """Or else its stores would no longer count as finished."""
    drift().to_netcdf(tmp_path / "in.nc")
    identity = velocity_recipe([str(tmp_path / "in.nc")], Options("8x4", 1)).identity
    assert " ".join(sorted(identity)) == (
        "boxes calendar depth dt epoch files periodic position_units region samples select t0 time "
        "time_units u v velocity_units x y zero_is_land"
    )
