"""Each format, from its usual writer, gives the matrices that were written."""

import gzip
import shutil
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import zarr

import streamosel as so
from streamosel._engine.execution.progress import Progress
from streamosel._readers.matrices.options import ReadOptions
from streamosel._readers.matrices.plan import make_plan

pytestmark = pytest.mark.filterwarnings("error::streamosel.StreamoselWarning")

FIXTURES = Path(__file__).parent / "import_fixtures"
MATRICES = np.array([[[n, 0, 0.5], [0, 0, 0], [-1, 2 * n, 0.25]] for n in (1, 2, 3, 4)])
LAST = MATRICES[3]


@pytest.fixture
def imported(tmp_path):
    def run(files, **options):
        cocycle = so.import_matrices(files, tmp_path / "c.zarr", overwrite=True, **options)
        return np.array([A.toarray() for A in cocycle])

    return run


def plan_of(path, **options):
    defaults = dict.fromkeys(ReadOptions.__dataclass_fields__)
    return make_plan([path], ReadOptions(**defaults | options), Progress(False))


def gzipped_matrix_market(path, A):
    with gzip.open(path, "wb") as file:
        scipy.io.mmwrite(file, sp.coo_array(A))


def saved_as(form):
    return lambda path, A: sp.save_npz(path, sp.coo_array(A).asformat(form))


ONE_A_FILE = {
    **{f"{form}.npz": saved_as(form) for form in ("csr", "csc", "coo", "bsr", "dia")},
    "plain.npy": np.save,
    "fortran.npy": lambda path, A: np.save(path, np.asfortranarray(A, ">f4")),
    "named.npz": lambda path, A: np.savez(path, P=A, dt=0.5, x=np.arange(3), note="text"),
    "sparse.mtx": lambda path, A: scipy.io.mmwrite(path, sp.coo_array(A)),
    "dense.mtx": scipy.io.mmwrite,
    "sparse.mtx.gz": gzipped_matrix_market,
    "sparse.mat": lambda path, A: scipy.io.savemat(path, {"P": sp.csc_array(A), "dt": 1}),
    "savetxt.txt": np.savetxt,
    "savetxt.csv.gz": lambda path, A: np.savetxt(path, A, delimiter=",", header="a title"),
    "pandas.csv": lambda path, A: pd.DataFrame(A).to_csv(path),
    "unindexed.csv": lambda path, A: pd.DataFrame(A).to_csv(path, index=False),
    "labelled.csv": lambda path, A: pd.DataFrame(A, list("abc"), list("abc")).to_csv(path),
    "european.csv": lambda path, A: pd.DataFrame(A).to_csv(path, sep=";", decimal=","),
}


@pytest.mark.parametrize("name", ONE_A_FILE)
def test_one_matrix_a_file(tmp_path, imported, name):
    for number, A in zip((8, 9, 10, 11), MATRICES, strict=True):
        ONE_A_FILE[name](tmp_path / f"{number}_{name}", A)
    files = sorted(tmp_path.glob(f"*_{name}"))
    np.testing.assert_array_equal(imported(files), MATRICES)


def cell_array(items):
    cells = np.empty(len(items), dtype=object)
    for n, item in enumerate(items):
        cells[n] = item
    return cells


def matlab(value):
    return lambda path: scipy.io.savemat(path, {"A": value, "N": 2}, do_compression=True)


TIME_LAST = np.ascontiguousarray(np.moveaxis(MATRICES, 0, 2))
ALL_IN_ONE = {
    "stack.npy": lambda path: np.save(path, MATRICES),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(MATRICES)),
    "last.npy": lambda path: np.save(path, TIME_LAST),
    "stack.npz": lambda path: np.savez_compressed(path, A=MATRICES, t=np.arange(4)),
    "last.npz": lambda path: np.savez_compressed(path, A=TIME_LAST),
    "fortran.npz": lambda path: np.savez(path, A=np.asfortranarray(TIME_LAST)),
    "positional.npz": lambda path: np.savez(path, *MATRICES),
    "last.mat": matlab(TIME_LAST),
    "first.mat": matlab(MATRICES),
    "wide.mat": matlab(np.hstack(MATRICES)),
    "sparse_wide.mat": matlab(sp.csc_array(np.hstack(MATRICES))),
    "cells.mat": matlab(cell_array([*MATRICES[:2], *map(sp.csc_array, MATRICES[2:])])),
}


