"""Maps put land, sets, tracks and fields where they are. Most tests read the pixels."""

import json

import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from PIL import Image

import streamosel as so
from streamosel._plots.maps.panels import LAND, PALE_BLUE
from streamosel._store.grid import Axis, Grid

DAY = np.timedelta64(1, "D")
START = np.datetime64("2002-01-01", "ns")


def sphere(west=170, east=200, south=-30, north=-10, side=0.5, mask=None):
    nx, ny = round((east - west) / side), round((north - south) / side)
    lon = Axis("lon", west, east, nx, "degrees_east", periodic=east - west == 360)
    axes = lon, Axis("lat", south, north, ny, "degrees_north")
    return Grid(axes, np.ones((ny, nx), bool) if mask is None else mask, spherical=True)


def result_of(grid, labels, **tables):
    labels = np.atleast_2d(labels).astype(np.int32)
    steps = np.arange(len(labels))
    variables = {name: (("time", "set"), np.array(rows)) for name, rows in tables.items()}
    coordinates = {"time": START + 7 * DAY * steps, "step": ("time", steps), **grid.coordinates()}
    return xr.Dataset(
        {"labels": (("time", "state"), labels), **variables},
        {**coordinates, "set": np.arange(1, max(labels.max(), 1) + 1)},
        {"kind": "sets", "grid": json.dumps(grid.record())},
    )


def empty(grid, times=1):
    return result_of(grid, np.zeros((times, grid.dim)))


def disc(grid, x, y, radius):
    across = (grid.centres[:, 0] - x + 180) % 360 - 180
    return np.hypot(across, grid.centres[:, 1] - y) < radius


def colours_at(figure, places):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1, :, :3] / 255
    columns, rows = figure.axes[0].transData.transform(places).astype(int).T
    return pixels[rows, columns]


def kinds_at(figure, places):
    known = {"land": LAND, "no data": PALE_BLUE, "sea": "white"}
    return [
        next((name for name, c in known.items() if np.allclose(to_rgb(c), seen, atol=0.01)), "set")
        for seen in colours_at(figure, places)
    ]


def drawn(figure, name, panel=0):
    return next((a for a in figure.axes[panel].get_children() if a.get_gid() == name), None)


def key_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def field_of(figure, panel=0):
    """The x, y and value of each pixel."""
    image = drawn(figure, "field", panel)
    values, (west, east, south, north) = image.get_array().filled(np.nan), image.get_extent()
    x = west + (np.arange(values.shape[1]) + 0.5) * (east - west) / values.shape[1]
    y = south + (np.arange(values.shape[0]) + 0.5) * (north - south) / values.shape[0]
    return *np.meshgrid(x, y), values


@pytest.mark.parametrize(
    ("region", "land", "water"),
    [
        # Anatolia, Crimea, Cyprus and Sicily; the Black Sea, the Caspian and the Sea of Azov.
        (
            "5,60,30,50",
            [(33, 39), (34.2, 45.2), (33, 35), (14.2, 37.5)],
            [(34, 43), (51, 42), (36.7, 46.1)],
        ),
        # Chukotka on both sides of the dateline, and St Lawrence Island.
        ("170,-160,58,72", [(179, 67.5), (180, 67.5), (181, 67.5), (189.7, 63.45)], [(180, 60)]),
        # Antarctica at its cuts, Australia, Brazil and Madagascar; the Caspian and Hudson Bay.
        (
            "-30,330,-90,90",
            [(0, -80), (180, -87), (135, -25), (310, -10), (46.5, -20)],
            [(51, 38.5), (274, 60)],
        ),
        # Manitoulin Island, and Lake Huron round it.
        ("-85,-79,43,47", [(-82.35, 45.77), (-80.5, 43.5)], [(-82.4, 44.8)]),
    ],
)
def test_land_is_where_it_is_and_unvisited_water_is_not_land(region, land, water):
    mask = np.zeros((180, 360), bool)
    visited = {"5": (18, 35), "1": (175, 59), "-": (278, 44)}[region[0]]
    mask[visited[1] + 90, visited[0]] = True
    figure = so.plot(empty(sphere(0, 360, -90, 90, 1, mask)), region=region)
    assert kinds_at(figure, land + water) == ["land"] * len(land) + ["no data"] * len(water)
    assert {"land", "no data"} <= set(key_of(figure))


