"""If verify passes a store, plain zarr reads every array of it, with the right values."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from known import constant_rates

import streamosel as so

FROZEN = Path(__file__).parents[2] / "stores"
OLD = [
    "format-1/cocycle",
    "format-1/vectors",
    "format-2/drift",
    "format-2/wide",
    "format-2/vectors",
]
NEW = ["cocycle", "consolidated", "orbit", "result"]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def make(kind, path):
    if kind in OLD:
        shutil.copytree(FROZEN / f"{kind}.zarr", path)
    elif kind == "orbit":
        so.tangent_cocycle(lambda t, x: 1 - 1.9 * x * x, [0.1], 20, out=path, kind="map")
    elif kind == "result":
        so.oseledets_vectors(constant_rates([3, 2, 1], 40)[0], 2, out=path)
    else:
        c = so.write_cocycle(path, so.open_cocycle(FROZEN / "format-2/drift.zarr"))
        so.append_cocycle(path, [2 * c[0]])
        if kind == "consolidated":
            zarr.consolidate_metadata(path)


def plainly_read(store, names):
    """Through the root, which may be consolidated, and by each array's own path."""
    root = zarr.open_group(store, mode="r")
    arrays = [root[name] for name in names]
    arrays += [zarr.open_array(store / name, mode="r") for name in names]
    return [(array.dtype, array.shape, array[:].tobytes()) for array in arrays]


def passes(store):
    try:
        return so.verify(store)["ok"]
    except so.InputError:  # the commit record itself is damaged
        return False


def damages(content, rng):
    """None stands for a missing file."""
    yield from (None, b"", bytes(4), bytes(len(content)), content + bytes(9), content + content)
    yield content[: rng.integers(len(content))]
    # A long file is mostly one checksummed text, so its ends get their share.
    for place in (rng.integers(len(content)), rng.integers(40), -1 - rng.integers(40)):
        flipped = bytearray(content)
        flipped[place % len(content)] ^= 1 << rng.integers(8)
        yield bytes(flipped)


@pytest.mark.parametrize("kind", OLD + NEW)
def test_no_damage_to_any_file_escapes(kind, tmp_path):
    make(kind, store := tmp_path / "s.zarr")
    files = sorted(path for path in store.rglob("*") if path.is_file())
    names = sorted({str(f.parent.relative_to(store)) for f in files if f.name.startswith("c.")})
    right, rng = plainly_read(store, names), np.random.default_rng(0)
    assert passes(store)
    for file in files:
        content = file.read_bytes()
        options = list(damages(content, rng))
        if file.parent != store:  # each file gets a few kinds, which keeps the test quick
            options = [options[i] for i in rng.choice(len(options), 2, replace=False)]
        for damaged in options:
            file.unlink() if damaged is None else file.write_bytes(damaged)
            if passes(store):
                assert plainly_read(store, names) == right, (file, damaged)
            file.write_bytes(content)


@pytest.mark.parametrize(
    ("kind", "pattern", "change"),
    [
        ("format-1/cocycle", "blocks/*/indptr/c.0", lambda old: old + b"\0"),
        ("format-2/drift", "blocks/*/indices/c.0", lambda old: old + bytes(9)),
        ("format-2/drift", "mask/zarr.json", lambda old: bytes(len(old))),
        ("format-2/drift", "mask/c.*", lambda old: bytes(4)),
        ("result", "zarr.json", lambda old: old.replace(b'"inline"', b'"online"')),
        ("consolidated", "zarr.json", lambda old: old.replace(b'"bool"', b'"int8"')),
    ],
)
def test_the_damaged_file_is_named(kind, pattern, change, tmp_path):
    make(kind, store := tmp_path / "s.zarr")
    file = next(store.glob(pattern))
    file.write_bytes(change(file.read_bytes()))
    report = so.verify(store)
    assert not report["ok"] and str(file) in report["problems"][0]


@pytest.mark.parametrize(
    ("kind", "source", "target"),
    [("result", "exponents", "exponent_error"), ("orbit", "reach", "scale")],
)
def test_a_sound_chunk_in_the_wrong_place_is_damage(kind, source, target, tmp_path):
    make(kind, store := tmp_path / "s.zarr")
    shutil.copy(store / source / "c.0", store / target / "c.0")
    assert so.verify(store)["problems"] == [
        f"{store / target} holds a chunk from another place or another run"
    ]


def test_an_orbit_that_was_killed_while_it_grew_is_intact(tmp_path):
    def follow(length):
        so.tangent_cocycle(lambda t, x: 1 - 1.9 * x * x, [0.1], length, out=store, kind="map")

    store = tmp_path / "s.zarr"
    follow(20)
    metadata = {file: file.read_bytes() for file in store.rglob("zarr.json")}
    follow(30)
    for file, content in metadata.items():  # the new chunk has come, and its commit has not
        file.write_bytes(content)
    assert passes(store)