@pytest.mark.parametrize("name", ALL_IN_ONE)
def test_many_matrices_in_one_file_from_any_step(tmp_path, imported, name):
    ALL_IN_ONE[name](tmp_path / name)
    np.testing.assert_array_equal(imported(tmp_path / name), MATRICES)
    resumed = plan_of(tmp_path / name, transpose=True).matrices(1, 3)
    np.testing.assert_array_equal([sp.coo_array(A).toarray().T for A in resumed], MATRICES[1:3])


@pytest.mark.parametrize(
    ("name", "variable", "expected"),
    [
        *[("octave_v7.mat", v, MATRICES) for v in ("cells", "stack", "wide", "steps.A", "run.P")],
        ("octave_v6.mat", None, MATRICES),
        ("octave_v4.mat", None, MATRICES),
        ("octave_ascii.mat", None, [LAST]),
        *[("hdf5storage.mat", v, MATRICES) for v in ("cells", "stack", "run.wide")],
        ("anndata.h5ad", None, [LAST]),
        ("anndata_groups.h5", None, MATRICES),
        ("anndata_groups.h5", "steps", MATRICES),
        ("anndata_groups.h5", "/steps/11", [LAST]),
    ],
)
def test_files_from_other_programs(imported, name, variable, expected):
    np.testing.assert_array_equal(imported(FIXTURES / name, variable=variable), expected)


def test_anndata_zarr_and_a_lost_chunk(tmp_path, imported):
    store = tmp_path / "anndata.zarr"
    with zipfile.ZipFile(FIXTURES / "anndata_zarr.zip") as archive:
        archive.extractall(store)
    np.testing.assert_array_equal(imported(store), [LAST])
    (store / "X" / "data" / "0").unlink()
    with pytest.raises(so.InputError, match="lacks some of its chunks"):
        imported(store)


@pytest.mark.parametrize("shards", [None, (2, 3, 3)])
def test_a_zarr_array_and_a_lost_chunk(tmp_path, imported, shards):
    store = tmp_path / "A.zarr"
    zarr.create_array(store, data=MATRICES, chunks=(1, 3, 3), shards=shards)
    np.testing.assert_array_equal(imported(store), MATRICES)
    shutil.rmtree(store / "c" / "1")
    with pytest.warns(so.StreamoselWarning, match="lacks 1 of its chunks"):
        imported(store)


def test_matlab_73_sparse(tmp_path, imported):
    """No free program writes these, so the groups follow MATLAB's own files."""
    h5py = pytest.importorskip("h5py")

    def write(group, A):
        A = sp.csc_array(A)
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(A.shape[0]))
        group["jc"] = A.indptr.astype(np.uint64)
        if A.nnz:
            group["data"], group["ir"] = A.data, A.indices.astype(np.uint64)
        return group.ref

    path = shutil.copy(FIXTURES / "hdf5storage.mat", tmp_path)
    with h5py.File(path, "r+") as file:
        write(file.create_group("wide"), np.hstack(MATRICES))
        file["cells"][1, 0] = write(file["#refs#"].create_group("one"), MATRICES[1])
        file["cells"][2, 0] = write(file["#refs#"].create_group("zero"), np.zeros((3, 3)))
    np.testing.assert_array_equal(imported(path, variable="wide"), MATRICES)
    expected = MATRICES * np.array([1, 1, 0, 1])[:, None, None]
    np.testing.assert_array_equal(imported(path, variable="cells"), expected)


