"""Committors, transit times and paths, against known answers and a count of every path."""

import itertools

import numpy as np
import pytest
from chains import between, eastward_drift, random_matrices, random_walk, sea_grid

import streamosel as so
from streamosel._transport import fates, sweeping

pytestmark = pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")


def test_a_drift_goes_straight_to_the_target():
    c, (x, y) = eastward_drift(grid := sea_grid(), 1), grid.centres.T
    found = so.pathways(c, (12, 14, -38, -36), (20, 22, -39, -35)).isel(time=0)
    upstream = between(grid, 10, 22, -39, -35) & ~between(grid, 10, 14, -38, -36)
    assert found.committor.values == pytest.approx(1.0 * upstream)
    assert found.transit_time.values[upstream] == pytest.approx(7 * (20.5 - x).clip(0)[upstream])
    assert np.isnan(found.transit_time.values[~upstream]).all()
    assert found.path_density.values == pytest.approx(1.0 * between(grid, 14, 20, -38, -36))
    assert found.lost.values == pytest.approx(1.0 * ((x > 22) | (abs(y + 37) > 2)))
    assert (found.arriving, found.mean_transit_time) == pytest.approx((0.5, 49))


def test_a_biased_walk_has_the_gamblers_odds_even_where_they_are_tiny():
    x, ratio = np.arange(81), 0.4 / 0.1
    found = so.pathways([random_walk(81, 0.1, 0.4)], 0, 80).isel(time=0)
    odds = (ratio**x - 1) / (ratio**80 - 1)
    assert found.committor.values == pytest.approx(odds, rel=1e-10, abs=0)
    slope = np.log(ratio) / 2
    times = (80 / np.tanh(80 * slope) - x[1:] / np.tanh(x[1:] * slope)) / 0.3
    assert found.transit_time.values[1:] == pytest.approx(times, rel=1e-10)


@pytest.mark.parametrize("spare_bytes", [0, 10**8])
def test_pure_diffusion_has_the_known_paths(monkeypatch, spare_bytes):
    monkeypatch.setattr(fates, "spare_memory", lambda *_: spare_bytes)
    x, found = np.arange(41), so.pathways([random_walk(41, 0.25, 0.25)], 0, 40).isel(time=0)
    assert found.committor.values == pytest.approx(x / 40)
    assert found.transit_time.values[1:] == pytest.approx((40**2 - x[1:] ** 2) / 1.5)
    assert found.path_density.values == pytest.approx(x * (40 - x) / 40**2)


def test_a_changing_flow_matches_a_count_of_every_path(monkeypatch):
    monkeypatch.setattr(sweeping, "CHUNK_BYTES", 8 * 5 * 2)
    matrices = random_matrices(5, 5, seed=3) / 2 + 0.09
    committor, timed, on_paths = np.zeros((3, 6, 5))
    for start, count in itertools.product(range(6), range(6)):
        for inner in itertools.product(range(5), *[[1, 2, 3]] * count):
            if start + count < 5 and inner[0] != 4:
                path = [*inner, 4]
                chance = np.prod(matrices[start + np.arange(count + 1), path[1:], path[:-1]])
                if path[0]:
                    committor[start, path[0]] += chance
                    timed[start, path[0]] += chance * (count + 1)
                else:
                    on_paths[start + 1 + np.arange(count), path[1:-1]] += chance
    found = so.pathways(matrices, 0, 4)
    assert found.committor.values[:, :4] == pytest.approx(committor[:, :4])
    assert (found.committor * found.transit_time).values[:5, 1:] == pytest.approx(timed[:5, 1:])
    assert found.path_density.values == pytest.approx(on_paths)
    back = so.pathways(matrices, 4, 0).committor
    assert (found.committor + back + found.lost + found.unfinished).values == pytest.approx(1)


def test_one_period_is_the_limit_of_many():
    c, ends = so.as_cocycle(random_matrices(3, 9)), ("states:0,1", np.r_[np.zeros(7), 0.5, 1])
    long = so.pathways(c.repeat(100), *ends, periodic=False, steps=[151, 152])
    exact = so.pathways(c.repeat(3), *ends, steps=[4, 5])
    for name in ("committor", "transit_time", "path_density", "lost", "mean_transit_time"):
        assert exact[name].values == pytest.approx(long[name].values, rel=1e-9, nan_ok=True)


def test_a_trap_on_the_way_is_unfinished():
    A = np.zeros((4, 4))
    A[1, 0] = A[2, 2] = 1
    A[[2, 3], 1] = 0.3, 0.7
    found = so.pathways([A], 0, 3).isel(time=0)
    assert found.unfinished.values == pytest.approx([0, 0.3, 1, 0])
    assert found.path_density.values == pytest.approx([0, 0.7, 0, 0])


def test_doubts_are_warned_of_and_an_overlap_is_refused():
    c, west, east = eastward_drift(sea_grid(), 7, 0.9), (12, 14, -38, -36), (18, 22, -39, -35)
    assert "still on its way" in so.pathways(c, west, east).warnings
    assert "No water from the source" in so.pathways(c, east, west).warnings
    narrow = so.pathways(c, west, east).warnings
    assert (
        "45% of the water in the source leaves" in narrow and "in the target leaves" not in narrow
    )
    with pytest.raises(so.InputError, match="overlap in 2 of the boxes"):
        so.pathways(c, west, (13, 22, -39, -35))
