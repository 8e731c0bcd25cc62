"""A full or damaged cache of compiled code stops no run, and heals."""

import importlib.util
import resource
import signal
import sys

import numba
import numpy as np
import pytest

from streamosel._compiler.jit import kernel

DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "garbage": lambda content: np.random.default_rng(0).bytes(len(content)),
    # In a data file this still unpickles, and only a checksum can tell.
    "hole": lambda content: content[:200] + bytes(64) + content[264:],
}


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Makes the same kernel anew, as another process would, with its cache under `tmp_path`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "tripling.py").write_text("def triple(x):\n    return 3 * x\n")
    spec = importlib.util.spec_from_file_location("tripling", tmp_path / "tripling.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    monkeypatch.setitem(sys.modules, "tripling", module)
    return lambda: kernel(module.triple)


def is_loaded_from_the_cache(triple):
    assert triple(0.5) == 1.5
    return bool(triple.stats.cache_hits)


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("ending", ["nbi", "nbc"], ids=["index", "data"])
def test_a_damaged_file_is_replaced(fresh, tmp_path, ending, damage):
    assert not is_loaded_from_the_cache(fresh())
    (file,) = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert not is_loaded_from_the_cache(fresh())
    assert is_loaded_from_the_cache(fresh())


@pytest.mark.parametrize("room", [0, 2000], ids=["no room", "room for the index"])
def test_a_full_disk_costs_only_the_cache(fresh, tmp_path, room):
    assert fresh()(2) == 6  # leaves the code for integers in the first data file
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        loaded = [is_loaded_from_the_cache(fresh()) for _ in range(2)]
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert loaded == [False, False] and bool(index.read_bytes()) == bool(room)
    assert [is_loaded_from_the_cache(fresh()) for _ in range(2)] == [False, True]
