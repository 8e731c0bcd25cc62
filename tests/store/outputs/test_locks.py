"""One writer at a time, on file systems whose `flock` sees one node or none."""

import errno
import fcntl
import json
import os
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import streamosel as so
from streamosel._store.outputs import lock

pytestmark = pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")
FLOCK = fcntl.flock


def no_locks(*_):
    raise OSError(errno.ENOLCK, "No locks available")


@pytest.fixture(params=[lambda *_: None, no_locks], ids=["node-local", "ENOLCK"])
def store(request, tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", request.param)
    monkeypatch.setattr(lock, "_RENEW_SECONDS", 0.1)
    so.write_cocycle(tmp_path / "c.zarr", [np.eye(2)])
    return tmp_path / "c.zarr"


def values(store):
    return [A[0, 0] for A in so.open_cocycle(store)]


def leave_lease(file, age=3600):
    file.write_text(json.dumps({"machine": "another", "pid": 1, "renewed": time.time() - age}))


@pytest.mark.parametrize("node", [socket.gethostname(), "elsewhere"], ids=["here", "elsewhere"])
def test_a_second_append_is_refused_and_leaves_the_lock(store, monkeypatch, node):
    def matrices():
        held = {".c.zarr.lease", ".c.zarr.lock"}
        monkeypatch.setattr(socket, "gethostname", lambda: node)
        for _ in range(2):
            with pytest.raises(so.InputError, match="Another run"):
                so.append_cocycle(store, [3 * np.eye(2)])
            assert held <= set(os.listdir(store.parent))
        yield 2 * np.eye(2)

    so.append_cocycle(store, matrices())
    assert values(store) == [1, 2]
    assert os.listdir(store.parent) == ["c.zarr"]


def test_of_writers_that_race_for_a_dead_lease_every_success_is_kept(store):
    together = threading.Barrier(6)

    def append(value):
        together.wait()
        try:
            so.append_cocycle(store, [value * np.eye(2)])
        except lock.BusyError:
            return None
        return value

    kept = {1}
    with ThreadPoolExecutor(6) as pool:
        for first in range(2, 62, 6):
            leave_lease(store.parent / ".c.zarr.lease")
            kept |= set(pool.map(append, range(first, first + 6))) - {None}
    assert len(kept) > 5 and sorted(values(store)) == sorted(kept)


def test_writers_killed_while_taking_the_lease_do_not_block(store, monkeypatch):
    monkeypatch.setattr(lock, "_SIGNING_SECONDS", 0.1)
    (store.parent / ".c.zarr.lease").touch()
    leave_lease(store.parent / ".c.zarr.lease+")
    assert len(so.append_cocycle(store, [np.eye(2)])) == 2
    assert os.listdir(store.parent) == ["c.zarr"]


@pytest.mark.parametrize("last", [np.eye(2), np.eye(3)], ids=["good", "bad"])
def test_a_writer_that_was_replaced_touches_nothing_of_its_heir(store, monkeypatch, last):
    monkeypatch.setattr(lock, "_RENEW_SECONDS", 600)

    def stalling():
        leave_lease(store.parent / ".c.zarr.lease")
        so.append_cocycle(store, [2 * np.eye(2)])
        yield last

    with pytest.raises(so.RunError, match="taken over"):
        so.append_cocycle(store, stalling())
    assert values(store) == [1, 2]


def test_a_node_without_locks_leaves_anothers_lock_file(tmp_path, monkeypatch):
    with open(tmp_path / ".c.zarr.lock", "w") as held:
        FLOCK(held, fcntl.LOCK_EX)
        with pytest.raises(so.InputError, match="Another run"):
            so.write_cocycle(tmp_path / "c.zarr", [np.eye(2)])
        monkeypatch.setattr(fcntl, "flock", no_locks)
        so.write_cocycle(tmp_path / "c.zarr", [np.eye(2)])
        assert os.path.samestat(os.fstat(held.fileno()), os.stat(held.name))