def test_land_hides_neither_a_set_nor_a_wind():
    grid = sphere(10, 30, 10, 25)  # the Sahara
    sets = result_of(grid, disc(grid, 20, 17, 3))
    assert kinds_at(so.plot(sets), [(21.5, 17)]) == ["set"]
    values = np.sign(grid.centres[:, 0] - 20)[None, None]
    vectors = sets.drop_vars("labels").assign(vectors=(("time", "mode", "state"), values))
    figure = so.plot(vectors.assign_coords(mode=[1]).assign_attrs(kind="vectors"))
    west, east = colours_at(figure, [(13, 21), (27, 21)])
    assert west[2] > 2 * west[0] and east[0] > 2 * east[2]


@pytest.mark.parametrize("west", [0, -180])
@pytest.mark.parametrize(("region", "x"), [("170,-170,-30,-10", 180), ((-10, 10, -30, -10), 0)])
def test_a_region_shows_a_set_whole_across_any_seam(west, region, x):
    grid = sphere(west, west + 360, -30, -10)
    figure = so.plot(result_of(grid, disc(grid, x, -24, 3)), region=region)
    assert figure.axes[0].get_xlim() == (x - 10, x + 10)
    (path,) = drawn(figure, "sets").get_paths()
    np.testing.assert_allclose(path.get_extents().extents, [x - 3, -27, x + 3, -21], atol=0.3)
    places = [(x + dx, -25) for dx in (-5, -2, 2, 5)]
    assert kinds_at(figure, places) == ["sea", "set", "set", "sea"]
    # A staircase of boxes would be 27% longer than the circle.
    assert np.hypot(*np.diff(path.vertices, axis=0).T).sum() < 1.05 * 2 * np.pi * 3


def test_a_region_in_other_longitudes_or_beyond_the_grid():
    grid = sphere(190, 220, -50, -30)
    figure = so.plot(result_of(grid, disc(grid, 200, -40, 3)), region=(-175, -150, -45, -35))
    assert kinds_at(figure, [(-173, -40), (-167, -40), (-161, -41)]) == ["no data", "sea", "set"]


@pytest.mark.parametrize("with_sense", [False, True])
def test_touching_tracks_differ_and_each_keeps_its_colour(with_sense):
    """Random tiles of a torus, which are shuffled at each step."""
    rng, count = np.random.default_rng(1), 45
    grid = Grid(
        tuple(Axis(name, 0, 1, 36, periodic=True) for name in "xy"), np.ones((36, 36), bool)
    )
    seeds = np.array([grid.centres[rng.choice(grid.dim, count, replace=False)] for _ in range(3)])
    apart = (grid.centres[None, :, None] - seeds[:, None] + 0.5) % 1 - 0.5
    labels = np.linalg.norm(apart, axis=-1).argmin(axis=-1) + 1
    tracks = np.array([rng.permutation(count) + 1 for _ in range(3)])
    senses = {"sense": np.ones((3, count), int)} if with_sense else {}
    figure = so.plot(result_of(grid, labels, track=tracks, **senses))
    colour_of = {}
    for step in range(3):
        shapes = drawn(figure, "sets", step)
        for path, colour in zip(shapes.get_paths(), shapes.get_facecolors(), strict=True):
            for label in set(labels[step, path.contains_points(grid.centres)]):
                own = tuple(colour[:3])
                assert colour_of.setdefault(tracks[step, label - 1], own) == own
        boxes = tracks[step, labels[step] - 1].reshape(36, 36)
        for shift in [(0, 1), (1, 0), (1, 1), (1, -1)]:
            for one, other in set(zip(boxes.flat, np.roll(boxes, shift, (0, 1)).flat, strict=True)):
                assert one == other or colour_of[one] != colour_of[other]
    assert len(colour_of) == count


