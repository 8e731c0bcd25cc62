"""The vorticity that is kept with the matrices."""

import os
import pickle
import shutil

import numpy as np
import pytest
from crashes import until_it_finishes

import streamosel as so
from streamosel._building.build import build_cocycle
from streamosel._building.recipe import Recipe, WithVorticity
from streamosel._cocycle.cocycle import has_vorticity, vorticity_of
from streamosel._store.description import Description

DIM, LENGTH, DT = 9, 40, 0.5
VORTICITY = np.random.default_rng(0).integers(-99, 99, (LENGTH, DIM)) / 8


def matrices(start, stop):
    for step in range(start, stop):
        matrix = WithVorticity(np.triu(np.full((DIM, DIM), step + 1.0)))
        matrix.turning = VORTICITY[step] * DT
        yield matrix


def build(path):
    recipe = Recipe({"made": "up"}, matrices, Description(dt=DT), LENGTH, independent=True)
    return build_cocycle(path, recipe)


@pytest.fixture(autouse=True)
def without_syncing(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.mark.parametrize(("slab", "block"), [(200, 500), (2000, 8000)])
def test_views_repeats_and_copies_keep_it(tmp_path, tiny_pieces, slab, block):
    tiny_pieces(slab=slab, block=block)
    c = pickle.loads(pickle.dumps(build(tmp_path / "c.zarr")))
    for a, b in np.sort(np.random.default_rng(1).integers(0, LENGTH + 1, (20, 2))):
        assert np.array_equal(vorticity_of(c[a:b]), VORTICITY[a:b])
    view, expected = c[3:10].repeat(4)[5:26], np.tile(VORTICITY[3:10], (4, 1))[5:26]
    assert has_vorticity(view) and np.array_equal(vorticity_of(view), expected)
    assert np.array_equal(vorticity_of(so.write_cocycle(tmp_path / "copy.zarr", view)), expected)
    slower = so.write_cocycle(tmp_path / "slower.zarr", view, dt=2 * DT)
    assert np.array_equal(vorticity_of(slower), expected / 2)


def test_a_build_that_is_killed_keeps_it(tmp_path, monkeypatch, tiny_pieces):
    tiny_pieces(slab=2000, block=4000)
    monkeypatch.setattr("streamosel._building.writer.checkpoint_seconds", lambda: 0)
    monkeypatch.setattr("streamosel._building.writer.next_size", lambda *_: 1)
    out = tmp_path / "c.zarr"
    assert until_it_finishes(monkeypatch, out, lambda: build(out)) > 1
    assert np.array_equal(vorticity_of(so.open_cocycle(out)), VORTICITY)


def test_appends_keep_it_while_their_blocks_are_joined(tmp_path):
    c, out = build(tmp_path / "c.zarr"), tmp_path / "grown.zarr"
    so.write_cocycle(out, c[:1])
    grown = [so.append_cocycle(out, [c[n]] if n == 20 else c[n : n + 1]) for n in range(1, LENGTH)]
    expected = np.where(np.arange(LENGTH)[:, None] == 20, np.nan, VORTICITY)
    assert so.info(out)["blocks"] < LENGTH / 2
    for reader in (grown[3], grown[-1]):
        np.testing.assert_array_equal(vorticity_of(reader), expected[: len(reader)])
    whole = grown[-1]
    assert has_vorticity(whole[:20]) and has_vorticity(whole[21:]) and not has_vorticity(whole)


@pytest.mark.parametrize("harm", ["remove", "swap"])
def test_damage_is_noticed(tmp_path, tiny_pieces, harm):
    tiny_pieces(slab=2000, block=4000)
    c = build(tmp_path / "c.zarr")
    first, *_, last = sorted((tmp_path / "c.zarr").glob("blocks/*/turning/c.0"))
    first.unlink() if harm == "remove" else shutil.copy(last, first)
    with pytest.raises(so.InputError, match=r"vorticity is damaged at steps? 0"):
        vorticity_of(c)
