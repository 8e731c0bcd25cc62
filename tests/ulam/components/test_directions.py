"""What files declare of their components' directions, their land and their layers."""

import warnings

import numpy as np
import pytest
import xarray as xr
from model_grids import DEGREE_A_DAY, INNER, arctic, make, summary
from ocean_models import EAST, NORTH, SPEED, fan, mesh_mask, mitgcm, nemo, pop, roms
from turned_grid import EASTWARD, TURN, turned, velocity

import streamosel as so
from streamosel._ulam.builder.flow import flow_of
from streamosel._ulam.components import variables as components
from streamosel._ulam.grids import grid_metadata

pytestmark = pytest.mark.filterwarnings("error::streamosel.StreamoselWarning")

INDEX = np.arange(12)
ALONG = [{"standard_name": f"sea_water_{axis}_velocity"} for axis in "xy"]


def tile(heading, dims=("j", "i"), labels=({}, {})):
    """A grid whose lines are meridians and parallels, and whose rows point along `heading`."""
    z = 0.25 * heading * (INDEX - 5.5 + 1j * (INDEX[:, None] - 5.5))
    w = EASTWARD / heading
    fields = {
        name: (dims, np.full(z.shape, part), SPEED | label)
        for name, part, label in zip("uv", (w.real, w.imag), labels, strict=True)
    }
    return xr.Dataset(fields, {"XC": (dims, z.real, EAST), "YC": (dims, z.imag, NORTH)})


def with_faces(heading):
    data, before = tile(heading, ("a", "b")), {"c_grid_axis_shift": -0.5}
    data = data.assign_coords(a=INDEX, b=INDEX)
    u, v = data.u.variable, data.v.variable
    faces = {"u": (("a", "b_g"), u.values, SPEED), "v": (("a_g", "b"), v.values, SPEED)}
    return data.assign(faces).assign_coords({dim: (dim, INDEX, before) for dim in ("a_g", "b_g")})


def with_angle(heading, **variables):
    data = tile(heading, ("a", "b"))
    return data.assign(
        {name: (data.XC.dims, np.full((12, 12), value)) for name, value in variables.items()}
    )


DECLARED = {
    "staggering": with_faces,
    "axis attributes": lambda h: tile(h, ("a", "b")).assign_coords(b=("b", INDEX, {"axis": "X"})),
    "an angle": lambda h: with_angle(h, angle=np.angle(h)),
    "cosine and sine": lambda h: with_angle(h, CS=h.real, SN=h.imag),
    "standard names": lambda h: tile(h, labels=ALONG),
    "long names": lambda h: tile(h, ("y", "x"), [{"long_name": "current along the axis"}] * 2),
}


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("heading", [1 + 0j, 1j, -1j])
@pytest.mark.parametrize("write", DECLARED.values(), ids=DECLARED)
def test_a_tile_that_is_turned_by_a_right_angle(write, heading, transposed):
    data = write(heading)
    assert velocity(data.transpose() if transposed else data) == EASTWARD


def test_half_a_turn():
    assert velocity(with_angle(-1 + 0j, CS=-1, SN=0)) == EASTWARD
    with pytest.warns(so.StreamoselWarning, match="180 degrees.*--directions grid"):
        assert velocity(tile(-1, labels=ALONG)) == EASTWARD
    assert velocity(tile(-1), directions="grid") == EASTWARD
    reversed_arrays = tile(1, labels=ALONG).isel(i=np.s_[::-1], j=np.s_[::-1])
    assert velocity(reversed_arrays, directions="earth") == EASTWARD
    assert velocity(tile(1, labels=ALONG).isel(i=np.s_[::-1])) == EASTWARD


def test_the_angle_tells_which_dimension_was_reversed():
    data = turned().assign(angle=lambda d: (d.lon.dims, np.full(d.lon.shape, np.angle(TURN))))
    assert velocity(data.isel(x=np.s_[::-1])) == EASTWARD
    assert velocity(data.isel(y=np.s_[::-1])) == EASTWARD


def test_a_tile_that_declares_nothing_is_doubted_and_both_remedies_work():
    with pytest.warns(so.StreamoselWarning, match="--directions earth.*--u-along i"):
        assert velocity(tile(-1j)) == EASTWARD / -1j
    assert velocity(tile(-1j), directions="earth") == EASTWARD / -1j
    assert velocity(tile(-1j), u_along="i") == EASTWARD
    assert velocity(tile(1, ("a", "b")).transpose()) == EASTWARD


