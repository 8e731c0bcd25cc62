"""What a kill leaves is removed by the next run, and what a live writer has is not."""

import os
import socket
import sys
import tempfile
import time

import numpy as np
import pytest
from processes import Processes, wait_until

import streamosel as so
from streamosel._engine.checkpoints.workspace import Workspace
from streamosel._engine.job import _temporary_scratch
from streamosel._filesystems.paths import locate
from streamosel._filesystems.temporary import temporary_tag
from streamosel._store.outputs.guard import replacing

# Stops in the middle of every kind of temporary file, each in a folder of its own.
WRITER = """
import pathlib, time, numpy as np, streamosel as so
from streamosel._engine.job import _temporary_scratch
from streamosel._engine.checkpoints.workspace import Workspace
from streamosel._store.outputs.guard import replacing
from streamosel._store.outputs.lock import locked
from streamosel._filesystems.paths import locate

def never_whole():
    yield b"half"
    pathlib.Path("ready").touch()
    time.sleep(600)

workspace = Workspace(None, 0)
workspace.save("record", np.ones(3))
scratch = _temporary_scratch(so.open_cocycle("cluster/c.zarr"))
(scratch / "in-use").write([b""])
with (
    locked(scratch),
    locked(locate("finished/c.zarr")),
    replacing(pathlib.Path("tables/sets.csv"), "table") as draft,
):
    draft.write_text("half")
    locate("stores/.c.zarr.lease").write(never_whole())
"""


def write_table(path):
    with replacing(path, "table") as draft:
        draft.write_text("whole")


def test_temporary_files_stay_while_their_writer_lives_and_no_longer(tmp_path, monkeypatch):
    folders = [tmp_path / name for name in ("spill", "cluster", "finished", "tables", "stores")]
    spill, cluster, finished, tables, stores = folders
    spill.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(spill))
    monkeypatch.delenv("STREAMOSEL_SCRATCH", raising=False)

    def run_everything():
        workspace = Workspace(None, 0)
        workspace.save("record", np.ones(3))
        workspace.close()
        _temporary_scratch(so.generate("exact", cluster / "c.zarr", length=2))
        so.generate("exact", finished / "c.zarr", length=2)
        write_table(tables / "sets.csv")
        so.write_cocycle(stores / "c.zarr", [np.eye(2)], overwrite=True)
        return [set(os.listdir(folder)) for folder in folders]

    clean = run_everything()
    assert clean == [set(), {"c.zarr"}, {"c.zarr"}, {"sets.csv"}, {"c.zarr"}]
    with Processes(tmp_path) as processes:
        writer = processes.start(sys.executable, "-c", WRITER, TMPDIR=str(spill))
        wait_until((tmp_path / "ready").exists, writer)
        in_use = [set(os.listdir(folder)) for folder in folders]
        assert all(now > before for now, before in zip(in_use, clean, strict=True))
        assert run_everything() == in_use
    assert run_everything() == clean


@pytest.mark.parametrize("hours", [1, 25])
def test_of_another_machine_only_files_of_a_day_ago_are_removed(tmp_path, monkeypatch, hours):
    with monkeypatch.context() as patch:
        patch.setattr(socket, "gethostname", lambda: "elsewhere")
        draft = tmp_path / f".streamosel-{temporary_tag()}.png"
        os.mkdir(scratch := locate(tmp_path).new_scratch().path)
    users_own = tmp_path / ".tmp-notes.png"
    draft.touch()
    users_own.touch()
    for path in draft, scratch, users_own:
        os.utime(path, (time.time() - 3600 * hours,) * 2)
    write_table(tmp_path / "sets.csv")
    assert draft.exists() == (hours < 24)
    assert os.path.exists(scratch) and users_own.exists()
