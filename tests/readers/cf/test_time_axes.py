"""Bounds, calendars, dates in text and clocks, on flows whose matrices are known."""

import numpy as np
import pytest
import xarray as xr
from currents import assert_close, dataset, drift, shift

import streamosel as so

pytestmark = pytest.mark.filterwarnings("error::streamosel.StreamoselWarning")

EDGES = np.array([[-0.5, 0.5], [0.5, 1.5], [1.5, 2.5]])


@pytest.fixture
def ulam(tmp_path):
    def build(*datasets, **options):
        paths = [tmp_path / f"{n}.nc" for n in range(len(datasets))]
        for data, path in zip(datasets, paths, strict=True):
            data.to_netcdf(path)
        options = {"boxes": "8x4", "dt": "1d", "overwrite": True, **options}
        return so.ulam(paths, tmp_path / "c.zarr", **options)

    return build


def timed(data, values, **attrs):
    return data.assign_coords(time=("time", values, attrs))


def means(stamps, method="time: mean", edges=EDGES):
    """A current of 2t degrees a day, which moves water one box east between days 0 and 1."""
    data = dataset(lambda t, x, y: (2 * t, 0), days=(0, 1, 2))
    data = timed(data, stamps, **data.time.attrs, bounds="time_bound")
    for name in "uv":
        data[name].attrs = {**data[name].attrs, **({"cell_methods": method} if method else {})}
    return data.assign(time_bound=(("time", "d2"), edges))


def assert_moves_one_box_east(c):
    assert c.epoch == "2001-02-27 00:00:00"
    assert_close(c[0].toarray(), shift(north=0))


@pytest.mark.parametrize(
    ("offset", "method"),
    [(0.5, "time: mean"), (0.5, ""), (-0.5, "area: time: mean"), (0.2, "time: mean"), (0, "")],
)
def test_a_mean_stands_for_the_middle_of_its_bounds(ulam, offset, method):
    data = means(np.arange(3) + offset, method)
    c = ulam(*(data.isel(time=[n]) for n in range(3)))
    assert_moves_one_box_east(c)
    assert any("middle" in line for line in c.provenance["read"]) == bool(offset)


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize("decode_coords", [True, "all"])
def test_bounds_hold_in_a_decoded_dataset(tmp_path, calendar, decode_coords):
    data = means(EDGES[:, 1])
    data.time.attrs["calendar"] = calendar
    decoded = xr.decode_cf(data, decode_coords=decode_coords)
    assert_moves_one_box_east(so.ulam(decoded, tmp_path / "c.zarr", boxes="8x4", dt="1d"))


def test_bounds_may_have_their_own_units(ulam):
    data = means(EDGES[:, 1], edges=24 * (EDGES + 1))
    data.time_bound.attrs["units"] = "hours since 2001-02-26"
    assert_moves_one_box_east(ulam(data))


@pytest.mark.parametrize(("method", "ahead"), [("area: mean time: point", 0.5), ("", 0.2)])
def test_snapshots_keep_their_times(ulam, method, ahead):
    assert_moves_one_box_east(ulam(means(np.arange(3), method, EDGES - ahead)))


def test_bounds_that_are_lost_or_stale_are_warned_of(ulam):
    with pytest.warns(so.StreamoselWarning, match="keep time_bound"):
        assert_moves_one_box_east(ulam(means(np.arange(3)).drop_vars("time_bound")))
    with pytest.warns(so.StreamoselWarning, match="outside its own bounds"):
        assert_moves_one_box_east(ulam(means(np.arange(3), edges=EDGES + 100)))


def test_a_store_that_was_built_from_the_stamps_is_not_reused(tmp_path, monkeypatch):
    means(EDGES[:, 1]).to_netcdf(path := tmp_path / "means.nc")
    options = {"boxes": "8x4", "dt": "1d", "start": "2001-02-28", "end": "2001-03-01"}
    with monkeypatch.context() as patch:
        patch.setattr("streamosel._readers.cf.time_axis._centred", lambda axis, *_: axis)
        so.ulam(path, tmp_path / "c.zarr", **options)
    with pytest.raises(so.InputError, match="time_bounds"):
        so.ulam(path, tmp_path / "c.zarr", **options)


@pytest.mark.parametrize(
    ("calendar", "date"),
    [
        ("utc", "2004-03-01"),
        ("tai", "2004-03-01"),
        ("360d", "2004-02-30"),
        ("365d", "2004-03-02"),
        ("none", None),
        ("NO_CALENDAR", None),
        ("365.25 days in every year", None),
    ],
)
def test_calendars_as_models_name_them(ulam, calendar, date):
    c = ulam(timed(drift(days=(0, 1)), [3, 4], units="days since 2004-02-27", calendar=calendar))
    assert (c.epoch and c.epoch[:10]) == date
    assert_close(c[0].toarray(), shift())


