import contextlib
import gc
import json
import re
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from known import constant_rates

import streamosel as so

STORES = Path(__file__).parents[2] / "stores"


def random_matrices(count, d, seed=0):
    rng = np.random.default_rng(seed)
    return [
        sp.random_array((d, d), density=rng.uniform(), random_state=rng) * 3 for _ in range(count)
    ]


def dense(matrices):
    return np.array([sp.csr_array(A).toarray() for A in matrices])


@settings(
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.integers(1, 12), st.integers(1, 30), st.integers(100, 5000), st.integers(0, 99))
def test_matrices_come_back_whole(tmp_path, tiny_pieces, count, d, slab, seed):
    tiny_pieces(slab=slab, block=5 * slab)
    forms = [sp.csr_array, sp.csc_matrix, sp.coo_array, sp.lil_array, lambda A: A.toarray()]
    A = [forms[(n + seed) % 5](M) for n, M in enumerate(random_matrices(count, d, seed))]
    c = so.write_cocycle(tmp_path / "c.zarr", iter(A), overwrite=True)
    assert (len(c), c.dim) == (count, d)
    assert np.array_equal(dense(c), dense(A))
    assert isinstance(c[-1], sp.csr_array)
    assert so.verify(tmp_path / "c.zarr")["ok"]


def test_views(tmp_path):
    A = random_matrices(10, 4)
    view = so.write_cocycle(tmp_path / "c.zarr", A, dt=0.5)[2:9][1:-1]
    assert (len(view), view.t0, view.dt) == (5, 1.5, 0.5)
    assert np.array_equal(dense(view), dense(A[3:8]))
    with pytest.raises(IndexError):
        view[5]
    with pytest.raises(so.InputError, match="skip"):
        view[::2]
    copy = so.write_cocycle(tmp_path / "copy.zarr", view)
    assert (copy.t0, copy.dt) == (1.5, 0.5)


def test_untidy_matrices_just_work_and_are_left_alone(tmp_path):
    unsorted = sp.csr_array((np.float32([1, 2, 3]), [1, 0, 1], [0, 3, 3]), shape=(2, 2))
    small = sp.coo_array((np.int8([100, 100]), ([0, 0], [1, 1])), shape=(2, 2))
    c = so.write_cocycle(
        tmp_path / "c.zarr", [unsorted, small, np.eye(2, dtype=bool), [[1, 2], [3, 4]]]
    )
    expected = [[[2, 4], [0, 0]], [[0, 200], [0, 0]], np.eye(2), [[1, 2], [3, 4]]]
    assert np.array_equal(dense(c), expected)
    assert unsorted.indices.tolist() == [1, 0, 1]


def test_a_generator_may_reuse_its_buffer(tmp_path):
    def matrices(buffer):
        for n in range(5):
            (buffer if isinstance(buffer, np.ndarray) else buffer.data)[:] = n + 2
            yield buffer

    for buffer in (np.ones((2, 2)), sp.csr_array(np.ones((2, 2)))):
        c = so.write_cocycle(tmp_path / "c.zarr", matrices(buffer), overwrite=True)
        assert [A[0, 0] for A in c] == [2, 3, 4, 5, 6]


def corrupted(attribute, position, value, form=sp.csr_array):
    A = form(np.ones((3, 3)))
    getattr(A, attribute)[position] = value
    return A


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (np.ones((3, 4)), "square"),
        (sp.eye_array(4), "one size"),
        (np.ones(3), "square"),
        (np.diag([1, np.nan, 1]), "nan in row 1, column 1"),
        (corrupted("data", 5, np.inf), "inf in row 1, column 2"),
        (np.ma.masked_equal(np.eye(3), 0), "nan"),
        (np.eye(3) * 1j, "complex"),
        (corrupted("indices", 2, 3), "indices"),
        (corrupted("indices", 2, -1), "indices"),
        (corrupted("indices", 2, 10**6, sp.csc_array), "indices"),
        (corrupted("indptr", 1, 50), "indices"),
        (corrupted("row", 1, 50, sp.coo_array), "indices"),
        ("matrix.npz", "real numbers"),
        (None, "real numbers"),
    ],
)
def test_bad_matrices_are_refused_by_step(tmp_path, bad, message):
    matrices = [np.eye(3), np.eye(3), bad, np.eye(3)]
    with pytest.raises(so.InputError, match=f"step 2.*{message}"):
        so.write_cocycle(tmp_path / "c.zarr", matrices)
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(so.InputError, match=f"step 2.*{message}"):
        so.lyapunov_exponents(matrices, 1)


@pytest.mark.parametrize("matrices", [[], iter([]), np.eye(3), sp.eye_array(3), 5])
def test_what_is_no_cocycle(tmp_path, matrices):
    with pytest.raises(so.InputError):
        so.write_cocycle(tmp_path / "c.zarr", matrices)
    with pytest.raises(so.InputError):
        so.lyapunov_exponents(matrices, 1)