@pytest.mark.parametrize("form", [np.asarray, sp.coo_array])
@pytest.mark.parametrize(
    ("symmetry", "A"), [("symmetric", LAST + LAST.T), ("skew-symmetric", LAST - LAST.T)]
)
def test_matrix_market_triangles(tmp_path, imported, form, symmetry, A):
    scipy.io.mmwrite(tmp_path / "A.mtx", form(A), symmetry=symmetry)
    np.testing.assert_array_equal(imported(tmp_path / "A.mtx"), [A])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("pattern general\n2 2 1\n1 2\n", [[0, 1], [0, 0]]),
        ("real general\n2 2 0\n", [[0, 0], [0, 0]]),
        ("REAL General\r\n% note\r\n\r\n2 2 2\r\n1 1 1.0D-3\r\n2 1 5d0\r\n", [[1e-3, 0], [5, 0]]),
        ("real general\n2 2 1\n2 2 0,5\n", [[0, 0], [0, 0.5]]),
    ],
)
def test_matrix_market_as_typed(tmp_path, imported, text, expected):
    (tmp_path / "A.mtx").write_text(f"%%MatrixMarket matrix coordinate {text}", "utf-16")
    np.testing.assert_array_equal(imported(tmp_path / "A.mtx"), [expected])


@pytest.mark.parametrize("join", [np.hstack, np.vstack])
def test_blocks_outside_matlab_must_be_asked_for(tmp_path, imported, join):
    np.save(tmp_path / "A.npy", join(MATRICES))
    sp.save_npz(tmp_path / "A.npz", sp.csr_array(join(MATRICES)))
    np.savetxt(tmp_path / "A.txt", join(MATRICES))
    for name in ("A.npy", "A.npz", "A.txt"):
        np.testing.assert_array_equal(imported(tmp_path / name, layout="blocks"), MATRICES)
        with pytest.raises(so.InputError, match="--layout blocks"):
            imported(tmp_path / name)


def test_a_cube_says_which_axis_was_taken_as_time(tmp_path, imported):
    np.save(tmp_path / "A.npy", MATRICES[:3])
    scipy.io.savemat(tmp_path / "A.mat", {"A": TIME_LAST[..., :3]})
    for name, layout in (("A.npy", "time-first"), ("A.mat", "time-last")):
        with pytest.warns(so.StreamoselWarning, match=layout):
            np.testing.assert_array_equal(imported(tmp_path / name), MATRICES[:3])
    chosen = imported(tmp_path / "A.mat", layout="time-first")
    np.testing.assert_array_equal(chosen, TIME_LAST[..., :3])


def test_several_variables_are_listed_and_a_pattern_takes_a_series(tmp_path, imported):
    path = tmp_path / "A.mat"
    scipy.io.savemat(path, {"A10": LAST, "A9": MATRICES[0], "B": np.eye(2), "dt": 1})
    with pytest.raises(so.InputError, match=r"A10 \(3 x 3\), A9 \(3 x 3\), B \(2 x 2\)\."):
        imported(path)
    with pytest.raises(so.InputError, match=r"no variable 'C'.*A9"):
        imported(path, variable="C")
    np.testing.assert_array_equal(imported(path, variable="A*"), MATRICES[[0, 3]])


@pytest.mark.parametrize("name", ["A.npy", "A.npz"])
def test_a_stack_is_streamed(tmp_path, name):
    stack = np.arange(500 * 100 * 100.0).reshape(500, 100, 100)
    (np.save if name == "A.npy" else np.savez)(tmp_path / name, stack)
    tracemalloc.start()
    corners = [A[0, 0] for A in plan_of(tmp_path / name).matrices(0, 500)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(corners, stack[:, 0, 0])
    assert peak < stack.nbytes / 2


def test_a_flipped_bit_in_an_uncompressed_archive_is_refused(tmp_path, imported, monkeypatch):
    path, matrices = tmp_path / "A.npz", np.tile(MATRICES, (100, 1, 1))
    np.savez(path, A=matrices)
    # Seeking would skip the checksum in later versions of Python.
    monkeypatch.setattr(zipfile.ZipExtFile, "seek", None)
    np.testing.assert_array_equal(list(plan_of(path).matrices(301, 400)), matrices[301:])
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(so.InputError, match="CRC"):
        imported(path)
