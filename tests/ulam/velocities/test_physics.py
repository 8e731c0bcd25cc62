"""The checks of each build: divergence, piles against the outer edge, and loss."""

import warnings

import numpy as np
import pytest
import xarray as xr
from model_grids import DEGREE_A_DAY, basin, make
from ocean_models import EAST, NORTH, SPEED, fan, nemo, pop
from real_fields import FIELDS, MISREADINGS, field, misread
from scipy import ndimage

import streamosel as so
from streamosel._ulam.velocities import edge_check
from streamosel._ulam.velocities import recipe as velocities
from streamosel._ulam.velocities.divergence_check import check_divergence

pytestmark = pytest.mark.filterwarnings("error::streamosel.StreamoselWarning")

LINE = np.linspace(-1, 1, 40)
X, Y = np.meshgrid(LINE, LINE)
GRIDS = {
    "plane": {"x": ("x", 50 * LINE, {"units": "km"}), "y": ("y", 5e4 * LINE, {"units": "m"})},
    "sphere": {"lon": ("x", 4 * LINE, EAST), "lat": ("y", 60 + 2 * LINE, NORTH)},
}
NOISE = np.random.default_rng(0).normal(size=(2, *X.shape))
STREAM = 100 * ndimage.gaussian_filter(NOISE[0], 3, mode="wrap")
SOUND = {
    "uniform": (0.1, 0.3),
    "northward": (0, 0.3),
    "uniform with noise": 0.3 + 0.003 * NOISE,
    "shear": (Y, 0),
    "shear across a northward current": (0.05 * Y, 1),
    "strain": (X, -Y),
    "round a cylinder": (lambda w: (w.real, -w.imag))(1 - 1 / (X + 2.1 + 1j * Y) ** 2),
    "rotation": (-Y, X),
    "eddies": (-np.gradient(STREAM, axis=0), np.gradient(STREAM, axis=1)),
}


def flow(u, v, grid="plane"):
    fields = {"u": (("y", "x"), u + 0 * X, SPEED), "v": (("y", "x"), v + 0 * X, SPEED)}
    return xr.Dataset(fields, GRIDS[grid]).astype("f4")


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("name", SOUND)
def test_sound_flows_are_quiet(name, grid, recwarn):
    make(flow(*SOUND[name], grid))
    assert not recwarn.list


def test_a_uniform_northward_current_on_a_bent_grid_is_quiet(recwarn):
    data = pop(fan())
    make(data.assign(UVEL=np.sin(data.ANGLE), VVEL=np.cos(data.ANGLE)), velocity_units="m/s")
    assert not recwarn.list


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("how", MISREADINGS)
def test_misread_eddies_are_noticed(how, grid):
    u, v = SOUND["eddies"]
    with pytest.warns(so.StreamoselWarning, match="divergence of u and v.*--preview"):
        make(flow(*MISREADINGS[how](u + 0.5, v), grid))


def test_the_remedies_for_divergence_work():
    u, v = SOUND["eddies"]
    with pytest.warns(so.StreamoselWarning, match="add --u v --v u"):
        make(flow(v, u))
    make(flow(v, u), u="v", v="u")
    with pytest.warns(so.StreamoselWarning, match="exceeds.*add --u-along y"):
        make(flow(v, -u))
    make(flow(v, -u), u_along="y")
    data = pop(world := fan())
    data["UVEL"][:], data["VVEL"][:] = (100 * world.points(0.5, 0.5)[k] for k in ("east", "north"))
    with pytest.warns(so.StreamoselWarning, match="add --directions earth"):
        make(data.drop_vars("ANGLE"))
    make(data, directions="earth")


def test_a_turned_c_grid_is_noticed():
    with misread("turned"), pytest.warns(so.StreamoselWarning, match="divergence"):
        make(nemo(fan()))


