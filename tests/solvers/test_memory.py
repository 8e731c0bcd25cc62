"""The measured peak of a real process stays inside the least budget that it accepts."""

import re
import subprocess
import sys
import tracemalloc
from functools import partial

import numpy as np
import pytest
import xarray as xr
from processes import MEASURE

import streamosel as so
from streamosel._cli import report
from streamosel._engine.checkpoints.workspace import Workspace
from streamosel._engine.execution import budget
from streamosel._store.matrices.slabs import SLAB_BYTES


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("memory")
    so.generate("sparse-exact", folder / "tall.zarr", dim=400_000, length=6)
    so.generate("sparse-exact", folder / "long.zarr", dim=7200, length=600)
    so.generate("double-gyre", folder / "steady.zarr", boxes="8x4", samples=2, length=1)
    return folder


@pytest.mark.parametrize(
    "line",
    [
        "exponents tall.zarr -k 8",
        "vectors tall.zarr -k 8",
        "vectors tall.zarr -k 2 --window 1 --steps 3",
        "vectors long.zarr -k 8",
        "vectors long.zarr -k 8 --method svd",
        "vectors long.zarr -k 2 --method dichotomy --steps 300",
        "generate sparse-exact --dim 400000 --length 3",
    ],
)
def test_the_peak_is_inside_the_budget(stores, tmp_path, monkeypatch, command, line):
    monkeypatch.chdir(stores)
    check_least(command, f"{line} -o {tmp_path / 'out.zarr'}")


def check_least(command, line, slack=3):
    words = [*line.split(), "--quiet", "--memory"]
    refusal = command(*words, "50MB")
    assert refusal.exit_code == 2
    least = int(re.search(r"least that would do is (\d+)MB", refusal.stderr)[1])
    run = [sys.executable, "-m", "streamosel", *words, f"{least}MB"]
    peak = int(subprocess.check_output([sys.executable, "-c", MEASURE, *run]))
    megabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e6
    print(f"{line}: {megabytes:.0f} of {least} MB")
    assert least / slack < megabytes <= least


PIPELINE = """
[source]
generate = "double-gyre"
boxes = "200x100"
samples = 2
length = 4
[solve.vectors]
k = 2
[sets]
n = 2
method = "finite-time"
[[plots]]
of = "vectors"
sets = true
[[plots]]
of = "sets"
out = "sets.gif"
"""