def test_a_turned_tile_with_one_dimensional_positions():
    data = tile(-1j, labels=ALONG)
    data = data.assign_coords(XC=data.XC[:, 0].variable, YC=data.YC[0].variable)
    data = data.rename(XC="lon", YC="lat")
    assert velocity(data) == EASTWARD
    assert velocity(data.rename(i="b", j="a"), u_along="b") == EASTWARD


@pytest.mark.parametrize("name", ["b", "b_g"])
def test_u_along_names_either_dimension_of_a_c_grid(name):
    data = mitgcm(world := fan()).rename(i="b", i_g="b_g", j="a", j_g="a_g").transpose()
    data["a"].attrs["axis"] = data["a_g"].attrs["axis"] = "X"  # wrongly
    assert world.error(flow_of(make(data, u_along=name)), *INNER) < 0.001


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"u_along": "z"}, "not a horizontal dimension of u. Choose y or x"),
        ({"u_along": 1}, "name of a dimension"),
        ({"directions": "east"}, "grid or earth"),
        ({"directions": "earth", "u_along": "x"}, "--u-along does not apply"),
    ],
)
def test_bad_directions_are_refused(options, message):
    with pytest.raises(so.InputError, match=message):
        make(turned(), **options)


@pytest.mark.parametrize("key", ["description", "long_name"])
@pytest.mark.parametrize(
    ("words", "w"),
    [
        ("earth rotated u,v", EASTWARD),
        ("wind in earth coordinates", EASTWARD),
        ("Wind rotated to Earth", EASTWARD),
        ("x-wind component", EASTWARD / TURN),
        ("grid-relative wind, not earth-relative", EASTWARD / TURN),
    ],
)
def test_descriptions_are_read(key, words, w):
    assert velocity(turned(w, labels=[{key: words}] * 2)) == EASTWARD


def test_an_unclear_description_is_doubted():
    with pytest.warns(so.StreamoselWarning, match="compass or the grid"):
        velocity(turned(labels=[{"description": "rotated wind"}] * 2))


def test_directions_override_the_labels():
    assert velocity(turned(EASTWARD, labels=ALONG), directions="earth") == EASTWARD
    labels = [{"long_name": "eastward"}, {"long_name": "zonal"}]
    assert velocity(turned(labels=labels), directions="grid") == EASTWARD


def test_a_part_of_the_current_is_passed_over():
    bolus = [{"standard_name": f"bolus_sea_water_{axis}_velocity"} for axis in "xy"]
    part = turned(0.01j, ("uoce_eiv", "voce_eiv"), bolus)
    for names in (("uos", "vos"), ("uo", "vo")):
        assert velocity(turned(names=names).merge(part, compat="equals")) == EASTWARD
    assert velocity(part) == 0.01j * TURN


@pytest.mark.parametrize("blank", [np.nan, 0, 1e37, -999])
def test_a_roms_cut_out_with_blank_positions_for_its_faces(blank):
    data = roms(world := fan())
    data = data.isel({d: slice(58 if d[0] == "x" else 38) for d in data.dims if d != "s_rho"})
    for name in ("lon_u", "lat_u", "lon_v", "lat_v"):
        data[name].values[:] = blank
    assert data.u.shape[1:] == data.lon_rho.shape
    assert world.error(flow_of(make(data)), *INNER) < 0.001


