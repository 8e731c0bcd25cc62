"""Every question resumes after a crash, runs on a cluster, and follows a cocycle that grows."""

from functools import partial

import numpy as np
import pytest
import xarray as xr
from chains import eastward_drift, random_matrices, sea_grid
from crashes import until_it_finishes
from distributed import Client

import streamosel as so
from streamosel._transport import connectivity, sweeping

pytestmark = pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")
QUESTIONS = {
    "release": partial(so.transport, sources={"a": 0, "b": "states:2:5"}),
    "origin": partial(so.transport, sources=0, backward=True),
    "connectivity": partial(so.connectivity, regions={"a": 0, "b": "states:2:5"}, lag=3),
    "residence": partial(so.residence_time, region="states:1:9"),
    "pathways": partial(so.pathways, source=0, target=9),
    "periodic": partial(so.pathways, source=0, target=9, periodic=True),
}
MATRICES = random_matrices(16, 10)


@pytest.fixture(scope="module")
def client():
    options = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, processes=False, set_as_default=False, **options) as client:
        yield client


@pytest.mark.parametrize("name", QUESTIONS)
def test_it_resumes_after_crashes(name, tmp_path, monkeypatch, tiny_pieces):
    tiny_pieces(segment=160)
    monkeypatch.setattr(sweeping, "CHUNK_BYTES", 8 * 10 * 6)
    monkeypatch.setattr(connectivity, "_MOST_WIDTH", 1)
    monkeypatch.setenv("STREAMOSEL_CHECKPOINT_SECONDS", "0")
    ask, out = partial(QUESTIONS[name], MATRICES), tmp_path / "r.zarr"
    assert until_it_finishes(monkeypatch, out, partial(ask, out=out))
    xr.testing.assert_allclose(ask(out=out), ask())


@pytest.mark.parametrize("name", QUESTIONS)
def test_it_runs_on_a_cluster_and_follows_an_append(name, tmp_path, client):
    ask, store, out = QUESTIONS[name], tmp_path / "c.zarr", tmp_path / "r.zarr"
    ask(so.write_cocycle(store, MATRICES[:9]), out=out)
    grown = ask(so.append_cocycle(store, MATRICES[9:]), out=out, client=client)
    xr.testing.assert_allclose(grown.compute(scheduler="synchronous"), ask(MATRICES))


def test_equal_row_sums_hint_at_a_transposed_matrix():
    A = np.array([[0.5, 0.3], [0.4, 0.4]])
    with pytest.warns(so.StreamoselWarning, match="Every row .* sums to 0.8.*transpose"):
        so.transport([A], 0)
    assert "warnings" not in so.transport([A.T], 0).attrs


@pytest.mark.parametrize(
    ("step", "message"),
    [(np.timedelta64(7, "D"), "is the duration"), ("2002-01-08T02:00+02:00", r"zone \+02:00")],
)
def test_a_duration_or_a_time_zone_is_refused_as_such(step, message):
    with pytest.raises(so.InputError, match=message):
        so.transport(eastward_drift(sea_grid(), 3), (12.5, -35.5), step=step)