def test_a_result_in_atomic_time_opens(ulam):
    c = ulam(timed(drift(), np.arange(5), units="days since 2004-02-27", calendar="tai"))
    with pytest.warns(so.StreamoselWarning, match="minus infinity"):  # all the water flows out
        result = so.oseledets_vectors(c, 1, steps=[2])
    assert str(result.time.values[0]).startswith("2004-02-29")


def test_both_remedies_for_an_unknown_calendar_work(ulam):
    since = "hours since 2000-01-01"
    data = timed(drift(days=(0, 1)), [0, 24], units=since, calendar="martian")
    with pytest.raises(so.InputError, match=f"'martian'.*--time-units hours .*'{since}'"):
        ulam(data)
    for given, epoch in (("hours", None), (since, "2000-01-01 00:00:00")):
        c = ulam(data, time_units=given)
        assert c.epoch == epoch
        assert_close(c[0].toarray(), shift())


def with_text_times(data, dates, dtype="S19"):
    return data.drop_vars("time").assign(Times=("time", np.array(dates, dtype)))


@pytest.mark.parametrize("dtype", ["S19", object])
@pytest.mark.parametrize("options", [{}, {"time": "Times"}])
def test_dates_in_text(ulam, dtype, options):
    dates = ["2001-02-27_00:00:00", "2001-02-28_00:00:00", "2001-03-01_00:00:00"]
    data = with_text_times(dataset(lambda t, x, y: (2 * t, 0), days=(0, 1, 2)), dates, dtype)
    assert_moves_one_box_east(ulam(data, **options))
    assert_moves_one_box_east(ulam(*(data.isel(time=[n]) for n in (2, 0, 1)), **options))


UNUSABLE = {
    "months": lambda d, t: timed(d, t, units="months since 1955-01-01"),
    "a pattern": lambda d, t: timed(d, t + 200102, units="month as %Y%m.%f"),
    "year zero": lambda d, t: timed(d, t, units="days since 0000-00-00"),
    "calendar": lambda d, t: timed(d, t, units="days since 2000-01-01", calendar="martian"),
    "missing": lambda d, t: timed(d, t * np.nan, units="days since 2000-01-01"),
    "no date": lambda d, t: timed(d, t + 1e15, units="days since 2000-01-01"),
    "text": lambda d, t: with_text_times(d, ["0000-00-00_00:00:00"] * len(t)),
}


@pytest.mark.parametrize("spoil", UNUSABLE.values(), ids=UNUSABLE)
def test_only_a_steady_flow_may_have_an_unusable_time(ulam, spoil):
    steady = spoil(drift(days=[0]), np.array([6.0]))
    for files in ([steady], [steady[["u"]], steady.drop_vars("u")]):
        c = ulam(*files)
        assert (len(c), c.dt, c.epoch) == (1, 1, None)
        assert_close(c[0].toarray(), shift())
    with pytest.raises(so.InputError, match=r"units|missing|not a date"):
        ulam(steady, spoil(drift(days=[0]), np.array([7.0])))


def tracks(times):
    """Ten tracks to a box, which move one box east between two times."""
    x = (np.arange(20) + 0.5) / 10 + np.arange(len(times))[:, None]
    dims = ("ntim", "ntra")
    return xr.Dataset({"time": ("ntim", times), "x": (dims, x), "y": (dims, 0 * x + 0.5)})


@pytest.mark.parametrize("since", ["", " since 2020-01-01"])
@pytest.mark.parametrize("first", [0, -180])
def test_hours_and_minutes_are_noticed_and_can_be_read(ulam, since, first):
    minutes = first + 30 * np.arange(7)
    data = tracks(np.float32(np.sign(minutes) * (abs(minutes) // 60 + abs(minutes) % 60 / 100)))
    options = {"boxes": "8x1", "region": "0,8,0,1", "dt": "30min"}
    with pytest.warns(so.StreamoselWarning) as caught:
        ulam(data, time_units=f"hours{since}", **options)
    assert "--time-units hours.minutes" in str(caught[0].message)
    c = ulam(data, time_units=f"hours.minutes{since}", **options)
    assert len(c) == 6
    for n in range(6):
        np.testing.assert_array_equal(c[n].toarray()[:, n], np.eye(8)[n + 1])


def test_decimal_hours_and_text_dates_of_tracks_draw_no_warning(ulam):
    options = {"boxes": "8x1", "region": "0,8,0,1", "dt": "30min"}
    dates = [f"2020-01-01 {n // 2:02}:{n % 2 * 30:02}" for n in range(7)]
    for c in (
        ulam(tracks(np.arange(7) / 2), time_units="hours", **options),
        ulam(tracks(np.array(dates, object)), **options),
    ):
        np.testing.assert_array_equal(c[3].toarray()[:, 3], np.eye(8)[4])