def regional(turn=0.0, current=1.0):
    """A uniform current in NEMO, which writes zeros on the outermost cells, open or not."""
    inner = np.pad(np.ones((14, 28)), 1)
    u = current * DEGREE_A_DAY * inner * np.roll(inner, -1, axis=1)
    j, i = np.indices(u.shape)
    files = []
    for name, values, shift in (("uo", u, 0.5), ("vo", 0 * u, 0.5j)):
        z = 0.5 * (i + 1j * j + shift) * np.exp(1j * turn)
        where = {"nav_lon": (("y", "x"), z.real, EAST), "nav_lat": (("y", "x"), z.imag, NORTH)}
        files.append(xr.Dataset({name: (("y", "x"), values, SPEED)}, where))
    return files


@pytest.mark.parametrize("boxes", ["8x4", "60x30"])
@pytest.mark.parametrize(("turn", "current"), [(0, 1), (0, -1), (0.5, 1)])
def test_an_open_boundary_that_acts_as_a_wall(tmp_path, boxes, turn, current):
    data, given = regional(turn, current), {"boxes": boxes, "dt": "1d", "overwrite": True}
    with pytest.warns(so.StreamoselWarning, match="piles up.*--region.*isel"):
        so.ulam(data, tmp_path / "c.zarr", **given)
    if turn:
        data = [each.isel(x=slice(3, -3), y=slice(3, -3)) for each in data]
    else:
        given["region"] = "1.75,13.25,1.75,6.25"
    assert so.ulam(data, tmp_path / "c.zarr", **given).lost_share > 0.05


def test_zeros_along_the_edge_of_a_plain_grid_are_a_wall(tmp_path):
    with pytest.warns(so.StreamoselWarning, match="piles up"):
        so.ulam(flow(0, 0.2 * (Y < 1)), tmp_path / "c.zarr", boxes="10x10", dt="1d")


def test_a_front_beside_an_open_edge_is_no_wall(tmp_path, recwarn):
    data = flow(Y, 0.3 * (0.9 - Y))
    c = so.ulam(
        data,
        tmp_path / "c.zarr",
        boxes="10x20",
        dt="12h",
        periodic="x",
        region=(-50, 50, -5e4, 5e4),
    )
    assert edge_check.find_piles(c[0], c.grid).sum() > 5
    assert not recwarn.list


def test_a_closed_basin_is_quiet(tmp_path):
    c = so.ulam(basin(0, turn=0.5)[0], tmp_path / "c.zarr", boxes="24x24", dt="1d")
    assert c.lost_share < 1e-4


def test_a_step_that_loses_nearly_everything(tmp_path):
    with pytest.warns(so.StreamoselWarning, match="lost in each step.*--velocity-units"):
        so.ulam(flow(30, 0), tmp_path / "a.zarr", boxes="10x10", dt="1d")
    c = so.ulam(flow(30, 0), tmp_path / "b.zarr", boxes="10x10", dt="1d", velocity_units="cm/s")
    assert c.lost_share == pytest.approx(0.2592, abs=0.005)

    def gust(t, points):
        return [50.0 if 1.1 < t < 1.9 else 0.3]

    with pytest.warns(so.StreamoselWarning, match="lost in 1 of the 3 steps"):
        so.ulam_from_flow(gust, tmp_path / "c.zarr", domain=[(0, 1)], boxes=9, length=3, substeps=9)


@pytest.mark.parametrize("name", FIELDS)
def test_real_fields_are_quiet_unless_misread(shared_data, tmp_path, monkeypatch, name):
    checked = []

    def check(*given):
        checked.append(given)
        check_divergence(*given)

    monkeypatch.setattr(velocities, "check_divergence", check)
    # The boxes are coarse, for speed; and CROCO's levels are all deep.
    warnings.filterwarnings("ignore", ".*(stays in its box|s_rho = -0.92)")
    data, options = field(shared_data, name)
    so.ulam(data, tmp_path / "c.zarr", boxes="24x16", samples=1, **options)
    for how in MISREADINGS:
        with misread(how), pytest.warns(so.StreamoselWarning, match="divergence"):
            check_divergence(*checked[0])