def drifting():
    """Track 7 crosses the dateline, and number 2 passes from track 8 to track 9."""
    grid, x = sphere(-180, 180, -50, -30), np.array([176.0, 179, -178, -175])
    labels = [disc(grid, at, -44, 2) + 2 * disc(grid, 190, -35, 2) for at in x]
    return result_of(
        grid,
        labels,
        track=[[7, 8], [7, 8], [7, 8], [7, 9]],
        sense=[[1, -1], [0, -1], [1, -1], [1, -1]],
        area=np.ones((4, 2)),
        centre_lon=np.c_[x, [-170] * 4],
        centre_lat=[[-44.0, -35]] * 4,
    )


def test_tracks_arrows_and_the_key():
    figure = so.plot(drifting(), steps=[3], region="172,196,-50,-30")
    (trail,) = drawn(figure, "trails").get_segments()
    np.testing.assert_allclose(trail, [[x, -44] for x in (176, 179, 182, 185)])
    assert sorted(text.get_text() for text in figure.axes[0].texts) == ["7", "9"]
    assert key_of(figure)[:4] == [
        "anticlockwise",
        "clockwise",
        "path of the centre",
        "track number",
    ]
    red, blue = colours_at(figure, [(185, -45.2), (190, -36.2)])
    assert red[0] > red[2] and blue[2] > blue[0]
    arrows = drawn(figure, "arrows")
    assert len(arrows.get_paths()) == 4
    for place, head in zip(arrows.get_offsets(), arrows.get_paths(), strict=True):
        centre, sense = ((185, -44), 1) if place[1] < -40 else ((190, -35), -1)
        (x, y), (dx, dy) = place - centre, head.vertices[0]
        assert np.sign(x * dy - y * dx) == sense


def test_a_track_has_one_colour_in_every_frame_of_a_movie(tmp_path):
    so.plot(drifting(), tmp_path / "m.gif", region="172,196,-50,-30")
    reds = set()
    with Image.open(tmp_path / "m.gif") as movie:
        for frame in range(4):
            movie.seek(frame)
            counted = movie.convert("RGB").getcolors()
            reds.add(max((n, c) for n, c in counted if c[0] > c[1] + 60)[1])
    assert len(reds) == 1


def height(lon, lat):
    return np.sin(np.radians(3 * lon)) + lat / 20


def sea_level(lon, lat=None, days=(0,)):
    lat = np.arange(-60, 10.0) if lat is None else lat
    values = height(lon, lat[:, None]) + np.reshape(days, (-1, 1, 1))
    coordinates = {"time": START + DAY * np.array(days), "latitude": lat, "longitude": lon}
    return xr.DataArray(values, coordinates, name="adt", attrs={"units": "m"})


def turned():
    """A grid at an angle, with some points left out as NEMO does."""
    j, i = np.mgrid[-100:100, -120:120] / 4
    lon, lat = 185 + 0.8 * i - 0.6 * j, -20 + 0.6 * i + 0.8 * j
    values = height(lon, lat)
    lon[:9, :9] = lat[:9, :9] = 0
    places = {"nav_lon": (("j", "i"), (lon + 180) % 360 - 180), "nav_lat": (("j", "i"), lat)}
    return xr.DataArray(values, places, ("j", "i"))


