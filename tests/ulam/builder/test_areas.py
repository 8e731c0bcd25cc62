"""Moving areas, on flows whose shares are known by construction."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import streamosel as so
from streamosel._building import writer
from streamosel._building.build import build_cocycle
from streamosel._filesystems.paths import locate
from streamosel._models.flows import FLOWS
from streamosel._store import layout
from streamosel._store.outputs.claims import Journal
from streamosel._ulam.advection import velocity_cache
from streamosel._ulam.builder import areas
from streamosel._ulam.builder.share_kernels import WHOLE, round_shares

pytestmark = pytest.mark.filterwarnings("ignore:.*stays in its box")


@pytest.fixture
def mapped(tmp_path):
    def mapped(function, boxes, **options):
        given = {"domain": [(0, n) for n in boxes], "length": 1, "kind": "map", **options}
        return so.ulam_from_flow(
            function, tmp_path / "c.zarr", boxes=boxes, overwrite=True, **given
        )

    return mapped


@pytest.fixture
def gridded(tmp_path):
    """The matrices of u and v, shaped ([time,] y, x), on nodes one apart."""

    def gridded(u, v, boxes=None, **options):
        u, v = (np.broadcast_to(each, (np.shape(u)[:-2] or (2,)) + u.shape[-2:]) for each in (u, v))
        dims = ("t", "y", "x")
        nodes = {dim: np.arange(float(n)) for dim, n in zip(dims, u.shape, strict=True)}
        xr.Dataset({"u": (dims, u), "v": (dims, v)}, nodes).to_netcdf(tmp_path / "in.nc")
        given = {"dt": 1, "velocity_units": "1", "overwrite": True, **options}
        boxes = boxes or (u.shape[2] - 1, u.shape[1] - 1)
        return so.ulam(tmp_path / "in.nc", tmp_path / "c.zarr", boxes=boxes, **given)

    return gridded


def variation(A, B):
    """Of each column, with what is lost as one more state."""
    apart = A - B
    return (np.abs(apart).sum(axis=0) + np.abs(apart.sum(axis=0))) / 2


def counted(function, boxes, side):
    """The matrix of a periodic map, from a random point in each of `side` cells a side."""
    boxes, d = np.array(boxes)[:, None], len(boxes)
    cells = np.indices(side * boxes[:, 0]).reshape(d, -1)
    points = (cells + np.random.default_rng(0).random(cells.shape)) / side
    ends = [np.floor(p).astype(int) % boxes for p in (np.array(function(0, points)), points)]
    A = np.zeros((boxes.prod(),) * 2)
    np.add.at(A, tuple(np.ravel_multi_index(e[::-1], boxes[::-1, 0]) for e in ends), side**-d)
    return A


@pytest.mark.parametrize("seed", range(9))
def test_a_drift_of_any_size_is_shared_exactly(mapped, seed):
    rng = np.random.default_rng(seed)
    boxes = [(7,), (6, 5), (5, 6, 7)][seed % 3]
    way = rng.normal(size=(len(boxes), 1))
    drift = [0.01, 0.13, 1.7][seed // 3] * way / np.linalg.norm(way)
    c = mapped(lambda t, p: p + drift, boxes, edges="periodic", samples=seed % 5 + 1)
    A, sizes = c[0].toarray(), np.array(boxes)[:, None, None]
    moves = c.grid.centres.T[:, :, None] - c.grid.centres.T[:, None]
    means = (A * (moves - sizes * np.round(moves / sizes))).sum(axis=1)
    assert np.linalg.norm(means - drift, axis=0).max() < 0.02 * np.linalg.norm(drift)
    assert (A.sum(axis=0) == 1).all()
    assert ((A * WHOLE).astype(np.uint16) == A * WHOLE).all()
    assert c.sampling_error < 0.005


def test_a_slow_current_leaves_by_the_edge_at_its_own_rate(gridded):
    with pytest.warns(so.StreamoselWarning, match="99% of the mass stays in its box"):
        c = gridded(np.full((81, 6), 0.01), 0.0)
    sums = c[0].sum(axis=0).reshape(80, 5)
    assert (sums[:, :-1] == 1).all()
    assert (sums[:, -1] < 1).all()
    assert 1 - sums[:, -1].mean() == pytest.approx(0.01, rel=0.15)
    np.testing.assert_allclose(c[0][1, 0], 0.01, rtol=0.005)


MAPS = {
    "jump within a box": (lambda t, p: np.where(p < 4.37, p + 5.63, p - 4.37) * 0.9, (10,), 4000),
    "small jump": (lambda t, p: p + 0.6 + 0.3 * (p > 4.2) * (p < 7.9), (10,), 4000),
    "logistic": (lambda t, p: 4 * p * (1 - p / 16), (16,), 4000),
    "repeats at every corner": (lambda t, p: 24 * p, (8,), 4000),
    "cat": (lambda t, p: (2 * p[0] + p[1], p[0] + p[1]), (6, 6), 100),
    "baker": (lambda t, p: (2 * p[0], (p[1] + 5 * (p[0] > 2.5)) / 2), (5, 5), 100),
    "standard": (lambda t, p: (p[0] + (y := p[1] + 2 * np.sin(np.pi * p[0] / 4)), y), (8, 8), 100),
    "shears": (lambda t, p: p + np.sin(np.pi / 2 * p[[1, 2, 0]]), (4, 4, 4), 24),
}


@pytest.mark.parametrize("name", MAPS)
def test_maps_against_many_points(mapped, name):
    function, boxes, side = MAPS[name]
    c = mapped(function, boxes, edges="periodic")
    errors = variation(c[0].toarray(), counted(function, boxes, side))
    assert errors.mean() < 0.03
    assert errors.max() < 0.05
    assert errors.mean() / 2 - 0.004 < c.sampling_error < 2 * errors.mean() + 0.001


def test_a_map_that_mixes_a_box_thoroughly_says_so(mapped):
    def scramble(t, p):
        return 100 * np.sin(50 * p + 70 * p[::-1])

    c = mapped(scramble, (6, 6), edges="periodic")
    error = variation(c[0].toarray(), counted(scramble, (6, 6), 100)).mean()
    assert error > 0.1
    assert c.sampling_error == pytest.approx(error, rel=0.3)


def test_no_corner_falls_on_a_pole_of_the_function(mapped):
    c = mapped(lambda t, x: 1 / x % 1, (8,), domain=[(0, 1)], samples=16)
    density = np.diff(np.log2(1 + np.linspace(0, 1, 9)))
    np.testing.assert_allclose(c[0] @ density, density, atol=0.006)


@pytest.mark.parametrize("spread", [0.003, 0.05, 0.7])
def test_noise_of_any_size_keeps_the_drift(mapped, spread):
    c = mapped(lambda t, p: p + 0.1, (50, 40), edges="periodic", diffusion=spread**2 / 2)
    A = c[0].tocoo()
    moves = (A.row - A.col + 25) % 50 - 25
    assert A.data @ moves / c.dim == pytest.approx(0.1, abs=0.001 + 0.01 * spread)
    ends = 0.1 + spread * np.random.default_rng(0).normal(size=10**5) + np.linspace(0, 1, 10**5)
    assert A.data @ moves**2 / c.dim == pytest.approx(np.mean(np.floor(ends) ** 2), rel=0.03)


def test_rounding_is_exact_in_sum_and_unbiased_and_leaves_no_dust():
    masses, count = np.array([0.6, 1e-5, 0.39, 2e-4, 1e-3, 4e-6, 0.0087]), 20_000
    starts = 7 * np.arange(count + 1, dtype=np.int32)
    targets = np.tile(np.arange(7, dtype=np.int32), count)
    luck = np.random.default_rng(0).random((count, 2))
    units = round_shares(starts, targets, np.tile(masses, count), 5, 1 / 256, luck).reshape(-1, 7)
    assert (units.sum(axis=1) == WHOLE).all()
    noise = units.std(axis=0) / count**0.5
    assert (np.abs(units.mean(axis=0) - WHOLE * masses / masses.sum()) < 4 * noise).all()
    assert not ((units[:, :5] > 0) & (units[:, :5] < 50)).any()


def test_bands_and_the_temporary_file_change_nothing(gridded, monkeypatch):
    y, x = np.indices((12, 14))
    u = np.sin(y / 3) * np.arange(1, 4)[:, None, None] / 3
    whole = gridded(u, np.cos(x / 2), dt=2, periodic="xy")[0].toarray()
    monkeypatch.setattr(velocity_cache, "HELD_BYTES", 0)
    np.testing.assert_array_equal(
        gridded(u, np.cos(x / 2), dt=2, periodic="xy")[0].toarray(), whole
    )
    monkeypatch.setattr(areas, "BAND_POINTS", 300)
    banded = gridded(u, np.cos(x / 2), dt=2, periodic="xy")[0].toarray()
    assert variation(banded, whole).max() < 0.01  # dust is swept with other luck


def test_lost_mass_is_split_by_edge_and_coast(gridded, command, tmp_path):
    u = np.ones((9, 11))
    u[:, 5] = np.nan
    c = gridded(u, 0.0)
    # The speed falls linearly to the land node, so water within 1 - ln 2 of x = 4 runs aground.
    coast = (1 - np.log(2) + 1) / 10
    about = so.info(tmp_path / "c.zarr")
    assert about["lost_by_coast"] == pytest.approx(coast, abs=0.003)
    assert about["lost_by_edge"] == pytest.approx(0.1, abs=0.001)
    assert c.lost_share == pytest.approx(about["lost_by_coast"] + about["lost_by_edge"])
    ways = f"({about['lost_by_edge']:.2%} by open edges, {about['lost_by_coast']:.2%} by the coast)"
    assert ways in command("info", tmp_path / "c.zarr").stdout


@pytest.mark.filterwarnings("ignore:The data's coverage changes")
def test_ground_that_is_dry_at_the_start_has_no_mass_to_lose(gridded):
    u = np.full((3, 6, 9), 1e-9)
    u[0, :, 4:] = np.nan
    c = gridded(u, 0.0, periodic="y", region=(0, 8, 0, 6))
    assert not c[0].sum(axis=0).reshape(5, 8)[:, 4:].any()
    assert c.lost_share == c[:1].lost_share == 0


def test_a_channel_between_the_corners_of_a_box_is_followed(gridded):
    u = np.full((49, 97), np.nan)
    u[6] = 48
    assert gridded(u, 0.0, boxes="2x1")[0].toarray().tolist() == [[0, 0], [1, 0]]


def test_a_cloud_that_loses_no_particle_loses_no_mass(tmp_path):
    rng, dims = np.random.default_rng(0), ("trajectory", "time")
    lon = rng.uniform(0, 2, (1500, 1)) + np.arange(6) ** 1.5
    lat = rng.uniform(0, 2, (1500, 1)) * (1 + 0.3 * np.arange(6))
    time = ("time", np.arange(6.0), {"units": "days since 2020-01-01"})
    xr.Dataset({"lon": (dims, lon), "lat": (dims, lat)}, {"time": time}).to_netcdf(
        tmp_path / "p.nc"
    )
    c = so.ulam(tmp_path / "p.nc", tmp_path / "c.zarr", boxes="14x5", dt=1)
    copy = so.write_cocycle(tmp_path / "copy.zarr", c[1:4].repeat(2)[1:])
    assert {view.lost_share for view in (c, c[2:], c[1:3].repeat(3)[1:], copy, copy[2:])} == {0}
    assert c[0].sum() < c[4].sum() < c.dim


@pytest.mark.parametrize("count", [5, 30, 400])
def test_the_error_of_counted_shares(tmp_path, count):
    rng, dims = np.random.default_rng(0), ("trajectory", "time")
    odds = 0.6 ** np.arange(12) / (0.6 ** np.arange(12)).sum()
    start = np.arange(100).repeat(count)
    x = np.c_[start, (start + rng.choice(12, len(start), p=odds)) % 100] + 0.5
    data = xr.Dataset({"x": (dims, x), "y": (dims, 0 * x + 0.5)}, {"time": [0.0, 1]})
    data.to_netcdf(tmp_path / "p.nc")
    c = so.ulam(tmp_path / "p.nc", tmp_path / "c.zarr", boxes="100x1", dt=1, region="0,100,0,1")
    truth = sum(p * np.roll(np.eye(100), n, axis=0) for n, p in enumerate(odds))
    assert c.sampling_error == pytest.approx(variation(c[0].toarray(), truth).mean(), rel=0.3)


def coastal_density(c, steps):
    """Beside land, and at its greatest, after an even start."""
    A, mass, areas = c[0], c.grid.areas, c.grid.areas
    for _ in range(steps):
        mass = A @ mass
    coastal = ndimage.maximum_filter(~c.grid.mask, 3)[c.grid.mask]
    return mass[coastal].sum() / areas[coastal].sum(), (mass / areas).max()


@pytest.mark.parametrize("periodic", [None, "x"])
def test_a_wall_keeps_the_mass_and_heaps_none_up(gridded, periodic):
    y, x = np.indices((30, 40))
    sea = np.hypot(x - 19.5, 1.4 * (y - 14.5)) < 18 if periodic is None else abs(y - 14.5) < 12
    sea &= np.hypot(x - 12, y - 13) > 2.5
    k = 2 * np.pi / 20  # eddies that know nothing of the coast
    u = np.where(sea, np.sin(k * x + 1) * np.cos(k * y + 1), np.nan)
    v = -np.cos(k * x + 1) * np.sin(k * y + 1)
    lose = gridded(u, v, periodic=periodic)
    assert lose.lost_share > 0.01
    offshore, A = ndimage.minimum_filter(lose.grid.mask, 13)[lose.grid.mask], lose[0].toarray()
    wall = gridded(u, v, periodic=periodic, coast="wall")
    assert (wall[0].sum(axis=0) == 1).all()
    assert variation(wall[0].toarray(), A)[offshore].max() < 0.02
    beside, greatest = coastal_density(wall, 200)
    assert beside < 1.1
    assert greatest < 1.5


def test_the_black_sea(shared_data, tmp_path):
    (path,) = shared_data.glob("altimetry/dt_blacksea*")
    options = {"boxes": "119x55", "dt": "7d", "u": "ugos", "v": "vgos", "coast": "wall"}
    c = so.ulam(path, tmp_path / "c.zarr", **options)
    assert c.lost_share == 0
    beside, greatest = coastal_density(c, 10)
    assert beside < 1
    assert greatest < 3


def gyre(length=6):
    return FLOWS["double-gyre"](length=length, boxes="16x8")


def test_the_error_goes_with_views_and_results(tmp_path, command):
    c = build_cocycle(tmp_path / "c.zarr", gyre())
    assert 0 < c.sampling_error < 0.02
    assert c[2:4].sampling_error == c[1:].repeat(3).sampling_error == c.sampling_error
    assert so.as_cocycle([np.eye(2)]).sampling_error is None
    assert "Sampling error" in command("info", tmp_path / "c.zarr").stdout
    assert "Sampling error" in command("exponents", tmp_path / "c.zarr", "-k", 2).stdout
    printed = command("exponents", tmp_path / "c.zarr", "-k", 2, "--json").stdout
    assert json.loads(printed)["sampling_error"] == c.sampling_error


@pytest.mark.parametrize("measured", [True, False])
def test_a_build_that_was_stopped(tmp_path, monkeypatch, measured):
    whole, path = build_cocycle(tmp_path / "whole.zarr", gyre(24)), tmp_path / "c.zarr"

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(writer, "next_size", stop)
        build_cocycle(path, gyre(24))
    journal = Journal.load(locate(path) / layout.JOURNAL)
    assert 0 < len(journal.progress["tally"]["occupied"]) < 24
    if measured:
        c = build_cocycle(path, gyre(24))
    else:
        del journal.progress["tally"]  # as version 0.1 leaves it
        journal.save()
        with pytest.warns(so.StreamoselWarning, match="begun again"):
            c = build_cocycle(path, gyre(24))
    assert c.sampling_error == whole.sampling_error
    assert all((A != B).nnz == 0 for A, B in zip(c, whole, strict=True))


def test_appending_other_kinds_of_matrix_is_not_silent(tmp_path):
    c = build_cocycle(tmp_path / "c.zarr", gyre())
    coarse = so.generate("double-gyre", tmp_path / "coarse.zarr", length=2, boxes="16x8", samples=2)
    mean = (6 * c.sampling_error + 2 * coarse.sampling_error) / 8
    assert so.append_cocycle(tmp_path / "c.zarr", coarse).sampling_error == pytest.approx(mean)
    with pytest.warns(so.StreamoselWarning, match="no longer known"):
        assert so.append_cocycle(tmp_path / "c.zarr", [coarse[0]]).sampling_error is None
    with pytest.warns(so.StreamoselWarning, match="made otherwise"):
        so.append_cocycle(tmp_path / "c.zarr", coarse)