def nemo_masks(world):
    sea = np.ones(world.shape, "i1")
    unique = sea.copy()
    unique[-1, world.shape[1] // 2 :] = 0
    return mesh_mask(world).assign(tmask=(("y", "x"), sea), tmaskutil=(("y", "x"), unique))


def test_nemos_mask_of_unique_points_is_no_wall():
    flow = flow_of(make(nemo(world := arctic(0)), nemo_masks(world)))
    assert world.error(flow, *np.meshgrid(np.r_[15:47, 75:107], [26, 28.3, 29])) < 0.005


def channel(kind=float):
    """An eastward current on MITgcm's grid, with open boundaries and one cell of land."""
    sea, x = np.ones((12, 12)), INDEX + 0.5
    sea[0, 0] = 0
    fields = {"U": (("YC", "XG"), DEGREE_A_DAY + 0 * sea), "V": (("YG", "XC"), 0 * sea)}
    masks = {"maskC": sea, "maskInC": np.pad(sea[1:-1, 1:-1], 1)}
    axes = {"XC": (x, EAST), "XG": (x - 0.5, EAST), "YC": (x, NORTH), "YG": (x - 0.5, NORTH)}
    return xr.Dataset(
        {name: (*field, SPEED) for name, field in fields.items()}
        | {name: (("YC", "XC"), mask.astype(kind)) for name, mask in masks.items()},
        {name: (name, *axis) for name, axis in axes.items()},
    )


@pytest.mark.parametrize("kind", [float, bool])
def test_mitgcms_open_boundaries_are_water(kind):
    recipe = make(channel(kind), boxes="12x12")
    assert np.flatnonzero(~recipe.description.grid.mask).tolist() == [0]
    (A,) = recipe.matrices(0, 1)
    assert A.masses["edge"] == pytest.approx(12, rel=0.01)


def test_the_surface_of_layers_that_outcrop():
    density = xr.DataArray([1036.0, 1033, 1030], dims="rho2_l", attrs={"units": "kg m-3"})
    data = tile(1).assign_coords(rho2_l=density)
    lightest = xr.where(data.YC < -1, 1030, 1033)
    for name in "uv":
        layered = data[name] * xr.where(data.rho2_l == lightest, 1, -1)
        data[name] = layered.where(data.rho2_l >= lightest).assign_attrs(SPEED)
    data["rho2_l"].attrs = density.attrs
    assert velocity(data, depth="surface") == EASTWARD
    assert make(data).description.grid.mask.all()
    assert "lightest layer" in summary(make(data))
    assert velocity(data, depth=1036) == -EASTWARD


@pytest.mark.parametrize("fault", ["open boundaries", "eastward and northward"])
def test_a_store_that_was_misread_is_not_reused_silently(tmp_path, monkeypatch, fault):
    labels = [{"description": "earth rotated"}] * 2
    data = channel() if fault == "open boundaries" else turned(3 * EASTWARD, labels=labels)
    data.to_netcdf(tmp_path / "in.nc")

    def build(**more):
        return so.ulam(tmp_path / "in.nc", tmp_path / "c.zarr", boxes="11x11", dt="1d", **more)

    with monkeypatch.context() as earlier, warnings.catch_warnings(action="ignore"):
        earlier.setattr(grid_metadata, "_CELL_MASKS", ("maskInC",))
        earlier.setattr(components, "_words", lambda field: "")
        build()
    with pytest.warns(so.StreamoselWarning, match=f"{fault}.*--overwrite"):
        build()
    assert build(overwrite=True).provenance == build().provenance


def test_the_directions_are_in_a_stores_identity_only_if_given():
    assert not {"directions", "u_along"} & set(make(pop(fan())).identity)
    assert make(pop(fan()), directions="grid").identity["directions"] == "grid"


def test_the_flags_and_the_pipeline_keys(tmp_path, command):
    tile(-1j).to_netcdf(tmp_path / "in.nc")
    given = "--boxes", "8x8", "--dt", "1d", "--u-along", "i", "--directions", "grid"
    assert command("ulam", tmp_path / "in.nc", "-o", tmp_path / "a.zarr", *given).exit_code == 0
    keys = ['ulam = "in.nc"', 'boxes = "8x8"', 'dt = "1d"', 'u_along = "i"', 'directions = "grid"']
    (tmp_path / "p.toml").write_text("\n".join(["[source]", *keys]))
    so.run_pipeline(tmp_path / "p.toml")
    for store in (tmp_path / "a.zarr", *tmp_path.rglob("cocycle.zarr")):
        c = so.open_cocycle(store)
        x, y = (c[0].T @ c.grid.centres - c.grid.centres)[27] * DEGREE_A_DAY
        assert x + 1j * y == pytest.approx(EASTWARD, rel=0.02)
    (tmp_path / "p.toml").write_text("\n".join(["[source]", *keys, 'preview = "a.png"']))
    with pytest.raises(so.InputError, match="preview builds nothing"):
        so.run_pipeline(tmp_path / "p.toml")