@pytest.mark.parametrize(
    "field",
    [
        sea_level(np.arange(0, 360.0)),
        sea_level(np.arange(-180, 181.0), np.arange(10.0, -60, -1)).T,
        sea_level(np.r_[160:180, -180:-150].astype(float)),
        sea_level(np.arange(-280, 80, 0.01), np.r_[-40, -31:-9:0.5, 0]),
        xr.concat([sea_level(np.arange(360.0)) + n for n in (9, 0)], "depth").assign_coords(
            depth=[50, 1]
        ),
        turned(),
    ],
)
def test_a_field_lies_where_its_coordinates_say(field):
    x, y, values = field_of(so.plot(empty(sphere()), field=field))
    np.testing.assert_allclose(values, height(x, y), atol=0.015)


@pytest.mark.parametrize("curved", [False, True])
def test_a_field_is_not_stretched_beyond_its_edges_or_over_its_gaps(curved):
    field = sea_level(np.r_[175:180, -180:-169].astype(float), np.arange(-25.0, -14)).isel(time=0)
    field[5, 5] = np.nan
    if curved:
        lat, lon = (c.variable for c in xr.broadcast(field.latitude, field.longitude))
        field = field.drop_vars(["latitude", "longitude"]).assign_coords(lon=lon, lat=lat)
        field = field.rename(latitude="j", longitude="i")
    x, y, values = field_of(so.plot(empty(sphere()), field=field))
    beyond = np.maximum(abs(x - 182.5) - 7.5, abs(y + 20) - 5)
    gap = np.hypot(x - 180, y + 20)
    assert np.isnan(values[(beyond > 0.9) | (gap < 0.25)]).all()
    assert np.isfinite(values[(beyond < 0.3) & (gap > 0.8)]).all()


def test_files_give_the_nearest_time_on_one_scale(tmp_path):
    packed = {"adt": {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -32768}}
    for name, days in {"b": [-1, 2], "a": [5, 8], "c": [11, 13]}.items():
        sea_level(np.arange(360.0), days=days).to_netcdf(tmp_path / f"{name}.nc", encoding=packed)
    figure = so.plot(empty(sphere(), 4), steps=[0, 1, 2], field=f"{tmp_path}/*.nc:adt")
    for panel, day in enumerate([-1, 8, 13]):
        x, y, values = field_of(figure, panel)
        np.testing.assert_allclose(values, height(x, y) + day, atol=0.01)
    assert drawn(figure, "field", 0).get_clim() == drawn(figure, "field", 2).get_clim()
    assert figure.axes[-1].get_ylabel() == "adt (m)"
    with pytest.raises(so.InputError, match="no time near 2002-01-22; the nearest is 2002-01-14"):
        so.plot(empty(sphere(), 4), field=tmp_path)
    with pytest.raises(so.InputError, match=r"no variable 'sla'.* adt"):
        so.plot(empty(sphere()), field=f"{tmp_path}/a.nc:sla")


def test_a_field_of_one_time_names_it_and_its_name_stays_text(tmp_path):
    field = sea_level(np.arange(360.0), days=[400]).rename(r"$\nonsense{$")
    figure = so.plot(empty(sphere()), tmp_path / "map.svg", field=field)
    assert figure.axes[-1].get_ylabel() == r"$\nonsense{$ (m), 2003-02-05"


def test_a_planar_field_is_converted_and_wraps():
    axes = Axis("x", 0, 10, 20, "km", periodic=True), Axis("y", 0, 5, 10, "km")
    x, y = np.arange(-5000, 5000.0, 100), np.linspace(0, 5000, 11)
    places = {"x": ("x", x, {"units": "m"}), "y": ("y", y, {"units": "m"})}
    field = xr.DataArray(np.cos(np.pi * x / 5000)[:, None] + y / 1000, places, ("x", "y"))
    result = empty(Grid(axes, np.ones((10, 20), bool)))
    figure = so.plot(result, field=field, region=(8, 4, 0, 5))
    x, y, values = field_of(figure)
    np.testing.assert_allclose(values, np.cos(np.pi * x / 5) + y, atol=0.01)
    assert figure.axes[0].get_xlim() == (8, 14) and drawn(figure, "land") is None
    with pytest.raises(so.InputError, match="no grid of x and y"):
        so.plot(result, field=sea_level(np.arange(360.0)))


