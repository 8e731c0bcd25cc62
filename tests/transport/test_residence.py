"""Residence times, against known answers and direct solves."""

import numpy as np
import pytest
import scipy.sparse as sp
from chains import between, eastward_drift, on_grid, random_matrices, random_walk, sea_grid
from scipy.sparse.linalg import spsolve

import streamosel as so
from streamosel._transport import fates
from streamosel._transport.residence import _excess


@pytest.fixture(params=["factorised", "streamed"])
def either_solver(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr(fates, "spare_memory", lambda *_: 0)


def test_a_drift_leaves_when_it_reaches_the_end_of_the_region():
    c, box = eastward_drift(grid := sea_grid(), 12), (12, 20, -39, -34)
    found, inside = so.residence_time(c, box), between(grid, *box)
    weeks = 20 - grid.centres[:, 0]
    assert found.residence_time.values[0] == pytest.approx(7 * weeks * inside)
    assert found.mean_residence_time.values[0] == pytest.approx(28)
    assert found.residence_time.values[9] == pytest.approx(7 * weeks.clip(max=3) * inside)
    assert found.unfinished.values[9].tolist() == (inside & (weeks > 3)).tolist()
    assert not found.lost.any() and "warnings" not in found.attrs


def test_water_that_runs_aground_is_reported_as_lost():
    found = so.residence_time(eastward_drift(sea_grid(), 1), (18, 30, -32, -30))
    assert found.mean_lost.values[0] == pytest.approx(1)


def test_a_time_that_is_cut_short_or_too_brief_is_warned_of():
    c = eastward_drift(sea_grid(), 6)
    with pytest.warns(so.StreamoselWarning, match="25% of the water .* still there"):
        so.residence_time(c, (12, 20, -39, -34))
    with pytest.warns(so.StreamoselWarning, match="under 3 steps.*shorter dt"):
        so.residence_time(c, (12, 16, -39, -34))


def test_pure_diffusion_takes_the_known_time(either_solver):
    x, c = np.arange(61), so.as_cocycle([random_walk(61, 0.2, 0.2)], dt=0.5)
    found = so.residence_time(c, (x > 0) & (x < 60)).residence_time.values[0]
    assert found[1:-1] == pytest.approx(0.5 * (x * (60 - x) / 0.4 - 0.5)[1:-1], rel=1e-10)


def test_one_period_is_the_limit_of_many(either_solver):
    c, shares = so.as_cocycle(random_matrices(3, 12)), np.r_[np.ones(10), 0.5, 0]
    long = so.residence_time(c.repeat(70), shares, periodic=False, steps=range(4))
    for exact in (
        so.residence_time(c, shares, periodic=True),
        so.residence_time(c.repeat(2), shares),
    ):
        for name in ("residence_time", "lost"):
            assert exact[name].values[:4] == pytest.approx(long[name].values, rel=1e-9)
        assert not exact.unfinished.any() and exact.period_steps == 3


def tide(t, points):
    return np.full_like(points, 0.1 + 1.5 * np.cos(5 * t))


def along_a_channel(function, path, length, **options):
    return so.ulam_from_flow(function, path, domain=[(0, 4)], boxes=80, length=length, **options)


def test_a_tide_that_takes_water_out_between_the_steps_is_corrected_for(tmp_path):
    c, region = along_a_channel(tide, tmp_path / "c.zarr", 24), "states:20:60"
    with pytest.warns(so.StreamoselWarning, match="even after its correction.*shorter dt"):
        found = so.residence_time(c, region, steps=[0]).isel(time=0)
    t = np.linspace(0, 24, 2401)
    x = np.linspace(1, 3, 400)[:, None] + 0.1 * t + 0.3 * np.sin(5 * t)
    exact, mean = t[(abs(x - 2) > 1).argmax(axis=1)].mean(), found.mean_residence_time.item()
    assert 0.2 < found.mean_correction / (mean + found.mean_correction - exact) < 1  # of the bias
    assert found.residence_time[20:60].mean() == pytest.approx(mean)


@pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")
def test_only_the_returns_of_a_continuous_flow_are_corrected_for(tmp_path):
    drift = along_a_channel(lambda t, x: 0 * x + 0.125, tmp_path / "drift.zarr", 1)
    partly = np.r_[np.zeros(9), 0.5, np.ones(40), 0.5, np.zeros(29)]
    assert not so.residence_time(drift, partly).mean_correction.any()
    for kind in ("map", "field"):
        c = along_a_channel(lambda t, x: 0 * x + 0.3, tmp_path / kind, 1, kind=kind, diffusion=0.02)
        found = so.residence_time(c, "states:2:50").isel(time=0)
        direct = spsolve(sp.eye_array(48, format="csr") - c[0][2:50, 2:50].T, np.ones(48)) - 0.5
        assert found.mean_residence_time + found.mean_correction == pytest.approx(direct.mean())
        assert (found.mean_correction > 0) == (kind == "field")


@pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")
def test_the_correction_of_one_period_is_the_limit_of_many(tmp_path, either_solver):
    c = along_a_channel(tide, tmp_path / "c.zarr", 3, diffusion=0.1)
    long = so.residence_time(c.repeat(50), "states:20:60", periodic=False, steps=range(4))
    exact = so.residence_time(c, "states:20:60", periodic=True)
    assert (exact.mean_correction > 0.1).all()
    assert exact.residence_time.values == pytest.approx(long.residence_time.values, rel=1e-8)


def test_returns_are_warned_of_where_they_cannot_be_corrected_for():
    c = eastward_drift(grid := sea_grid(), 1, 0.5)
    to_and_fro = on_grid([(c[0] + c[0].T) / 2], grid)
    with pytest.warns(so.StreamoselWarning, match=r"more than a tenth \(an estimate is \d+%\)\. "):
        assert not so.residence_time(to_and_fro, (14, 19, -39, -34)).mean_correction.any()


def test_a_correction_takes_at_most_half_of_a_time():
    assert _excess(np.array([0.0, 2, 2]), np.array([0, 0, 1e9])).tolist() == [0, 0, 1]


def test_water_that_never_leaves_stays_for_ever(either_solver):
    A = np.zeros((7, 7))
    A[1, 0] = A[0, 1] = 1  # a closed pair
    A[[0, 6], 2] = 0.25, 0.75
    A[4, 3] = A[5, 4] = A[6, 5] = 1
    with pytest.warns(so.StreamoselWarning, match="never leaves"):
        found = so.residence_time([A], "states:0:6").isel(time=0)
    assert found.residence_time.values.tolist() == [np.inf] * 3 + [2.5, 1.5, 0.5, 0]
    assert found.unfinished.values.tolist() == [1, 1, 0.25, 0, 0, 0, 0]


def test_a_way_out_that_is_too_unlikely_to_compute_is_none():
    uphill = random_walk(61, 0.1, 0.4).tolil()  # 4^60 steps to the far end
    uphill[0, 0] = 0.9
    with pytest.warns(so.StreamoselWarning, match="never leaves"):
        found = so.residence_time([uphill.tocsr()], "states:0:60").isel(time=0)
    assert np.isinf(found.residence_time[:60]).all()
    assert found.unfinished.values[:60] == pytest.approx(1 - 4.0 ** np.arange(-60, 0), abs=1e-3)


def test_the_rounding_of_a_closed_sea_is_no_way_out():
    A = random_matrices(1, 9)[0]
    with pytest.warns(so.StreamoselWarning, match="100% .* never leaves"):
        found = so.residence_time([(A / A.sum(axis=0)).astype(np.float32)], np.ones(9, bool))
    assert np.isinf(found.residence_time).all()


def test_a_gain_of_mass_that_outweighs_the_leak_is_refused():
    with pytest.raises(so.InputError, match="grows without end"):
        so.residence_time([np.array([[1.01, 0], [0.001, 1]])], 0)


@pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")
def test_the_reef_matches_a_direct_solve(shared_data, either_solver):
    (file,) = (shared_data / "reef-connectivity").glob("*.csv")
    sources, sinks, shares = np.loadtxt(file, delimiter=",").T
    A = sp.csr_array((shares, (sinks.astype(int) - 1, sources.astype(int) - 1)), (3776, 3776))
    direct = spsolve(sp.eye_array(900, format="csr") - A[:900, :900].T, np.ones(900)) - 0.5
    found = so.residence_time([A], "states:0:900").residence_time.values[0, :900]
    assert found == pytest.approx(direct, rel=1e-10)
