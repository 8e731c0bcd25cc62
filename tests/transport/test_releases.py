"""Releases and origins, against products worked out by hand."""

import numpy as np
import pytest
import xarray as xr
from chains import between, eastward_drift, on_grid, random_matrices, random_walk, sea_grid
from scipy.sparse.linalg import LinearOperator

import streamosel as so
from streamosel._transport import sweeping


def pushed(matrices, mass):
    found = [mass]
    for A in matrices:
        found.append(A @ found[-1])
    return np.array(found)


def test_a_uniform_drift_carries_a_release_and_finds_its_origin():
    c = eastward_drift(grid := sea_grid(), 12)
    patch = (20, 24, -39, -34)

    def even(shift):
        return grid.areas * between(grid, 20 + shift, 24 + shift, -39, -34)

    release = so.transport(c, {"patch": patch}, step="2002-01-15").sel(source="patch")
    assert release.step.values.tolist() == list(range(2, 13))
    assert release.mass.values[3] == pytest.approx(even(3) / even(0).sum())
    assert release.remaining.values == pytest.approx([1] * 7 + [0.75, 0.5, 0.25, 0])
    origin = so.transport(c, patch, backward=True).isel(source=0)
    assert origin.step.values.tolist() == list(range(13))
    assert origin.mass.values[7] == pytest.approx(even(-5) / even(0).sum())
    assert origin.remaining.values[:3] == pytest.approx([0.5, 0.75, 1])


def test_a_biased_walk_drifts_and_spreads_at_the_known_rates():
    x = np.arange(201) - 100
    c = so.as_cocycle([random_walk(201, 0.3, 0.1)]).repeat(80)
    mass = so.transport(c, 100, steps=[80]).mass.values[0, 0]
    assert (mass @ x, mass @ (x - 16) ** 2) == pytest.approx((80 * 0.2, 80 * (0.4 - 0.2**2)))


def test_an_origin_weighs_boxes_by_their_areas():
    grid = sea_grid()
    matrices, region = random_matrices(3, grid.dim), between(grid, 12, 15, -39, -32)
    bound_for_it = region @ matrices[2] @ matrices[1] @ matrices[0]
    origin = so.transport(on_grid(matrices, grid), region, backward=True).mass.values[0, 0]
    assert origin == pytest.approx(grid.areas * bound_for_it / grid.areas[region].sum())


@pytest.mark.parametrize("seed", range(6))
def test_any_steps_in_any_pieces_give_the_same_products(seed, tmp_path, tiny_pieces, monkeypatch):
    tiny_pieces(slab=3000, segment=600)
    monkeypatch.setattr(sweeping, "CHUNK_BYTES", 8 * 12 * 2 * (1 + seed))
    monkeypatch.setattr(sweeping, "SLAB_BYTES", [100, 3000][seed % 3 > 0])
    rng, matrices = np.random.default_rng(seed), random_matrices(40, 12, seed)
    c, sources = so.write_cocycle(tmp_path / "c.zarr", matrices), rng.random((2, 12))
    backward, step = seed % 2, int(rng.integers(15, 25))
    steps = np.sort(rng.choice(step + 1, 9, replace=False))
    wanted = pushed(matrices[:step].mT[::-1] if backward else matrices[step:], sources.T).mT
    steps = steps if backward else step + steps[steps <= 40 - step]
    found = so.transport(c, sources, step=step, backward=backward, steps=steps, out=tmp_path / "r")
    assert found.mass.values == pytest.approx(wanted[abs(steps - step)])
    assert found.remaining.values == pytest.approx(wanted[abs(steps - step)].sum(axis=2))


@pytest.mark.parametrize("steps", [None, slice(None, None, 4), slice(-3, None)])
def test_a_release_extends_after_an_append(tmp_path, monkeypatch, steps):
    monkeypatch.setattr(sweeping, "CHUNK_BYTES", 8 * 12 * 3)
    matrices, store, out = random_matrices(30, 12), tmp_path / "c.zarr", tmp_path / "r.zarr"
    so.transport(so.write_cocycle(store, matrices[:17]), 3, steps=steps, out=out)
    grown = so.transport(c := so.append_cocycle(store, matrices[17:]), 3, steps=steps, out=out)
    xr.testing.assert_allclose(grown, so.transport(c, 3, steps=steps))
    assert ("extended_from" in grown.attrs) == (steps != slice(-3, None))
    with pytest.raises(so.InputError, match="differing in: sources"):
        so.transport(c, 4, steps=steps, out=out)


def test_names_are_text_that_xarray_reads(tmp_path):
    names, out = ["Baía $x$", "007", "=1+1\n"], tmp_path / "r.zarr"
    so.transport(random_matrices(2, 5), dict(zip(names, range(3), strict=True)), out=out)
    assert xr.open_zarr(out).source.values.tolist() == names and so.verify(out)["ok"]


def test_operators_need_no_adjoint_to_go_forward():
    matrices = random_matrices(3, 5)
    operators = [LinearOperator((5, 5), A.__matmul__, dtype=float) for A in matrices]
    assert so.transport(operators, 0).mass.values[:, 0] == pytest.approx(
        pushed(matrices, np.eye(5)[0])
    )


@pytest.mark.parametrize(
    ("A", "cause"), [([[0.9, 0.1], [0.8, 0.2]], "transpose"), ([[1, -0.1], [0, 1]], "negative")]
)
def test_other_matrices_are_refused_by_every_question(A, cause):
    c = [np.eye(2), np.array(A)]
    for ask, places in [
        (so.transport, [0]),
        (so.connectivity, [0, 1]),
        (so.residence_time, [0]),
        (so.pathways, [0, 1]),
    ]:
        with pytest.raises(so.InputError, match=f"step 1.*{cause}"):
            ask(c, *places)
