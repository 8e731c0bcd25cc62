"""Input whose labels, levels, times or grid file could be taken for something else."""

import gzip
import warnings

import numpy as np
import pytest
import xarray as xr
from turned_grid import EASTWARD, TURN, recipe, turned, velocity

import streamosel as so
from streamosel._ulam.files import find_grid

pytestmark = pytest.mark.filterwarnings("error::streamosel.StreamoselWarning")
SINCE_2020 = {"units": "days since 2020-01-01"}


def warned(pattern):
    return pytest.warns(so.StreamoselWarning, match=pattern)


def stacked(dim, factors, data=None):
    """The flow, multiplied by each factor in turn along a new dimension."""
    data = turned() if data is None else data
    factors = xr.DataArray(np.array(factors, float), dims=dim)
    return data.assign({n: (factors * data[n]).assign_attrs(data[n].attrs) for n in "uv"})


def series(times, attrs=SINCE_2020, factors=None, **labels):
    data = stacked("time", factors or [1] * len(times), turned(labels=[labels] * 2))
    return data.assign_coords(time=("time", np.array(times, float), attrs))


@pytest.mark.parametrize(
    ("coordinate", "depth"), [({}, 0), ({"s_rho": [1, 2]}, 1), ({"s_rho": [-0.75, -0.25]}, -1)]
)
def test_a_depth_that_is_only_a_level_is_doubted(coordinate, depth):
    data = stacked("s_rho", [-1, 1]).assign_coords(coordinate)
    seabed = float(data.s_rho[0])
    with warned(f"no depths for s_rho.*--depth surface.*--select s_rho={seabed:g}"):
        assert velocity(data, depth=depth) == -EASTWARD
    assert velocity(data, depth="surface") == EASTWARD
    assert velocity(data, depth=float(data.s_rho[1])) == EASTWARD
    assert velocity(data, select={"s_rho": seabed}) == -EASTWARD


def test_levels_are_listed_with_their_unit():
    data = stacked("z_t", [1, 1]).assign_coords(z_t=("z_t", [500, 1500], {"units": "cm"}))
    with pytest.raises(so.InputError, match=r"500, 1500 \(in cm\)"):
        recipe(data, depth=15)


@pytest.mark.parametrize(
    ("label", "w"),
    [
        ({"long_name": "grid-relative eastward velocity"}, EASTWARD / TURN),
        ({"long_name": "Eastward velocity in grid coordinates"}, EASTWARD / TURN),
        ({"long_name": "grid eastward velocity"}, EASTWARD / TURN),
        ({"long_name": "model-relative eastward current"}, EASTWARD / TURN),
        ({"long_name": "Eastward velocity at the cell face"}, EASTWARD),
        ({"comment": "rotated to true east"}, EASTWARD),
        ({"long_name": "eastward", "comment": "Do not use it for eastward transport"}, EASTWARD),
    ],
)
def test_the_frame_that_a_label_names_is_taken(label, w):
    assert velocity(turned(w, labels=[label] * 2)) == EASTWARD


@pytest.mark.parametrize(
    ("names", "label", "taken"),
    [
        (("uE", "vN"), {}, "grid"),
        ("uv", {"comment": "can be rotated to true east with the angle"}, "grid"),
        ("uv", {"long_name": "eastward velocity, not rotated"}, "grid"),
        ("uv", {"long_name": "eastward velocity, from grid-relative"}, "earth"),
        ("uv", {"long_name": "eastward velocity", "comment": "grid-relative"}, "earth"),
    ],
)
def test_unclear_or_conflicting_labels_are_doubted(names, label, taken):
    data = turned(EASTWARD if taken == "earth" else EASTWARD / TURN, names, [label] * 2)
    with warned(f"--directions {taken} confirms"):
        assert velocity(data, u=names[0], v=names[1]) == EASTWARD
    assert velocity(data, u=names[0], v=names[1], directions=taken) == EASTWARD


@pytest.mark.parametrize("key", ["standard_name", "long_name"])
def test_westward_and_southward_are_negated(key):
    def labelled(w, *ways):
        return turned(w, "ab", [{key: f"{way}ward_sea_water_velocity"} for way in ways])

    assert velocity(labelled(-EASTWARD, "west", "south")) == EASTWARD
    assert velocity(data := labelled(EASTWARD.conjugate(), "east", "south")) == EASTWARD
    assert recipe(data).identity["negated"] == ["b"]
    assert "negated" not in recipe(labelled(EASTWARD, "east", "north")).identity


def test_a_grid_file_is_compared_with_the_data():
    whole = turned().assign_coords(y=range(18))
    grid, data = whole.drop_vars(["u", "v"]), whole.drop_vars(["lon", "lat"])
    backwards, cut = data.isel(y=np.s_[::-1]), data.isel(y=np.s_[2:16])
    with pytest.raises(so.InputError, match=r"from 17 to 0.*grid.sel\(y=data.y\)"):
        recipe(backwards, grid=find_grid(grid))
    with warned("from 2 to 15, but from 4 to 17"):
        recipe(cut, grid=find_grid(grid.isel(y=np.s_[4:])))
    for part in (backwards, cut):
        assert velocity(part, grid=find_grid(grid.sel(y=part.y))) == EASTWARD


