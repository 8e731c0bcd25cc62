"""Warnings from making a cocycle reach every result that comes from it."""

import warnings

import numpy as np
import pytest

import streamosel as so

ROWS_ARE_SOURCES = np.array([[0.9, 0.1, 0.0], [0.6, 0.3, 0.1], [0.5, 0.1, 0.4]])
TRANSPOSED = "look like probabilities"


@pytest.fixture
def doubtful(tmp_path):
    with pytest.warns(so.StreamoselWarning, match=TRANSPOSED):
        so.write_cocycle(tmp_path / "c.zarr", [ROWS_ARE_SOURCES] * 60)
    return so.open_cocycle(tmp_path / "c.zarr")


@pytest.mark.parametrize(
    "solve",
    [
        lambda c, **out: so.lyapunov_exponents(c[5:].repeat(2), 1, **out),
        lambda c, **out: so.oseledets_vectors(c, 2, **out),
        lambda c, **out: so.lyapunov_vectors(c, 2, "forward", **out),
        lambda c, **out: so.sacker_sell_spectrum(c, 2, **out),
        lambda c, **out: so.floquet_modes(c[:1], 2, **out),
    ],
)
def test_every_solver_repeats_and_keeps_them(doubtful, solve, tmp_path):
    for out in None, tmp_path / "r.zarr", tmp_path / "r.zarr":
        with warnings.catch_warnings(record=True, action="always") as caught:
            assert TRANSPOSED in solve(doubtful, out=out).attrs["warnings"]
        assert sum(TRANSPOSED in str(each.message) for each in caught) == 1


def test_projectors_and_diagnostics_do_too(doubtful):
    with pytest.warns(so.StreamoselWarning, match=TRANSPOSED):
        so.dichotomy_projector(doubtful, -0.4, 30)
    with pytest.warns(so.StreamoselWarning, match=TRANSPOSED):
        result = so.oseledets_vectors(doubtful, 2)
    for derived in (
        so.vector_angles(result),
        so.subspace_angles(result, [1], [2]),
        so.finite_time_exponents(result, 5),
        so.equivariance(doubtful, result),
    ):
        assert TRANSPOSED in derived.attrs["warnings"]


def test_copies_and_appends_keep_them_once(doubtful, tmp_path):
    sound = so.write_cocycle(tmp_path / "sound.zarr", [ROWS_ARE_SOURCES.T] * 5)
    assert "warnings" not in sound.provenance
    with warnings.catch_warnings(action="ignore"):
        copy = so.write_cocycle(tmp_path / "copy.zarr", doubtful)
        so.append_cocycle(tmp_path / "sound.zarr", doubtful)
        longer = so.append_cocycle(tmp_path / "sound.zarr", [ROWS_ARE_SOURCES.T])
    assert (
        copy.provenance["warnings"]
        == longer.provenance["warnings"]
        == doubtful.provenance["warnings"]
    )


def test_a_reader_keeps_its_doubts_but_not_its_remarks(tmp_path):
    (tmp_path / "a.csv").write_text("1,1,0.5\n2,1,0.5\n2,2,1\n")
    (tmp_path / "b.csv").write_text("1,1,0.25\n2,1,0.75\n2,2,1\n")
    with pytest.warns(so.StreamoselWarning, match="count from 1"):
        so.import_matrices(tmp_path / "a.csv", tmp_path / "c.zarr", layout="triplets")
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            c = so.import_matrices(
                tmp_path / "b.csv",
                tmp_path / "c.zarr",
                append=True,
                layout="triplets",
                index_base=1,
                dim=2,
            )
    (kept,) = c.provenance["warnings"]
    assert "count from 1" in kept and "not added again" in str(caught[-1].message)


def test_a_model_keeps_them_in_memory_and_in_a_store(tmp_path):
    with pytest.warns(so.StreamoselWarning, match="jumps in x"):
        c = so.tangent_cocycle(lambda t, x: 1 - 0.5 * np.sign(x), [-1.03], 20, 0.1, substeps=1)
    for each in c, so.write_cocycle(tmp_path / "c.zarr", c):
        with pytest.warns(so.StreamoselWarning, match="jumps in x"):
            assert "jumps in x" in so.lyapunov_exponents(each, 1).attrs["warnings"]