def test_the_spreads_are_drawn():
    grid = sphere()
    lon, lat = grid.centres.T[:, None]
    spreads = {"forward_spread": lon - 170, "backward_spread": -lat}
    result = empty(grid).assign({name: (("time", "state"), v) for name, v in spreads.items()})
    for field in ["forward_spread", "backward_spread", "spread", result.forward_spread]:
        x, y, values = field_of(so.plot(result.sel(set=1), field=field))
        expected = {"forward_spread": x - 170, "backward_spread": -y}
        name = getattr(field, "name", field)
        np.testing.assert_allclose(values, expected.get(name, np.maximum(x - 170, -y)), atol=0.26)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"region": "1,2,3"}, "four numbers"),
        ({"region": "-30,-10,170,200"}, "order is WEST"),
        ({"region": "0,20,-30,-10"}, "none of the result's boxes, which lie in 170,200,-30,-10"),
        ({"field": "spread"}, "--method local"),
        ({"field": ""}, "one of: spread"),
        ({"field": "sprad"}, "one of: spread"),
        ({"field": "nowhere.nc:adt"}, "no such file"),
        ({"field": np.ones((3, 3))}, "not a ndarray"),
        ({"field": xr.DataArray(np.ones((3, 3)))}, "no grid of longitude and latitude"),
        ({"field": xr.DataArray(np.ones(3), dims="state")}, "states and times"),
        ({"field": sea_level(np.arange(20.0))}, "no values on this map"),
        ({"field": sea_level(np.arange(360.0)).expand_dims(member=2)}, "2 values of member"),
        ({"field": sea_level(np.arange(360.0), days=[0, 1]).assign_coords(time=[0, 1])}, "unlike"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(so.InputError, match=message):
        so.plot(empty(sphere()), **options)


def test_only_maps_take_a_region():
    with pytest.raises(so.InputError, match="are for maps"):
        so.plot(xr.Dataset(attrs={"kind": "exponents"}), region=(0, 1, 0, 1))


PIPELINE = """
[source]
generate = "double-gyre"
boxes = "16x8"
length = 2
[sets]
n = 2
method = "finite-time"
[[plots]]
of = "sets"
steps = [1]
region = [0, 1, 0, 1]
field = "height.nc:h"
"""


def test_flags_and_pipeline_keys(tmp_path, command):
    (file := tmp_path / "p.toml").write_text(PIPELINE)
    assert "no file for" in command("run", file).stderr and not (tmp_path / "p").exists()
    x, pictures = np.linspace(0, 2, 9), []
    for sign in (1, -1):
        field = xr.DataArray(sign * np.add.outer(x, x), {"y": x, "x": x}, name="h")
        field.to_netcdf(tmp_path / "height.nc")
        assert command("run", file).exit_code == 0
        pictures.append((tmp_path / "p/sets.png").read_bytes())
    flags = "--steps", "1", "--region", "0,1,0,1", "--field", tmp_path / "height.nc:h"
    command("plot", tmp_path / "p/sets.zarr", "-o", tmp_path / "same.png", *flags)
    assert pictures[0] != pictures[1] == (tmp_path / "same.png").read_bytes()
    assert "--method local" in command("run", file, "--set", "plots.1.field=spread").stderr


def test_a_crowd_gets_one_panel_and_no_numbers():
    grid = sphere(180, 240, -60, -20)
    rows, columns = np.divmod(np.arange(grid.dim), 120)
    labels = (rows // 5 * 24 + columns // 5 + 1) * (rows % 5 < 3) * (columns % 5 < 3)
    (axes,) = so.plot(result_of(grid, [labels] * 7)).axes
    assert len(drawn(axes.figure, "sets").get_paths()) == 16 * 24 and not axes.texts
