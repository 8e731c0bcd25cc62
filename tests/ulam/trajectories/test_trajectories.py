"""Ulam from trajectories, in every layout, on tracks whose matrices are known by construction."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import streamosel as so
from streamosel._readers.text import lines
from streamosel._ulam.options import Options
from streamosel._ulam.trajectories import recipe as trajectories
from streamosel._ulam.trajectories import track_arrays
from streamosel._ulam.trajectories.recipe import trajectory_recipe

pytestmark = pytest.mark.filterwarnings("error::streamosel.StreamoselWarning")

PARCELS = Path(__file__).parent / "parcels_output"
SINCE = {"units": "hours since 2020-01-01"}
SHIFT = np.kron(np.eye(2), np.eye(4, k=-1))  # 4 x 2 boxes, one east a day


def tracks(seed=0):
    """Nine tracks from each of 7 x 2 degree boxes, over three days at irregular times."""
    random = np.random.default_rng(seed)
    lon, lat = (a.ravel() for a in np.meshgrid(np.arange(-8.5, 12) / 3, np.arange(0.5, 6) / 3))
    rows = []
    for number, start in enumerate(zip(lon, lat, strict=True)):
        inner = np.arange(12, 72, 12) + random.integers(-5, 6, 5)
        hours = np.r_[0, np.delete(inner, [2] if number % 3 else []), 72].astype(float)
        rows += [(100 + number, t, start[0] + t / 24, start[1]) for t in hours]
    return pd.DataFrame(rows, columns=["id", "time", "lon", "lat"])


def dated(table):
    return table.assign(time=pd.Timestamp("2020-01-01") + pd.to_timedelta(table.time, "h"))


def padded(table):
    numbered = table.assign(obs=table.groupby("id").cumcount()).rename(columns={"id": "trajectory"})
    data = numbered.set_index(["trajectory", "obs"]).to_xarray()
    data.time.attrs = SINCE
    return data


def ragged(table, **extra):
    fixes = {name: ("obs", table[name].values) for name in ("lon", "lat")}
    return xr.Dataset({**fixes, "time": ("obs", table.time.values, SINCE), **extra})


def contiguous(table):
    sizes = table.groupby("id").size()
    return ragged(
        table,
        count=("traj", sizes.values, {"sample_dimension": "obs"}),
        name=("traj", [f"b{n}".encode() for n in sizes.index], {"cf_role": "trajectory_id"}),
        deploy_lon=("traj", 0.0 * sizes.values, {"units": "degrees_east"}),
    )


def indexed(table):
    table = table.sort_values("time")
    return ragged(table, which=("obs", table.id.values - 100, {"instance_dimension": "traj"}))


def by_time(table, **attrs):
    """As GNOME writes, with a time at which no particle is out."""
    table = table.sort_values("time")
    counts = table.groupby("time").size()
    fixes = {name: ("data", table[name].values) for name in ("lon", "lat", "id")}
    fixes["count" if attrs else "particle_count"] = "time", np.r_[0, counts.values], attrs
    return xr.Dataset(fixes, {"time": ("time", np.r_[-1, counts.index], SINCE)})


def shared_times(table):
    start, hours = table[table.time == 0], np.arange(0, 73, 9.0)
    dims = ("time", "buoy")
    lon, lat = np.broadcast_arrays(start.lon.values + hours[:, None] / 24, start.lat.values)
    return xr.Dataset({"lon": (dims, lon), "lat": (dims, lat)}, {"time": ("time", hours, SINCE)})


def csv(table, **how):
    return table.to_csv(index=False, **how)


@pytest.fixture
def make(tmp_path):
    """Save datasets, tables and texts, and return their recipe and its matrices."""

    def make(*inputs, boxes="4x2", dt="1d", region="0,4,0,2", **options):
        paths = [tmp_path / f"part{n}" for n in range(len(inputs))]
        for item, path in zip(inputs, paths, strict=True):
            if isinstance(item, xr.Dataset):
                item.to_netcdf(path, engine="netcdf4")
            elif isinstance(item, pd.DataFrame):
                pytest.importorskip("pyarrow")
                item.to_parquet(path)
            else:
                path.write_bytes(item.encode() if isinstance(item, str) else item)
        given = Options(boxes, dt, region=region, **options)
        recipe = trajectory_recipe(list(map(str, paths)), given)
        return recipe, np.array([A.toarray() for A in recipe.matrices(0, recipe.length)])

    return make


LAYOUTS = {
    "padded": lambda t: [padded(t)],
    "padded, transposed": lambda t: [padded(t).transpose()],
    "padded, cut in time": lambda t: [padded(t[t.time > 30]), padded(t[t.time <= 30])],
    "shared times": lambda t: [shared_times(t)],
    "contiguous": lambda t: [contiguous(t)],
    "indexed": lambda t: [indexed(t)],
    "ragged by time": lambda t: [by_time(t)],
    "ragged by time, as CF counts": lambda t: [by_time(t, sample_dimension="data")],
    "labelled fixes": lambda t: [ragged(t, drifter=("obs", t.id.values.astype(str)))],
    "a track a file": lambda t: [ragged(one, trajectory=number) for number, one in t.groupby("id")],
    "parquet": lambda t: [dated(t).assign(id=t.id.astype(str)).sample(frac=1, random_state=0)],
    "csv": lambda t: [csv(dated(t)[::-1])],
    "csv from MATLAB": lambda t: [csv(dated(t), date_format="%d-%b-%Y %H:%M:%S")],
    "csv, then parquet": lambda t: [csv(dated(t[t.time <= 30])), dated(t[t.time > 30])],
    "csv with zones": lambda t: [
        csv(dated(t.assign(time=t.time + 2)), date_format="%Y-%m-%dT%H:%M:%S+02:00")
    ],
    "csv from a spreadsheet": lambda t: [
        ("Drifters\n\n" + csv(dated(t).rename(columns=str.upper), sep=";", decimal=",")).encode(
            "utf-16"
        )
    ],
    "csv with a row of units": lambda t: [
        "id,time,lon,lat\n,hours since 2020-01-01,degrees_east,degrees_north\n"
        + csv(t, header=False)
    ],
    "csv with line ends in its notes": lambda t: [csv(dated(t).assign(a='1,"2"\n3', b="4\n\n5"))],
    "csv that starts with a missing fix": lambda t: [
        csv(dated(t)).replace("\n", "\nb,2020-01-01,NA,NA\n", 1)
    ],
    "csv with date and time apart": lambda t: [
        "id,date,time,lon,lat\n" + csv(dated(t), header=False).replace(" ", ",")
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_every_layout_gives_the_shift(make, layout, monkeypatch):
    monkeypatch.setattr(track_arrays, "BATCH", 100)
    monkeypatch.setattr(lines, "_BATCH_CHARACTERS", 1000)
    recipe, matrices = make(*layout(tracks()))
    np.testing.assert_array_equal(matrices, [SHIFT] * 3)
    assert (recipe.description.epoch, recipe.description.dt) == ("2020-01-01 00:00:00", 1)
    assert recipe.description.grid.spherical


def test_random_walks_are_counted_alike_in_small_pieces(make, monkeypatch):
    walks = np.random.default_rng(1).uniform(0, 2, (2, 400, 13)) * [[[2]], [[1]]]
    number, day = np.indices(walks.shape[1:])
    columns = {"id": 64 * number, "t": day, "x": walks[0], "y": walks[1]}
    table = pd.DataFrame({k: v.ravel() for k, v in columns.items()}).sample(frac=1, random_state=0)
    box = walks[0].astype(int) + 4 * walks[1].astype(int)
    counts = np.zeros((12, 8, 8))
    np.add.at(counts, (day[:, :-1], box[:, 1:], box[:, :-1]), 1)
    for most in (7, 1000, 10**6):
        monkeypatch.setattr(trajectories, "MOST_AT_ONCE", most)
        _, matrices = make(csv(table), dt=1)
        np.testing.assert_allclose(matrices, counts / counts.sum(axis=1, keepdims=True))


@pytest.mark.parametrize(
    "name", ["spherical.zarr", "flat.zarr", "spherical.parquet", "flat.parquet"]
)
def test_output_of_parcels(tmp_path, name):
    if name.endswith("parquet"):
        pytest.importorskip("pyarrow")
    with pytest.warns(so.StreamoselWarning, match="Too few samples|12 tracks end early"):
        c = so.ulam(PARCELS / name, tmp_path / "c.zarr", boxes="6x4", dt="1d", region=(0, 6, 0, 4))
    assert (len(c), c.grid.spherical) == (3, name.startswith("spherical"))
    for step in range(3):
        moved = np.eye(6, k=-1) * (np.arange(6) >= step)
        np.testing.assert_array_equal(c[step].toarray(), np.kron(np.eye(4), moved))


def test_tracks_that_end_are_lost_unless_ignored(make):
    table = tracks()
    table = table[(table.lat > 1 / 3) | (table.time < 70)]
    with pytest.warns(so.StreamoselWarning, match="end early.*--ignore-ended"):
        _, matrices = make(padded(table))
    np.testing.assert_allclose(matrices[2][[1, 5], [0, 4]], [2 / 3, 1])
    np.testing.assert_array_equal(make(padded(table), ignore_ended=True)[1], [SHIFT] * 3)


def test_long_gaps_are_joined_only_on_request(make):
    table = tracks()
    table = table[(table.lat > 1 / 3) | table.time.isin([0, 72])]
    bent = table.assign(lat=table.lat.where((table.lat > 1 / 3) | (table.time == 0), 1.9))
    with pytest.warns(so.StreamoselWarning, match="more than 1.5d apart.*--max-gap"):
        np.testing.assert_array_equal(make(padded(bent))[1], [SHIFT] * 3)
    assert make(padded(bent), max_gap="3d")[1][1][5, 0] == pytest.approx(1 / 3)


@pytest.mark.parametrize("hours_later", [0, 72, 73])
def test_separate_runs_may_reuse_names(make, hours_later):
    first = tracks()
    second = tracks(1).assign(time=lambda t: t.time + hours_later, id=lambda t: 325 - t.id)
    second = second.assign(lon=second.lon + (hours_later == 73) / 24)
    with pytest.warns(so.StreamoselWarning) as caught:
        _, matrices = make(padded(first), padded(second), ignore_ended=True)
    assert "different particles" in str(caught[0].message)
    assert not matrices[:, SHIFT == 0].any()


def test_the_dateline_is_crossed_the_short_way(make):
    table = tracks()
    table["lon"] = (table.lon + 178 + 180) % 360 - 180
    np.testing.assert_array_equal(make(padded(table), region="178,-178,0,2")[1], [SHIFT] * 3)
    lon = make(padded(table), region=None, boxes="1x1")[0].description.grid.axes[0]
    assert (lon.lower, lon.upper) == pytest.approx((178 - 8.5 / 3, 181 + 11.5 / 3))


def test_a_periodic_plane_in_kilometres(make):
    table = tracks().assign(lon=lambda t: t.lon % 4)
    table.columns = ["particle", "t [h]", "x_km", "y (km)"]
    recipe, matrices = make(csv(table), periodic="x")
    np.testing.assert_array_equal(matrices[0], np.kron(np.eye(2), np.roll(np.eye(4), 1, axis=0)))
    assert (recipe.description.grid.axes[0].units, recipe.description.epoch) == ("km", None)


def test_only_visited_boxes_are_states(make):
    recipe, matrices = make(padded(tracks()), region="0,4,-1,2", boxes="4x3")
    np.testing.assert_array_equal(recipe.description.grid.mask.sum(axis=1), [0, 4, 4])
    np.testing.assert_array_equal(matrices[0], SHIFT)


def test_names_and_date_formats_can_be_given(make):
    text = csv(dated(tracks()).set_axis(list("abcd"), axis=1), date_format="%d/%m/%Y %H:%M")
    given = {"id": "a", "time": "b", "x": "c", "y": "d", "position_units": "degrees"}
    with pytest.raises(so.InputError, match=r"line 2: '01/01/2020 00:00'.*--date-format"):
        make(text, **given)
    np.testing.assert_array_equal(make(text, **given, date_format="%d/%m/%Y %H:%M")[1][2], SHIFT)


REFUSED = {
    "--id NAME": (lambda t: [csv(dated(t).rename(columns={"id": "who"}))], {}),
    "nothing says which track": (lambda t: [ragged(t)], {}),
    "two places at one time": (lambda t: [csv(dated(t).assign(id=1))], {}),
    "no header": (lambda t: [csv(t, header=False)], {}),
    "add --time-units": (lambda t: [csv(t)], {}),
    "not a latitude": (lambda t: [csv(dated(t).replace({"lat": {0.5: -999}}))], {}),
    "line 4: lon reaches -999": (
        lambda t: [csv(dated(t).assign(lon=t.lon.mask(t.index == 2, -999)))],
        {},
    ),
    "x reaches 9999.9": (
        lambda t: [padded(t.assign(lon=t.lon.mask(t.index == 2, 9999.9))).rename(lon="x", lat="y")],
        {},
    ),
    "'id' or 'track'.*--id": (lambda t: [csv(dated(t).assign(track=t.id, id=t.index))], {}),
    "a date or a number": (
        lambda t: [csv(dated(t).rename(columns={"time": "date"}), date_format="%Y%m%d%H")],
        {"dt": 1},
    ),
    "line 8: 'x' is not": (
        lambda t: [csv(dated(t).astype(str).assign(lat=lambda t: t.lat.mask(t.index == 6, "x")))],
        {},
    ),
    "named like an angle": (lambda t: [csv(dated(t).rename(columns={"lon": "lon (m)"}))], {}),
    "about 1": (lambda t: [csv(dated(t)).replace(",-2.8333333333333335,", ",about 1,", 1)], {}),
    "add up to": (lambda t: [contiguous(t).isel(obs=slice(9))], {}),
    "two successive steps": (lambda t: [padded(t)], {"region": "50,60,0,2"}),
    "--bridge does not apply": (lambda t: [padded(t)], {"bridge": True}),
    "times without a unit.*but": (lambda t: [padded(t), csv(t)], {}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_say_what_to_do(make, message):
    layout, options = REFUSED[message]
    with pytest.raises(so.InputError, match=message):
        make(*layout(tracks()), **options)


@pytest.mark.parametrize("everyone", [False, True])
def test_names_may_start_as_comments_do(make, everyone):
    table = dated(tracks())
    marks = np.array(["#", "%", "!", "//", "#" if everyone else "b"])[table.id % 5]
    text = csv(table.assign(id=marks + table.id.astype(str)))
    expected = pytest.warns(so.StreamoselWarning, match="lines 2, 3, 4, 5 and .* read as a row")
    with contextlib.nullcontext() if everyone else expected:
        recipe, matrices = make(text)
    np.testing.assert_array_equal(matrices, [SHIFT] * 3)
    assert f"Fixes: {len(table)}," in recipe.description.provenance["read"][-1]


@pytest.mark.parametrize("comment", ["#b100", "# b7"])
def test_a_fix_that_is_commented_out_is_named(make, comment):
    table = dated(tracks())
    rows = csv(table.assign(id="b" + table.id.astype(str))).splitlines(keepends=True)
    rows.insert(3, f"{comment},2020-01-02,1,1\n")
    with pytest.warns(so.StreamoselWarning, match="line 4: skipped as a comment"):
        recipe, _ = make("".join(rows))
    assert f"Fixes: {len(table)}," in recipe.description.provenance["read"][-1]


def test_longitudes_may_wind_round_the_globe(make):
    table = tracks().assign(lon=lambda t: t.lon + 1080)
    np.testing.assert_array_equal(make(padded(table))[1], [SHIFT] * 3)
    laps = "id,t,lon,lat\n" + "".join(f"{n},{t},{111 * t},1\n" for n in range(5) for t in range(12))
    assert make(laps, dt=1, boxes="1x1", region="0,360,0,2")[1].ravel().tolist() == [1] * 11


def test_a_position_near_the_others_is_no_fill_value(make):
    rows = "".join(f"{n},{t},{x},1\n" for n in range(5) for t, x in enumerate([997, 997.5, 999]))
    _, matrices = make("id,t,x,y\n" + rows, dt=1, boxes="2x1", region="996,1000,0,2")
    assert matrices[1].tolist() == [[0, 0], [1, 0]]


@pytest.mark.parametrize(
    ("since", "epoch"),
    [
        ("2000-02-01 06:00 PM", "2000-02-01 18:00:00"),
        ("2000-2-1 12:30:15 am", "2000-02-01 00:30:15"),
        ("2000-02-01T06:00:00.000Z", "2000-02-01 06:00:00"),
        ("2000-02-01 6", "2000-02-01 06:00:00"),
        ("2000-02-01 06:00:00 -6:00", "2000-02-01 12:00:00"),
        ("2000-02-01 06:00:00 0:00", "2000-02-01 06:00:00"),
        ("2000-02-01 06:00 UTC+1", "2000-02-01 05:00:00"),
        ("1-1-1 00:00:0.0", "0001-01-01 00:00:00"),
        *[
            (text, None)
            for text in (
                "01-02-2000",
                "01-02-20",
                "2000-02-01 0600",
                "2000-02-01 06:00 EST",
                "2000",
            )
        ],
    ],
)
def test_a_reference_date_is_read_whole_or_refused(make, since, epoch):
    if epoch:
        assert make(csv(tracks()), time_units=f"hours since {since}")[0].description.epoch == epoch
    else:
        with pytest.raises(so.InputError, match=r"not understood.*--time-units"):
            make(csv(tracks()), time_units=f"hours since {since}")


@pytest.mark.parametrize("pattern", [None, "%Y-%m-%d %H:%M %p"])
def test_afternoons_are_not_mornings(make, pattern):
    text = csv(dated(tracks()), date_format="%Y-%m-%d %I:%M %p")
    np.testing.assert_array_equal(make(text, date_format=pattern)[1], [SHIFT] * 3)


def test_the_summary_says_what_was_taken_for_what(tmp_path, command):
    (folder := tmp_path / "tracks").mkdir()
    (folder / "README").write_text("Drifters of 2020")
    table = dated(tracks()).assign(T=20.5)
    (folder / "a.csv").write_text("Drifters\n" + csv(table) + "100,2020-01-02,,,20\n")
    options = ["--boxes", "4x2", "--dt", "1d", "--region", "0,4,0,2"]
    assert command("ulam", folder, "-o", tmp_path / "c.zarr", *options).stdout.splitlines()[5:] == [
        "Read a.csv: trajectories with x = 'lon', y = 'lat', time = 'time', track = 'id'",
        "Skipped in a.csv: line 1 (title), line 2 (header)",
        f"Fixes: {len(table)}, with dates in the proleptic_gregorian calendar and positions in "
        "degrees; 1 more lack a position or a time",
        "Files left out: README",
    ]


def test_a_killed_build_leaves_no_scratch_files(tmp_path):
    padded(tracks()).to_netcdf(tmp_path / "in.nc")
    (scratch := tmp_path / "scratch").mkdir()
    program = (
        "import os, streamosel as so; from streamosel._ulam.trajectories import recipe\n"
        "recipe._judge_sampling = lambda *_: os.kill(os.getpid(), 9)\n"
        "so.ulam('in.nc', 'c.zarr', boxes='4x2', dt='1d')"
    )
    environment = {**os.environ, "TMPDIR": str(scratch)}
    killed = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=environment)
    assert killed.returncode == -9
    assert not list(scratch.iterdir())


def test_a_finished_store_is_returned_without_reading(tmp_path, monkeypatch):
    padded(tracks()).to_netcdf(tmp_path / "in.nc")
    arguments, options = (
        (tmp_path / "in.nc", tmp_path / "c.zarr"),
        {"boxes": "4x2", "region": "0,4,0,2"},
    )
    so.ulam(*arguments, dt="1d", **options)
    with pytest.raises(so.InputError, match="other input or options"):
        so.ulam(*arguments, dt="36h", **options)
    monkeypatch.setattr(trajectories, "READERS", {})
    np.testing.assert_array_equal(so.ulam(*arguments, dt="1d", **options)[2].toarray(), SHIFT)


def test_sea_ice_drifters_are_too_few(shared_data, tmp_path):
    with pytest.warns(so.StreamoselWarning) as caught:
        c = so.ulam(
            shared_data / "sea-ice-drifters/*.nc", tmp_path / "c.zarr", boxes="10x10", dt="1d"
        )
    assert any("Too few samples" in str(warning.message) for warning in caught)
    assert so.info(tmp_path / "c.zarr")["epoch"].startswith("2017-04")
    assert c.grid.spherical


@pytest.mark.parametrize("save", [csv, pd.DataFrame], ids=["csv", "parquet"])
def test_packed_dates_are_not_counted_as_numbers(make, save):
    start = tracks().query("time == 0")
    days = enumerate([20200130, 20200131, 20200201])
    table = pd.concat(start.assign(time=day, lon=start.lon + n) for n, day in days)
    with pytest.raises(so.InputError, match="could be a date or a number"):
        make(save(table), dt=1)
    np.testing.assert_allclose(make(save(table), date_format="%Y%m%d")[1], [SHIFT] * 2)


def test_a_fix_at_zero_far_from_the_rest_is_refused(make):
    table = dated(tracks())
    table["lat"] += 40
    table.loc[3, ["lon", "lat"]] = 0
    with pytest.raises(so.InputError, match="line 5: lon reaches 0, as does lat"):
        make(csv(table), region=None)


def test_times_may_be_pandas_durations(make):
    table = tracks().assign(time=lambda t: pd.to_timedelta(t.time - 24, "h"))
    recipe, matrices = make(csv(table))
    assert (recipe.description.t0, recipe.description.dt) == (-1, 1)
    np.testing.assert_allclose(matrices, [SHIFT] * 3)


def test_fixes_by_time_need_their_counts_and_names(make):
    data = by_time(tracks())
    with pytest.raises(so.InputError, match="counts in particle_count add up"):
        make(data.isel(data=slice(1, None)))
    with pytest.raises(so.InputError, match="--id NAME"):
        make(data.drop_vars("id"), data.drop_vars("id"))


def test_a_temperature_called_t_makes_no_tracks(tmp_path):
    ones = ("j", "i"), np.ones((3, 3))
    xr.Dataset({"lon": ones, "lat": ones, "t": (*ones, {"units": "degC"})}).to_netcdf(
        tmp_path / "a"
    )
    with pytest.raises(so.InputError, match="velocit"):
        so.ulam(tmp_path / "a", tmp_path / "c.zarr", boxes="2x2", dt=1)
