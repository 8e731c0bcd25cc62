"""Curvilinear and staggered grids, on flows that are known exactly."""

import pickle
import warnings

import numpy as np
import pytest
import xarray as xr
from model_grids import DEGREE_A_DAY, INNER, arctic, basin, make, summary
from ocean_models import (
    DAY,
    EAST,
    NORTH,
    SPEED,
    World,
    angles,
    fan,
    mesh_mask,
    mitgcm,
    mom5,
    mom6,
    nemo,
    pop,
    roms,
)

import streamosel as so
from streamosel._ulam.builder.flow import flow_of

pytestmark = pytest.mark.filterwarnings("error::streamosel.StreamoselWarning")


def only_centres(data):
    return data.drop_vars(["lon_u", "lat_u", "lon_v", "lat_v", "angle"])


def with_holes(files, fill):
    """As where no processor ran, over a corner of land."""
    for data in files:
        for name, variable in data.variables.items():
            if variable.ndim > 1:
                variable[..., :3, :20] = fill if name.startswith("nav") else 0
    return files


MODELS = {
    "NEMO": lambda w: (nemo(w), None),
    "NEMO and mesh_mask": lambda w: (nemo(w, False), mesh_mask(w)),
    "NEMO and its corners": lambda w: (nemo(w, False), mesh_mask(w, "f")),
    "NEMO with holes of 0": lambda w: (with_holes(nemo(w), 0), None),
    "NEMO with holes of -1": lambda w: (with_holes(nemo(w), -1), mesh_mask(w)),
    "NEMO, transposed": lambda w: ([d.transpose(..., "x", "y") for d in nemo(w)], None),
    "NEMO, rows reversed": lambda w: ([d.isel(y=slice(None, None, -1)) for d in nemo(w)], None),
    "ROMS": lambda w: (roms(w), None),
    "ROMS and its grid file": lambda w: (roms(w)[["u", "v"]], roms(w).drop_vars(["u", "v"])),
    "ROMS, only centres": lambda w: (only_centres(roms(w)), None),
    "ROMS, eastward": lambda w: (roms(w).drop_vars(["u", "v"]), None),
    "ROMS, cut": lambda w: (roms(w).isel(xi_rho=slice(1, None), xi_v=slice(1, None)), None),
    "MOM5": lambda w: (mom5(w), None),
    "MOM6": lambda w: mom6(w, False),
    "MOM6, symmetric": lambda w: mom6(w, True),
    "MOM6, only centres": lambda w: (mom6(w, False)[0], mom6(w, False)[1][["geolon", "geolat"]]),
    "POP": lambda w: (pop(w), None),
    "MITgcm": lambda w: (mitgcm(w), None),
}


@pytest.mark.parametrize("write", MODELS.values(), ids=MODELS)
def test_solid_body_rotation_on_a_strongly_bent_grid(write):
    world = fan()
    assert world.error(flow_of(make(*write(world))), *INNER) < 0.001


@pytest.mark.parametrize("centre", [(180, -40), (0, 0), (70, 88)])
def test_the_dateline_the_origin_and_a_pole_are_like_other_places(centre):
    world = fan(centre)
    flow = flow_of(pickle.loads(pickle.dumps(make(nemo(world)))))
    assert world.error(flow, *INNER) < 0.001
    lon, lat = flow.grid.axes
    assert (lon.periodic, lat.upper == 90) == (centre[1] == 88,) * 2
    assert lon.periodic or lon.upper - lon.lower < 40