@pytest.mark.parametrize("grid_file", [False, True])
def test_select_chooses_a_tile_with_its_positions(grid_file):
    tiles = [turned(-EASTWARD).assign_coords(lon=turned().lon + 50), turned()]
    data = xr.concat(tiles, "tile", coords="all").assign_coords(tile=[10, 11])
    data["angle"] = 0 * data.lon + xr.DataArray([0, np.angle(TURN)], dims="tile")
    given = {"grid": find_grid(data.drop_vars(["u", "v"]))} if grid_file else {}
    data = data.drop_vars(["lon", "lat", "angle"]) if grid_file else data
    with pytest.raises(so.InputError, match="--select tile=10"):
        recipe(data, **given)
    assert velocity(data, select={"tile": 11}, **given) == EASTWARD
    read = recipe(data, select={"tile": 11}, **given).description.provenance["read"]
    assert "the file's 'angle'" in " ".join(read)


@pytest.mark.parametrize(
    ("times", "labels", "middles"),
    [
        ([31, 60, 91], {}, [15.5, 45.5, 75.5]),
        ([30, 59, 90], {}, [15, 45, 75]),
        ([5, 10, 15], {}, [2.5, 7.5, 12.5]),
        ([1, 2, 3], {"time_avg_info": "average_T1,average_T2,average_DT"}, [0.5, 1.5, 2.5]),
    ],
)
def test_means_that_are_not_stamped_in_the_middle(times, labels, middles):
    means = series(times, cell_methods="time: mean", **labels)
    for files in (means, [means.isel(time=[n]) for n in range(3)]):
        with warned("no bounds.*early or late"):
            recipe(files)
    recipe(series(middles, cell_methods="time: mean", **labels))
    recipe(series(times, **labels))


def test_daily_means_at_midnight_are_ordinary():
    assert recipe(series([0, 1, 2], cell_methods="time: mean")).length == 2


@pytest.mark.parametrize("checked_values", [0, 10**6])
def test_a_slice_of_zeros(checked_values, monkeypatch):
    monkeypatch.setattr("streamosel._ulam.velocities.recipe.CHECKED_VALUES", checked_values)
    data = series(range(4), factors=[1, 0, 1, 1])
    with warned("zero everywhere at time 2020-01-02"):
        velocity(data)
    with warned("Bridged"):
        assert velocity(data.drop_isel(time=1), bridge=True) == EASTWARD
    assert velocity(series(range(3), factors=[0, 1, 1])) == EASTWARD / 2  # a start from rest


def test_dates_beside_an_index_are_offered():
    data = series(range(3), {}).assign_coords(time_centered=("time", [2.5, 7.5, 12.5], SINCE_2020))
    with pytest.raises(so.InputError, match=r"add --time time_centered$"):
        recipe(data)
    with warned("--time time_centered in place of --time-units"):
        recipe(data, time_units="days")
    assert recipe(data, time="time_centered").length == 10
    assert recipe(data, time="time", time_units="days").length == 2


def test_dates_that_are_packed_into_digits():
    data = series([20200130.5, 20200131.5, 20200201.5], {"units": "day as %Y%m%d.%f"})
    made = recipe(data)
    assert (made.length, made.description.epoch) == (2, "2020-01-30 12:00:00")
    with pytest.raises(so.InputError, match=r"--time-units .* Leave it out"):
        recipe(data, time_units="days", bridge=True)
    with pytest.raises(so.InputError, match="impossible"):
        recipe(series([20200131, 20200132], data.time.attrs))


def test_longitudes_that_count_westwards(tmp_path):
    warnings.filterwarnings("ignore", ".*stays in its box")

    def western_edge(sign, **options):
        rows = [
            f"{n},2020-01-0{day},{sign * (40 + n % 20 / 10)},{30 + n // 20 / 10 + day}"
            for n in range(400)
            for day in (1, 2)
        ]
        path = tmp_path / "tracks.csv"
        path.write_text("\n".join(["id,time,Longitude (W),Latitude (N)", *rows]))
        c = so.ulam(path, tmp_path / "c.zarr", boxes="2x2", dt="1d", overwrite=True, **options)
        return c.grid.axes[0].lower

    assert western_edge(1) == pytest.approx(-42, abs=0.2)
    assert western_edge(-1, position_units="degrees") == pytest.approx(-42, abs=0.2)
    with warned("opposite hemisphere.*leave it out"):
        western_edge(1, position_units="degrees")
    with warned("opposite hemisphere.*add --position-units degrees"):
        western_edge(-1)


def test_an_append_must_follow_the_same_flow(tmp_path):
    def build(name, times, **options):
        data = stacked("depth", [1, 1], series(times)).assign_coords(depth=[0.0, 1000.0])
        return so.ulam(data, tmp_path / name, boxes="6x6", dt="1d", **options)

    build(store := tmp_path / "a.zarr", [0, 1], depth="surface")
    deep = build("deep.zarr", [0, 1, 2], depth=1000)[1:]
    with pytest.raises(so.InputError, match=r"depth = 0.0, .* depth = 1000"):
        so.append_cocycle(store, deep)
    with pytest.raises(so.InputError, match=r"coast = lose, .* coast = wall"):
        so.append_cocycle(store, build("wall.zarr", [1, 2], depth=0, coast="wall"))
    assert len(so.append_cocycle(store, build("b.zarr", [1, 2], depth=0))) == 2
    with warned("no sampling error"):
        assert len(so.append_cocycle(store, iter(deep))) == 3


def test_compressed_netcdf_4_is_named(tmp_path):
    turned().to_netcdf(plain := tmp_path / "in.nc", engine="netcdf4")
    (packed := tmp_path / "in.nc.gz").write_bytes(gzip.compress(plain.read_bytes()))
    with pytest.raises(so.InputError, match=r"NetCDF-4.*Decompress"):
        so.ulam(packed, tmp_path / "c.zarr", boxes="4x4", dt="1d")
