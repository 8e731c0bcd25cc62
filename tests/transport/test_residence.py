"""Residence times, against known answers and direct solves."""

import numpy as np
import pytest
import scipy.sparse as sp
from chains import between, eastward_drift, random_matrices, random_walk, sea_grid
from scipy.sparse.linalg import spsolve

import streamosel as so
from streamosel._transport import fates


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