def test_the_matrix_of_files_moves_mass_as_the_rotation_does(tmp_path):
    world = fan()
    for name, data in zip("uvg", [*nemo(world, False), mesh_mask(world)], strict=True):
        data.to_netcdf(tmp_path / f"{name}.nc")
    given = {
        "boxes": "60x60",
        "dt": "1d",
        "depth": "surface",
        "grid": tmp_path / "g.nc",
    }
    c = so.ulam(tmp_path / "*.nc", tmp_path / "c.zarr", **given)
    A, centres = c[0].toarray(), c.grid.centres
    flow = flow_of(make(nemo(world), boxes="60x60"))
    size = np.array([(a.upper - a.lower) / a.count for a in c.grid.axes])
    corners = [
        flow.afloat((centres + 2 * size * s).T) for s in ([1, 1], [1, -1], [-1, 1], [-1, -1])
    ]
    whole = (A.sum(axis=0) > 0.9999) & np.all(corners, axis=0)
    exact = world.moved(centres[whole].T).T - centres[whole]
    found = (A.T @ centres - centres)[whole]
    assert whole.sum() > 500
    assert np.linalg.norm(found - exact) < 0.01 * np.linalg.norm(exact)
    mesh_mask(world, "uv").to_netcdf(tmp_path / "g.nc")
    with pytest.raises(so.InputError, match="overwrite"):
        so.ulam(tmp_path / "[uv].nc", tmp_path / "c.zarr", **given)


def test_a_pipeline_finds_its_grid_beside_itself(tmp_path):
    for name, data in zip(("output", "static"), mom6(fan(), True), strict=True):
        data.to_netcdf(tmp_path / f"{name}.nc")
    keys = 'ulam = "output.nc"', 'grid = "static.nc"', 'depth = "surface"', 'boxes = "8x8"'
    (tmp_path / "p.toml").write_text("\n".join(["[source]", *keys, 'dt = "8d"']))
    so.run_pipeline(tmp_path / "p.toml")
    (store,) = tmp_path.rglob("cocycle.zarr")
    assert "geolon_u" in so.open_cocycle(store).provenance["read"][0]


def test_the_summary_says_where_the_angle_came_from():
    world = fan()
    assert "a C grid" in (text := summary(make(roms(world))))
    assert "angle from the file's 'angle'" in text
    assert "not used: u_eastward, Uwind" in text or "not used: Uwind, u_eastward" in text
    assert "angle from its geometry" in summary(make(nemo(world)))
    assert "eastward and northward" in summary(make(roms(world), u="u_eastward", v="v_northward"))
    with pytest.warns(so.StreamoselWarning, match="angle is up to .* not used"):
        flow = flow_of(make(roms(world).assign(angle=lambda d: -d.angle)))
    assert world.error(flow, *INNER) < 0.001


