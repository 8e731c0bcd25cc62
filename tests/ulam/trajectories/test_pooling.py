"""One matrix from tracks at all times, against chains and counts known by construction."""

import numpy as np
import pandas as pd
import pytest

import streamosel as so
from streamosel._ulam.trajectories import recipe as trajectories

pytestmark = pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")

CHAIN = np.array([[0.8, 0.1, 0.2], [0.2, 0.6, 0.0], [0.0, 0.3, 0.8]])


def walks(count, length, seed=0):
    """Tracks of CHAIN that all start in box 0, each at a time of its own."""
    rng, found = np.random.default_rng(seed), []
    for _ in range(count):
        boxes = [0]
        for chance in rng.random(length):
            boxes.append(int(np.searchsorted(CHAIN[:, boxes[-1]].cumsum(), chance)))
        found.append((rng.uniform(0, 5000) + np.arange(length + 1), np.array(boxes) + 0.5))
    return found


@pytest.fixture
def pool(tmp_path):
    """From the times and x of each track, in boxes of size 1."""

    def pool(tracks, boxes=6, dt=1, **options):
        tables = [
            pd.DataFrame({"id": i, "t": t, "x": x, "y": 0.5}) for i, (t, x) in enumerate(tracks)
        ]
        pd.concat(tables).sample(frac=1, random_state=0).to_csv(tmp_path / "t.csv", index=False)
        given = {"region": (0, boxes, 0, 1), "ignore_ended": True, "overwrite": True, **options}
        return so.ulam(
            tmp_path / "t.csv", tmp_path / "c.zarr", boxes=(boxes, 1), dt=dt, pool=True, **given
        )

    return pool


def density(c):
    v = so.floquet_modes(c, 1).vectors.values[0, 0].real
    return v / v.sum()


@pytest.mark.parametrize("dt", [1, 3])
def test_every_fix_starts_a_move(pool, dt, monkeypatch):
    monkeypatch.setattr(trajectories, "MOST_AT_ONCE", 500)
    tracks, counts = walks(200, 30), np.zeros((3, 3))
    for _, x in tracks:
        np.add.at(counts, (x[dt:].astype(int), x[:-dt].astype(int)), 1)
    c = pool(tracks, dt=dt)
    assert len(c) == 1 and c.dt == dt
    np.testing.assert_allclose(c[0].toarray(), counts / counts.sum(axis=0), atol=1e-9)
    np.testing.assert_allclose(c[0].toarray(), np.linalg.matrix_power(CHAIN, dt), atol=0.04)
    np.testing.assert_allclose(density(c), np.array([4, 2, 3]) / 9, atol=0.04)


def test_irregular_fixes_give_the_drift_round_a_ring(pool):
    times = np.random.default_rng(0).uniform(0.05, 0.6, (30, 200)).cumsum(axis=1)
    c = pool([(t, (1.25 * t + i / 5) % 6) for i, t in enumerate(times)], periodic="x")
    true = 0.75 * np.roll(np.eye(6), 1, 0) + 0.25 * np.roll(np.eye(6), 2, 0)
    np.testing.assert_allclose(c[0].toarray(), true, atol=0.04)


def test_frequent_fixes_gain_no_say(pool):
    often, seldom = np.linspace(0, 200, 2001), np.arange(201.0)
    c = pool([(often, 0.5 + 0 * often), (seldom, 0.5 + seldom % 2)], boxes=2)
    np.testing.assert_allclose(c[0].toarray(), [[2 / 3, 1], [1 / 3, 0]], atol=0.002)


def test_ends_gaps_and_the_window(pool):
    tracks = [(np.arange(0, 4.1, 0.25) + start, [0.5] * 17) for start in (0, 10)]
    tracks += [([30, 40], [0.5, 0.5])]  # a gap is no loss
    assert pool(tracks)[0].toarray().item() == 1
    assert pool(tracks, ignore_ended=False)[0].toarray().item() == pytest.approx(13 / 17)
    assert pool(tracks, ignore_ended=False, start=10, end=14)[0].toarray().item() == 1
    with pytest.raises(so.InputError, match="no track has a known position"):
        pool(tracks, dt=5)


@pytest.mark.parametrize("ignore_ended", [True, False])
@pytest.mark.parametrize(
    "stray",
    [[2, 3], [2, 3, 3, 3], [5] * 300, [2, 3, 4, 3, 4, 5, 5]],
    ids=["entered and never left", "entered to stay", "apart", "one trap behind another"],
)
def test_a_stray_track_does_not_trap_the_density(pool, stray, ignore_ended):
    tracks = walks(30, 30)
    clean = density(pool(tracks, ignore_ended=ignore_ended))
    c = pool([*tracks, (np.arange(len(stray)), np.add(stray, 0.5))], ignore_ended=ignore_ended)
    np.testing.assert_allclose(density(c), clean, atol=0.005)
    assert any(note.startswith("Left out") for note in c.provenance["read"])
    assert not ignore_ended or np.allclose(c[0].sum(axis=0), 1)


def test_a_sink_that_many_tracks_show_is_kept(pool):
    sinking = [(np.arange(4), [2.5, 3.5, 3.5, 3.5])] * 25
    np.testing.assert_allclose(density(pool(walks(30, 30) + sinking)), [0, 0, 0, 1], atol=1e-9)


def test_a_current_is_not_eaten_away_from_its_end(pool):
    c = pool([(np.arange(30), np.arange(30) + 0.5)] * 8, boxes=30)
    np.testing.assert_array_equal(c[0].toarray(), np.eye(29, k=-1))


def test_parts_that_no_track_joins_are_warned_of(pool):
    tracks = walks(20, 30)
    with pytest.warns(so.StreamoselWarning, match="2 parts that no mass leaves"):
        c = pool(tracks + [(t, x + 3) for t, x in tracks])
    assert c.dim == 6 and density(c).min() > 0.05


def test_a_pooled_store_is_not_taken_for_one_with_a_matrix_a_step(tmp_path):
    fixes = pd.DataFrame({"id": 0, "t": np.arange(9), "x": 0.5 + np.arange(9) % 2, "y": 0.5})
    fixes.to_csv(file := tmp_path / "t.csv", index=False)
    out, given = tmp_path / "c.zarr", {"boxes": (2, 1), "dt": 1, "region": (0, 2, 0, 1)}
    for _ in range(2):
        assert len(so.ulam(file, out, pool=True, **given)) == 1
    with pytest.raises(so.InputError, match=r"differing in: .*pool"):
        so.ulam(file, out, **given)


def test_the_mediterranean_drifters(shared_data, tmp_path):
    file, out = shared_data / "drifters/loopers_lumpkin_med.nc", tmp_path / "c.zarr"
    c = so.ulam(file, out, boxes="21x7", dt="5d", pool=True, ignore_ended=True)
    mass = density(c)
    np.testing.assert_allclose(c[0] @ mass, mass, atol=1e-12)
    assert mass.min() > -1e-12 and mass.max() < 0.15
    sets = so.coherent_sets(c.repeat(20), 3).isel(time=10)
    assert np.digitize(np.sort(sets.centre_lon), [10, 30]).tolist() == [0, 1, 2]
    assert sets.coherence.min() > 0.99