@pytest.mark.parametrize("dt", [0, -1, np.nan, "7d"])
def test_bad_time_steps(tmp_path, dt):
    with pytest.raises(so.InputError, match="dt"):
        so.write_cocycle(tmp_path / "c.zarr", [np.eye(2)], dt=dt)


def test_dated_results(tmp_path):
    c = so.write_cocycle(
        tmp_path / "c.zarr", constant_rates([2, 1], 48)[0], 1 / 24, t0="2002-03-01"
    )
    for out in (None, tmp_path / "r.zarr"):
        result = so.oseledets_vectors(c[1:], 1, out=out)
        assert result.time.values[4] == np.datetime64("2002-03-01T05:00")
        assert result.exponents[0] == pytest.approx(24 * np.log(2), rel=0.02)
        result.to_netcdf(tmp_path / "r.nc")


def test_row_stochastic_matrices_are_warned_of(tmp_path, recwarn):
    A = np.random.default_rng(0).random((5, 5))
    so.write_cocycle(tmp_path / "columns.zarr", [A / A.sum(axis=0)])
    so.write_cocycle(tmp_path / "both.zarr", [np.eye(5)])
    assert not recwarn
    with pytest.warns(so.StreamoselWarning, match="--transpose"):
        so.write_cocycle(tmp_path / "rows.zarr", [A / A.sum(axis=1, keepdims=True)])


def test_many_small_matrices_make_few_files(tmp_path):
    A = np.random.default_rng(0).standard_normal((100_000, 8, 8))
    c = so.write_cocycle(tmp_path / "c.zarr", A)
    assert len(list((tmp_path / "c.zarr").rglob("*"))) < 2000
    assert np.array_equal(c[87_654].toarray(), A[87_654])


def test_reading_leaves_no_file_open(tmp_path, tiny_pieces):
    tiny_pieces(slab=1000, block=2000)
    c = so.write_cocycle(tmp_path / "c.zarr", constant_rates([3, 2, 1], 200)[0])
    gc.disable()  # a long run would be out of descriptors before a collection
    try:
        so.oseledets_vectors(c, 2)
        assert not [file for file in psutil.Process().open_files() if str(tmp_path) in file.path]
    finally:
        gc.enable()


def test_the_specifications_recipe_reads_a_store(tmp_path, tiny_pieces):
    tiny_pieces(slab=1000, block=3000)
    A = random_matrices(6, 20)
    so.write_cocycle(tmp_path / "c.zarr", A)
    recipe = {}
    exec(re.search(r"```python\n(.*?)```", (STORES / "README.md").read_text(), re.S)[1], recipe)
    assert np.array_equal(
        dense(recipe["read_matrix"](tmp_path / "c.zarr", n) for n in range(6)), dense(A)
    )
    assert len(list(zarr.open_group(tmp_path / "c.zarr", mode="r")["blocks"].groups())) > 2


