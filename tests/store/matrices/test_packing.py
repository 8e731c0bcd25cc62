"""Format 2: narrow arrays that lose nothing."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import zarr

import streamosel as so
from streamosel._store.matrices import blocks, slabs

STORES = Path(__file__).parents[3] / "stores"
VALUES = {
    "sixteenths": (lambda rng, n: rng.integers(1, 17, n) / 16, "uint8", False),
    "shares": (lambda rng, n: rng.integers(1, 2**15 + 1, n) / 2**15, "uint16", False),
    "huge counts": (lambda rng, n: rng.integers(1, 2**16, n) * 2.0**1008, "uint16", False),
    "subnormal": (lambda rng, n: rng.integers(1, 2**15, n) * 5e-324, "uint16", True),
    "twenty-fifths": (lambda rng, n: rng.integers(1, 26, n) / 25, "uint8", True),
    "signed": (lambda rng, n: rng.choice([-1.0, 1.0, 3.0], n), "uint8", True),
    "ratios": (lambda rng, n: rng.integers(1, 60, n) / rng.integers(60, 99, n), "uint16", True),
    "single": (lambda rng, n: rng.standard_normal(n, np.float32).astype(float), "float32", False),
    "double": (lambda rng, n: rng.standard_normal(n), "float64", False),
    "one odd": (lambda rng, n: np.append(rng.random(n - 1, np.float32), 0.1), "float64", False),
}


def recipe():
    code = re.search(r"```python\n(.*?)```", (STORES / "README.md").read_text(), re.S)[1]
    exec(code, names := {})
    return names["read_matrix"]


def scattered(rng, d, entries, values, reach=None):
    rows = rng.integers(0, d, entries)
    columns = (rows + rng.integers(-(reach or d), reach or d, entries)) % d
    A = sp.csr_array((np.ones(entries), (rows, columns)), shape=(d, d))
    A.data = values(rng, A.nnz)
    return A


def first_block(path):
    return next(zarr.open_group(path, mode="r")["blocks"].groups())[1]


def assert_kept(path, matrices):
    c, read = so.open_cocycle(path), recipe()
    assert so.verify(path)["ok"]
    for n, A in enumerate(matrices):
        for B in (c[n], read(path, n)):
            assert np.array_equal(B.indptr, A.indptr) and np.array_equal(B.indices, A.indices)
            assert B.data.tobytes() == A.data.tobytes()


def bytes_an_entry(path):
    size = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
    return size / so.info(path)["nonzeros"]


@pytest.mark.parametrize("name", VALUES)
def test_values_take_the_narrowest_type_that_keeps_their_bits(tmp_path, name):
    (values, kind, tabled), rng = VALUES[name], np.random.default_rng(1)
    matrices = [scattered(rng, 3000, 25_000, values) for _ in range(3)]
    so.write_cocycle(path := tmp_path / "c.zarr", matrices)
    assert_kept(path, matrices)
    block = first_block(path)
    assert (block["data"].dtype, "table" in block) == (kind, tabled)


@pytest.mark.parametrize(
    ("d", "reach", "kind"),
    [
        (256, None, "uint8"),
        (257, None, "uint16"),
        (65_536, None, "uint16"),
        (65_537, 900, "int16"),
        (200_000, 20_000, "int16"),
        (900_000, None, "int32"),
    ],
)
def test_columns_take_the_narrowest_type(tmp_path, monkeypatch, d, reach, kind):
    monkeypatch.setattr(slabs, "SLAB_BYTES", 1 << 20)  # bands, each to be read by itself
    rng = np.random.default_rng(d)
    matrices = [scattered(rng, d, min(5 * d, 10**6), VALUES["shares"][0], reach) for _ in range(2)]
    so.write_cocycle(path := tmp_path / "c.zarr", matrices)
    assert_kept(path, matrices)
    assert first_block(path)["indices"].dtype == kind
    assert kind != "int16" or bytes_an_entry(path) < 5


def test_differences_at_the_limits_of_16_bits(tmp_path):
    d, jumps = 400_000, [32_766, 32_767, 32_768, 32_769, 65_535, 65_536]
    rows = np.repeat(np.arange(len(jumps)), 2)
    edge = sp.csr_array((np.ones(12), (rows, np.ravel([[0, j] for j in jumps]))), shape=(d, d))
    full = sp.csr_array((np.ones(d), (np.full(d, 9), np.arange(d))), shape=(d, d))
    matrices = [edge + full, sp.csr_array((d, d)), edge]
    so.write_cocycle(path := tmp_path / "c.zarr", matrices)
    assert_kept(path, matrices)
    assert (first_block(path)["indices"].dtype, first_block(path)["counts"].dtype) == (
        "int16",
        "uint32",
    )


def test_blocks_of_one_store_may_differ(tmp_path):
    rng, path, matrices = np.random.default_rng(2), tmp_path / "c.zarr", []
    for values, *_ in list(VALUES.values())[4:] * 3:
        matrices.append(scattered(rng, 500, 9000, values))
        (so.append_cocycle if path.exists() else so.write_cocycle)(path, matrices[-1:])
    assert_kept(path, matrices)
    stored, held = (so.lyapunov_exponents(c, 2).local_exponents for c in (path, matrices))
    assert np.allclose(stored, held, rtol=0, atol=1e-12)


@pytest.mark.parametrize("array", ["counts", "indices", "far", "data", "table"])
@pytest.mark.parametrize("harm", ["flip", "cut", "remove"])
def test_damage_to_any_array_is_noticed(tmp_path, array, harm):
    A = scattered(np.random.default_rng(3), 70_000, 100_000, VALUES["signed"][0], 50)
    so.write_cocycle(path := tmp_path / "c.zarr", [A])
    chunk = next(path.glob(f"blocks/*/{array}/c.0"))
    content = chunk.read_bytes()
    chunk.unlink()
    if harm != "remove":
        chunk.write_bytes(bytes([content[0] ^ 1]) + content[1:] if harm == "flip" else content[:-1])
    assert so.verify(path)["damaged_steps"] == [[0, 0]]
    with pytest.raises(so.InputError, match=f"damaged at step 0.*{array}"):
        so.open_cocycle(path)[0]


def test_a_changed_scale_is_noticed(tmp_path):
    so.write_cocycle(path := tmp_path / "c.zarr", [np.eye(3) / 2])
    file = next(path.glob("blocks/*/zarr.json"))
    node = json.loads(file.read_text())
    node["attributes"]["scale"] *= 2
    file.write_text(json.dumps(node))
    with pytest.raises(so.InputError, match="checksum"):
        so.open_cocycle(path)[0]


def frozen_wide_matrices():
    """One for each way of keeping values, with differences of columns and far ones among them."""
    d, n = 70_000, np.arange(12_000)
    places = n // 40, n * 7 % 40 * 100 + n // 40 * 200 + (n % 400 == 0) * 5000
    values = (n % 999 + 1) / 1024, n % 7 - 2.5 + 0.1, np.float32((n + 1) / 7).astype(float)
    rows, columns = places[0], (places[1] + 40_000 * (places[0] % 2)) % d
    return [sp.csr_array((each, (rows, columns)), shape=(d, d)) for each in values]


def test_the_frozen_stores_of_format_2_open_whole(tmp_path):
    shutil.copytree(STORES / "format-2", tmp_path, dirs_exist_ok=True)
    assert_kept(tmp_path / "wide.zarr", frozen_wide_matrices())
    # A drift of a box and a half, round a ring of four.
    c, shift = so.open_cocycle(tmp_path / "drift.zarr"), np.roll(np.eye(4), 1, axis=0)
    A = sp.csr_array((shift + shift @ shift) / 2)
    assert_kept(tmp_path / "drift.zarr", [A] * 40)
    assert (c.dt, c.grid.dim, c.lost_share, c.sampling_error) == (0.5, 4, 0, 0)
    question = {"k": 1, "steps": [20], "out": tmp_path / "vectors.zarr"}
    assert so.verify(question["out"])["ok"]
    assert abs(abs(so.oseledets_vectors(c, **question).vectors) - 0.5).max() < 1e-3
    longer = so.oseledets_vectors(so.append_cocycle(tmp_path / "drift.zarr", [A]), **question)
    assert longer.extended_from == 40


def test_a_store_of_format_1_grows_in_format_1_and_can_be_copied_to_2(tmp_path):
    old = Path(shutil.copytree(STORES / "format-1/cocycle.zarr", tmp_path / "old.zarr"))
    matrices = list(so.open_cocycle(old))
    for A in matrices[: blocks.GROWTH + 2]:
        so.append_cocycle(old, [A])
        matrices.append(A)
    so.write_cocycle(new := tmp_path / "new.zarr", so.open_cocycle(old))
    assert not list(old.glob("blocks/*/counts"))
    for path, version in [(old, 1), (new, 2)]:
        assert so.info(path)["format"] == version
        assert_kept(path, matrices)
