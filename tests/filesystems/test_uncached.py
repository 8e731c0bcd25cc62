"""Reading a store that is not in the page cache."""

import os

import numpy as np
import pytest
import scipy.sparse as sp

import streamosel as so
from streamosel._filesystems import direct_io as direct
from streamosel._filesystems import location

pytestmark = pytest.mark.skipif(not hasattr(os, "O_DIRECT"), reason="needs direct reads")


@pytest.fixture
def served(monkeypatch, tmp_path):
    """Makes all seem uncached and the disk fast, and lists the offsets that are read directly."""
    (tmp_path / "probe").touch()
    try:
        os.close(os.open(tmp_path / "probe", os.O_RDONLY | os.O_DIRECT))
    except OSError:
        pytest.skip("this file system has no direct reads")
    offsets = []

    def noted(descriptor, offset, count):
        found = direct.read_directly(descriptor, offset, count)
        offsets.extend([offset] * (found is not None))
        return found

    monkeypatch.setattr(location, "read_directly", noted)
    for module in direct, location:
        monkeypatch.setattr(module, "is_cached", lambda *_: False)
    monkeypatch.setattr(direct, "_credit", {})
    monkeypatch.setattr(direct, "_MOST_CREDIT", 1e9)
    return offsets


@pytest.fixture
def matrices():
    rng = np.random.default_rng(0)
    return [sp.random_array((3000, 3000), density=0.011, random_state=rng) for _ in range(24)]


def test_matrices_and_exponents_are_the_same(tmp_path, matrices, served):
    c = so.write_cocycle(tmp_path / "c.zarr", matrices)
    assert all(not (A != B).nnz for A, B in zip(c[5:], matrices[5:], strict=True))
    assert any(offset % 4096 for offset in served)
    found, held = (so.lyapunov_exponents(each, 2).local_exponents for each in (c, matrices))
    np.testing.assert_allclose(found, held, atol=1e-12)


@pytest.mark.parametrize("cut", [False, True])
def test_damage_is_noticed(tmp_path, matrices, served, cut):
    c = so.write_cocycle(tmp_path / "c.zarr", matrices)
    file = next((tmp_path / "c.zarr").glob("blocks/*/data/c.0"))
    content = bytearray(file.read_bytes())
    content[-5000] ^= not cut
    file.write_bytes(content[:-5000] if cut else content)
    with pytest.raises(so.StreamoselError, match="cut short" if cut else "checksum"):
        so.lyapunov_exponents(c, 1)
    assert served


def test_a_slow_disk_is_left_to_the_cache(tmp_path, matrices, served, monkeypatch):
    monkeypatch.setattr(direct, "_MOST_CREDIT", 0.0)
    monkeypatch.setattr(direct, "_SLOW", np.inf)
    c = so.write_cocycle(tmp_path / "c.zarr", matrices)
    assert all(not (A != B).nnz for A, B in zip(c, matrices, strict=True))
    assert len(served) == 1