def damage(file, how):
    content = bytearray(file.read_bytes())
    if how == "missing":
        return file.unlink()
    if how == "cut":
        return file.write_bytes(content[:-1])
    content[{"first": 0, "middle": len(content) // 2, "last": -1}[how]] ^= 4
    return file.write_bytes(content)


@pytest.mark.parametrize("how", ["missing", "cut", "first", "middle", "last"])
def test_no_damaged_file_is_read_as_data(tmp_path, tiny_pieces, how):
    tiny_pieces(slab=1000, block=4000)
    A, _ = constant_rates([3, 2, 1], 50)
    so.write_cocycle(tmp_path / "whole.zarr", A)
    so.oseledets_vectors(tmp_path / "whole.zarr", 1, out=tmp_path / "result.zarr")
    for original in ("whole.zarr", "result.zarr"):
        for file in [f for f in (tmp_path / original).rglob("*") if f.is_file()]:
            intact = file.read_bytes()
            damage(file, how)
            try:
                assert not so.verify(tmp_path / original)["ok"], file
            except so.InputError:
                assert file.parent.name == original
            if file.name.startswith("c.") and file.parent.parent.name != "sweep":
                with pytest.raises(so.InputError, match="damaged"):
                    out = tmp_path / original if original == "result.zarr" else None
                    so.oseledets_vectors(tmp_path / "whole.zarr", 1, out=out).load()
            file.write_bytes(intact)


def test_verify_notices_any_changed_byte_of_metadata(tmp_path):
    store = tmp_path / "c.zarr"
    so.write_cocycle(store, [np.eye(2)])
    for file in store.rglob("zarr.json"):
        intact = file.read_bytes()
        for i in range(len(intact)):
            file.write_bytes(intact[:i] + bytes([intact[i] ^ 4]) + intact[i + 1 :])
            with contextlib.suppress(so.InputError):
                assert not so.verify(store)["ok"], (file, intact[max(i - 20, 0) : i + 1])
        file.write_bytes(intact)


def test_verify_names_exactly_the_steps_that_cannot_be_read(tmp_path, tiny_pieces, command):
    tiny_pieces(slab=2000, block=5000)
    c = so.write_cocycle(tmp_path / "c.zarr", constant_rates([3, 2, 1], 90)[0])
    damage(sorted(tmp_path.glob("c.zarr/blocks/*/data/c.0"))[1], "middle")
    ((first, last),) = so.verify(tmp_path / "c.zarr")["damaged_steps"]
    for n in range(90):
        if first <= n <= last:
            with pytest.raises(so.InputError, match=f"steps {first} to {last}"):
                c[n]
        else:
            assert c[n].nnz == 9
    outcome = command("verify", tmp_path / "c.zarr")
    assert outcome.exit_code == 2
    assert f"steps {first} to {last}" in outcome.stderr


def test_a_chunk_from_elsewhere_is_noticed(tmp_path):
    for name, value in (("a.zarr", 2.0), ("b.zarr", 3.0)):
        so.write_cocycle(tmp_path / name, [np.eye(2) * value])
    shutil.copy(*(next(tmp_path.glob(f"{name}.zarr/blocks/*/data/c.0")) for name in "ba"))
    with pytest.raises(so.InputError, match="checksum"):
        so.open_cocycle(tmp_path / "a.zarr")[0]


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_consolidating_with_zarr_is_no_damage(tmp_path):
    shutil.copytree(STORES / "format-1", tmp_path, dirs_exist_ok=True)
    cocycle, out = tmp_path / "cocycle.zarr", tmp_path / "vectors.zarr"
    before = xr.open_zarr(out).load()
    for store in (cocycle, out):
        zarr.consolidate_metadata(store)
        assert so.verify(store)["ok"]
    again = so.oseledets_vectors(cocycle, 2, steps=slice(0, None, 10), out=out)
    xr.testing.assert_identical(again, before)
    zarr.open_array(out / "exponents", mode="r+").attrs["units"] = "1/year"
    zarr.consolidate_metadata(out)
    with pytest.raises(so.InputError, match="changed or damaged"):
        so.verify(out)


def test_a_server_that_ignores_ranges(tmp_path, tiny_pieces, command):
    pytest.importorskip("aiohttp")
    tiny_pieces(slab=1000, block=5000)
    A, _ = constant_rates([3, 2, 1], 90)
    so.write_cocycle(tmp_path / "c.zarr", A)
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/c.zarr"
        try:
            assert np.array_equal(dense(so.open_cocycle(url)), A)
            found = json.loads(command("exponents", url, "-k", 2, "--json").stdout)["exponents"]
            assert so.verify(url)["ok"]
            damage(next(tmp_path.glob("c.zarr/blocks/*/data/c.0")), "cut")
            assert not so.verify(url)["ok"]
        finally:
            server.shutdown()
    np.testing.assert_allclose(found, so.lyapunov_exponents(A, 2).exponents)


def test_a_newer_format_is_refused(tmp_path):
    so.write_cocycle(tmp_path / "c.zarr", [np.eye(2)])
    root = tmp_path / "c.zarr" / "zarr.json"
    metadata = json.loads(root.read_text())
    metadata["attributes"]["streamosel_format"] = 3
    root.write_text(json.dumps(metadata))
    with pytest.raises(so.InputError, match="Upgrade"):
        so.open_cocycle(root.parent)


def test_the_frozen_stores_of_format_1_open_whole(tmp_path):
    """They hold the cocycle that is built again here, on three boxes of a dated grid."""
    shutil.copytree(STORES / "format-1", tmp_path, dirs_exist_ok=True)
    S = np.eye(3) + np.arange(61)[:, None, None] % 3 / 4 * np.eye(3, k=1)
    A = S[1:] @ np.diag([4, 2, 1]) @ np.linalg.inv(S[:-1])
    c = so.open_cocycle(tmp_path / "cocycle.zarr")
    assert (c.dt, c.epoch, c.grid.mask.tolist()) == (0.5, "2002-01-01 00:00:00", [[1, 1], [0, 1]])
    assert abs(dense(c) - A).max() < 1e-14
    assert all(so.verify(tmp_path / name)["ok"] for name in ("cocycle.zarr", "vectors.zarr"))

    result = xr.open_zarr(tmp_path / "vectors.zarr").load()
    assert result.time.values[1] == np.datetime64("2002-01-06")
    assert result.lon.values.tolist() == [10.5, 11.5, 11.5]
    assert abs(result.exponents - 2 * np.log([4, 2])).max() < 0.01
    true = S[30][:, :2].T / np.linalg.norm(S[30][:, :2], axis=0)[:, None]
    assert abs(abs(result.vectors[3]) - true).max() < 1e-7
    # It still counts as the answer to its question, and can still be extended.
    question = {"k": 2, "steps": slice(0, None, 10), "out": tmp_path / "vectors.zarr"}
    with pytest.warns(so.StreamoselWarning, match="estimates can be far too small"):
        xr.testing.assert_identical(so.oseledets_vectors(c, **question), result)
    longer = so.oseledets_vectors(so.append_cocycle(tmp_path / "cocycle.zarr", A), **question)
    assert longer.extended_from == 60