def ring(halo):
    """A band round the globe, about a displaced pole."""

    def plane(i, j):
        return 1.2 * np.exp(2 * np.pi / 90 * (1j * (i - halo // 2) - j))

    return World(plane, (20, 90 + halo), (-40, 75), (-30, 70), 0.3)


@pytest.mark.parametrize("halo", [0, 1, 2, 3])
@pytest.mark.parametrize("write", [nemo, pop])
def test_a_global_grid_wraps_with_or_without_a_halo(write, halo):
    world = ring(halo)
    flow = flow_of(make(write(world)))
    assert world.error(flow, *np.meshgrid(np.arange(0, 90, 0.7), [4, 9.3, 15])) < 0.005
    assert flow.grid.axes[0].periodic


@pytest.mark.parametrize("write", [nemo, pop])
def test_a_region_across_the_seam_reads_only_its_part(write):
    world = ring(2)
    lon, lat = angles(world.at(0.0, 10.0))
    flow = flow_of(make(write(world), region=(lon - 40, lon + 40, lat - 15, lat + 15)))
    assert world.error(flow, *np.meshgrid(np.linspace(-6, 2, 9), [9, 10.5])) < 0.005
    assert flow.chart.nodes.shape[1] < 45
    assert np.isnan(flow.advect([[lon + 39], [lat]], 0)).all()


@pytest.mark.parametrize("last", [0.5, 0, -0.5, -1])
@pytest.mark.parametrize("write", [nemo, pop])
def test_a_tripolar_fold_is_crossed(write, last):
    world = arctic(last)
    flow = flow_of(make(write(world)))
    columns = np.r_[15:47, 75:107]  # clear of the two poles of the grid, which models put on land
    assert world.error(flow, *np.meshgrid(columns, [12, 26, 28.3, 29 + last])) < 0.005
    assert flow.grid.axes[1].upper == 90


def test_a_region_round_the_pole_keeps_the_fold():
    world = arctic(0)
    flow = flow_of(make(nemo(world), region="-180,180,80,90"))
    assert world.error(flow, *np.meshgrid([30, 31, 90, 91], [28.3, 29])) < 0.005


def test_a_fold_that_cannot_be_crossed_is_reported():
    part = [data.isel(x=slice(10, 110)) for data in nemo(arctic(0))]
    with pytest.warns(so.StreamoselWarning, match="folds on itself.*lost"):
        make(part)
    make(part, region="60,120,50,60")


def test_nominal_axes_alone_are_not_believed():
    output, static = mom6(fan(), False)
    with pytest.raises(so.InputError, match=r"nominal.*--grid FILE"):
        make(output)
    with pytest.warns(so.StreamoselWarning, match="nominal"):
        make(output, region="45,80,45,60")
    with pytest.raises(so.InputError, match="cut alike"):
        make(output, static.isel(xh=slice(5), xq=slice(5)))
    with pytest.raises(so.InputError, match="--grid FILE"):
        make(nemo(fan(), False))
    with pytest.raises(so.InputError, match="own grid file"):
        make(nemo(fan()), mesh_mask(fan((30, 55))))


def test_positions_that_seem_wrong_are_doubted():
    with pytest.warns(so.StreamoselWarning, match="not where geolon_c"):
        make(mom5(fan()), x="xu_ocean", y="yu_ocean")
    u, v = nemo(fan())
    with pytest.warns(so.StreamoselWarning, match="C grid, but.*same positions"):
        make([u, v.assign_coords(nav_lon=u.nav_lon, nav_lat=u.nav_lat)])
    u.uo.attrs["long_name"], v.vo.attrs["long_name"] = "eastward", "northward"
    with (
        pytest.warns(so.StreamoselWarning, match="divergence"),
        pytest.warns(so.StreamoselWarning, match="on a C grid that is rare"),
    ):
        make([u, v])
    assert fan().error(flow_of(make([u, v], directions="grid")), *INNER) < 0.001


@pytest.mark.parametrize(("land", "masked"), [(0, False), (np.nan, False), (0.3, True)])
def test_land_is_the_models_own_and_no_water_runs_aground(land, masked):
    data, wet = basin(land)
    recipe = make(data if masked else data.drop_vars("mask_rho"), boxes="24x24")
    np.testing.assert_array_equal(recipe.description.grid.mask, wet)
    (A,) = recipe.matrices(0, 1)
    assert A.sum() / wet.sum() > 0.9999


@pytest.mark.parametrize("coast", ["lose", "wall"])
def test_a_turned_basin_keeps_its_mass(coast):
    data, _ = basin(0, turn=0.5)
    if coast == "wall":
        data["u"] = data.u.where(data.u == 0, data.u + 0.05)  # onshore
    (A,) = make(data, boxes="24x24", coast=coast).matrices(0, 1)
    assert A.sum(axis=0).mean() > 0.9999


def test_zeros_on_a_b_grid_are_land_but_a_still_point_is_not():
    data = pop(world := fan())
    for name in ("UVEL", "VVEL"):
        data[name][10:20, 10:20] = data[name][30, 30] = 0
    afloat = flow_of(make(data)).afloat(angles(world.at(*np.array([[15.5, 30.5]] * 2))))
    assert afloat.tolist() == [False, True]


@pytest.mark.parametrize("order", [1, -1])
def test_a_straight_c_grid_round_the_globe(order):
    xc, yc = np.arange(2.0, 360, 4), np.arange(-58.0, 60, 4)[::order]
    u = 20 * DEGREE_A_DAY * np.cos(np.radians(yc))[:, None] + 0 * xc
    v = DEGREE_A_DAY * np.sin(np.radians(xc)) + 0 * u
    axes = {"XC": xc, "XG": xc - 2, "YC": yc, "YG": yc - 2}
    data = xr.Dataset(
        {"U": (("YC", "XG"), u, SPEED), "V": (("YG", "XC"), v, SPEED)},
        {name: (name, line, EAST if "X" in name else NORTH) for name, line in axes.items()},
    )
    flow = flow_of(make(data))
    assert [(a.lower, a.upper) for a in flow.grid.axes] == [(0, 360), (-60, 60)]
    lon = np.arange(0.3, 360, 7)
    rise = (np.cos(np.radians(lon)) - np.cos(np.radians(lon + 20))) / np.radians(20)
    expected = [(lon + 20) % 360, 10 + rise]
    np.testing.assert_allclose(flow.advect([lon, 10 + 0 * lon], 0), expected, atol=0.03)


def test_a_periodic_channel_on_a_c_grid():
    x, y, km = np.arange(16.0), np.arange(6.0), {"units": "km"}
    data = xr.Dataset(
        {
            "U": (("Y", "Xp1"), np.full((6, 17), 4e3 / DAY), SPEED),
            "V": (("Yp1", "X"), np.zeros((7, 16)), SPEED),
        },
        {"X": ("X", x + 0.5, km), "Y": ("Y", y + 0.5, km)}
        | {"Xp1": ("Xp1", np.r_[x, 16], km), "Yp1": ("Yp1", np.r_[y, 6], km)},
    )
    (A,) = make(data, boxes="4x2", periodic="x").matrices(0, 1)
    np.testing.assert_allclose(A.toarray(), np.kron(np.eye(2), np.roll(np.eye(4), 1, 0)), atol=1e-3)


LEVELS = [
    ("depth", [30, 10, 0.5], {"positive": "down"}, 2),
    ("Z", [-5, -15, -25], {"positive": "down"}, 0),
    ("z", [-25, -15, -5], {}, 2),
    ("s_rho", [-0.9, -0.5, -0.1], {"positive": "up"}, 2),
    ("s_rho", [-0.1, -0.5, -0.9], {"positive": "up"}, 0),
    ("s_rho", [1, 2, 3], {}, 2),
    ("s_rho", None, {}, 2),
    ("k", None, {}, 0),
    ("zl", [1030, 1025, 1035], {}, 1),
    ("level", [500, 850, 1000], {"units": "hPa"}, 2),
    ("height", [100, 10, 50], {"positive": "up"}, 1),
]


@pytest.mark.parametrize(("dim", "values", "attrs", "top"), LEVELS)
def test_the_surface_of_any_vertical_coordinate(dim, values, attrs, top):
    u, dims = np.ones((3, 4, 4)) * np.arange(1, 4)[:, None, None], (dim, "y", "x")
    axes = {name: (name, np.arange(4.0) * 10, {"units": "m"}) for name in "xy"}
    data = xr.Dataset({"u": (dims, u, SPEED), "v": (dims, 0 * u, SPEED)}, axes)
    data = data.assign_coords({dim: (dim, values, attrs)}) if values else data
    assert flow_of(make(data, dt="1s")).advect([[1], [1]], 0)[0] == pytest.approx(2 + top)


@pytest.mark.parametrize(
    "files", ["nemo-north-sea/*", "model-grids/t.x1*", "model-grids/croco*", "model-grids/Arctic*"]
)
def test_real_model_output_builds_with_no_still_water(shared_data, files):
    warnings.filterwarnings("ignore", ".*s_rho = -0.92")  # CROCO's levels are all deep
    flow = flow_of(make(shared_data / files, boxes="30x30", dt="3d", samples=2))
    start = flow.seeds()[0]
    moves = np.abs(flow.advect(start, 0) - start).sum(axis=0)
    assert np.isfinite(moves).mean() > 0.9
    assert np.nanmin(moves) > 1e-5
