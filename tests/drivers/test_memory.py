"""The measured peak of a real process stays inside the least budget that it accepts."""

import re
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import xarray as xr
from processes import MEASURE

import streamosel as so


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("memory")
    so.generate("sparse-exact", folder / "tall.zarr", dim=400_000, length=6)
    so.generate("sparse-exact", folder / "long.zarr", dim=7200, length=600)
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