def test_one_figure_serves_a_whole_pipeline_and_each_other_command(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.toml").write_text(PIPELINE)
    refusal = command("run", "p.toml", "--memory", "50MB")
    assert refusal.exit_code == 2 and not (tmp_path / "p").exists()
    for line in (
        "run p.toml",
        "plot p/sets.zarr -o m.gif",
        "plot p/sets.zarr -o m.png --steps 1 --field membership",
        "verify p/sets.zarr",
        "info p/sets.zarr",
    ):
        check_least(command, line, slack=6)


@pytest.mark.parametrize("huge", [10**9, 10**20])
@pytest.mark.parametrize(
    "line",
    [
        "exponents -k 1 --repeat {}",
        "vectors -k 1 --repeat {}",
        "vectors -k 1 --steps ::2 --repeat {}",
        "orthonormal -k 1 --repeat {}",
        "floquet -k 1 --steps 0 --repeat {}000",
        "spectrum -k 1 --repeat {}",
        "sets -n 2 --repeat {}",
        "sets --method local --window {}",
        "vectors -k 1 --window {}0000000000",
        "vectors -k 1 --method svd --projections {}0000000000",
    ],
)
def test_an_absurd_count_is_refused_before_memory_is_spent(stores, tmp_path, command, line, huge):
    words = [*line.format(huge).split(), stores / "steady.zarr", "-o", tmp_path / "out.zarr"]
    tracemalloc.start()
    try:
        refusal, (_, peak) = command(*words), tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert refusal.exit_code == 2 and peak < 100e6 and not (tmp_path / "out.zarr").exists()
    assert re.search("least that would do|far too large|repeat, the number", refusal.stderr)


@pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")
def test_large_counts_that_mean_something_are_taken():
    A = np.random.default_rng(0).random((6, 2, 2))
    unbounded = so.oseledets_vectors(A, 1, window=sys.maxsize, steps=slice(2, None, 10**30))
    assert unbounded.equals(so.oseledets_vectors(A, 1, window=sys.maxsize // 4, steps=[2]))
    assert so.lyapunov_exponents(A, 1, seed=2**100).seed == 2**100
    with pytest.raises(so.InputError, match="there is no step"):
        so.oseledets_vectors(A, 1, steps=range(10**12))


@pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")
@pytest.mark.parametrize("t0", [None, "2000-01-01"])
def test_each_further_step_costs_no_more_than_is_projected(tmp_path, command, t0):
    c = so.write_cocycle(tmp_path / "c.zarr", np.full((1000, 1, 1), 2.0), 1e-3, t0=t0)
    so.oseledets_vectors(c, 1, out=tmp_path / "warm.zarr")
    words = ["vectors", tmp_path / "c.zarr", "-k", 1, "--repeat", 1000, "-o", tmp_path / "v.zarr"]
    least = int(re.search(r"do is (\d+)MB", command(*words, "--memory", "1MB").stderr)[1])
    tracemalloc.start()
    try:
        outcome = command(*words, "--memory", f"{least}MB")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert outcome.exit_code == 0 and "0 to 1000000" in outcome.stdout
    reading = (budget.READ_AHEAD + 1) * SLAB_BYTES
    assert peak < least * 1e6 - budget.BASE_BYTES - reading


def test_the_runs_of_trusted_steps_are_found_across_blocks(monkeypatch):
    monkeypatch.setattr(report, "_ERRORS_AT_ONCE", 3)
    errors = np.array([1e-9 if mark == "+" else 1.0 for mark in "++-+-+++++++--+-+++"])
    errors[8] = 0
    assert report._trusted_runs(xr.Variable("time", errors)) == ([[0, 2], [5, 12], [16, 19]], 5, 8)


def test_the_demo_refuses_at_once(tmp_path, command):
    assert command("demo", "-o", tmp_path / "demo", "--memory", "450MB").exit_code == 2
    assert not (tmp_path / "demo").exists()


@pytest.mark.filterwarnings("ignore:.*states no units")
def test_the_first_figure_for_velocities_suffices(tmp_path):
    speed = (("time", "y", "x"), np.full((2, 5, 5), 0.1))
    axes = {"time": [0.0, 1.0], "y": np.arange(5.0), "x": np.arange(5.0)}
    xr.Dataset({"u": speed, "v": speed}, axes).to_netcdf(tmp_path / "v.nc")
    build = partial(so.ulam, tmp_path / "v.nc", tmp_path / "c.zarr", boxes="20x20", dt=1)
    with pytest.raises(so.InputError, match="least") as refusal:
        build(memory="410MB")
    assert len(build(memory=re.search(r"is (\d+MB)", str(refusal.value))[1])) == 1


def test_a_result_too_large_for_memory_points_to_out(stores):
    with pytest.raises(so.InputError, match="give out="):
        so.oseledets_vectors(stores / "long.zarr", 8, memory="600MB")


@pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")
@pytest.mark.parametrize(("memory", "spills"), [("2GB", False), ("800MB", True)])
def test_records_go_to_the_disk_only_if_they_do_not_fit(monkeypatch, memory, spills):
    written, write = [], Workspace._write
    monkeypatch.setattr(Workspace, "_write", lambda *given: written.append(write(*given)))
    A = list(np.random.default_rng(0).normal(size=(100, 40, 40))) * 60  # 250 MB of records
    so.oseledets_vectors(A, 40, steps=slice(None, None, 50), memory=memory)
    assert bool(written) == spills
