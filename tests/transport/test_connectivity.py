"""Connectivity, against products worked out by hand."""

import numpy as np
import pytest
import xarray as xr
from chains import eastward_drift, random_matrices, sea_grid

import streamosel as so
from streamosel._transport import connectivity


def test_a_drift_connects_regions_by_their_overlap():
    regions = {"west": (10, 14, -40, -35), "east": (15.5, 30, -40, -35)}
    found = so.connectivity(eastward_drift(sea_grid(), 5), regions, "21d")
    assert found.sizes["time"] == 3
    assert found.share.values[1] == pytest.approx(np.array([[1 / 4, 1.5 / 4], [0, 11.5 / 14.5]]))
    assert found.remaining.values[1] == pytest.approx([1, 11.5 / 14.5])


@pytest.mark.parametrize(("width", "repeat", "lag"), [(2, 1, 3), (64, 4, 9), (3, 2, 0)])
def test_batches_and_periods_give_the_same_products(monkeypatch, tiny_pieces, width, repeat, lag):
    tiny_pieces(segment=800)
    monkeypatch.setattr(connectivity, "_MOST_WIDTH", width)
    matrices, regions = random_matrices(7, 12), np.random.default_rng(0).random((5, 12))
    found = so.connectivity(so.as_cocycle(matrices).repeat(repeat)[1:], regions, lag)
    assert found.sizes["time"] == 7 * repeat - lag
    for start, shares in enumerate(found.share.values, 1):
        mass = regions.T / regions.sum(axis=1)
        for step in range(start, start + lag):
            mass = matrices[step % 7] @ mass
        assert shares == pytest.approx((regions @ mass).T)


def test_it_extends_after_an_append(tmp_path):
    matrices, store, out = random_matrices(20, 6), tmp_path / "c.zarr", tmp_path / "r.zarr"
    regions = {"a": "states:0:3", "b": "states:4,5"}
    so.connectivity(so.write_cocycle(store, matrices[:9]), regions, 4, out=out)
    grown = so.connectivity(c := so.append_cocycle(store, matrices[9:]), regions, 4, out=out)
    xr.testing.assert_allclose(grown, so.connectivity(c, regions, 4))
    assert grown.extended_from == 9


@pytest.mark.parametrize(
    ("lag", "cause"), [(6, "longer than the data"), ("10d", "steps of 7d"), (1.5, "whole number")]
)
def test_a_bad_lag_is_refused(lag, cause):
    with pytest.raises(so.InputError, match=cause):
        so.connectivity(eastward_drift(sea_grid(), 5), (10, 14, -40, -35), lag)


def test_negative_steps_count_from_the_last_possible_start():
    c = [np.eye(2)] * 6
    assert so.connectivity(c, 0, 2, steps=[-1]).step.values.tolist() == [4]
    assert so.connectivity(c, 0, 2, steps=slice(-2, None)).step.values.tolist() == [3, 4]
