"""`import` and `ulam` refuse too little memory, and stay within the figure that they name."""

import re
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import xarray as xr
from processes import MEASURE

from streamosel._readers.matrices import plan


def tracks(path, count, length):
    lon, lat = np.random.default_rng(0).uniform(0, 20, (2, count, length))
    time = ("obs", np.arange(length), {"units": "days"})
    dims = ("trajectory", "obs")
    xr.Dataset({"lon": (dims, lon), "lat": (dims, lat), "time": time}).to_netcdf(path)


def sparse_matlab(path):
    scipy.io.savemat(path, {"A": sp.diags_array([1.0, 2.0], offsets=[0, 1], shape=(10**6,) * 2)})


INPUTS = {
    "ulam in.nc --boxes 8000x8000 --dt 1d": lambda path: tracks(path, 100, 3),
    "ulam in.nc --boxes 2x2 --dt 1h --max-gap 2d": lambda path: tracks(path, 4000, 30),
    "import in.npy": lambda path: np.save(path, np.ones((3500, 3500))),
    "import in.mat": sparse_matlab,
}


def least(command, words):
    refusal = command(*words, "50MB")
    assert refusal.exit_code == 2
    return int(re.search(r"least that would do is (\d+)MB", refusal.stderr)[1])


@pytest.mark.parametrize("line", INPUTS)
def test_the_peak_is_inside_the_first_figure(tmp_path, monkeypatch, command, line):
    monkeypatch.chdir(tmp_path)
    words = [*line.split(), "-o", "out.zarr", "--quiet", "--memory"]
    INPUTS[line](words[1])
    figure = least(command, words)
    run = [sys.executable, "-m", "streamosel", *words, f"{figure}MB"]
    peak = int(subprocess.check_output([sys.executable, "-c", MEASURE, *run]))
    assert peak * (1 if sys.platform == "darwin" else 1024) / 1e6 <= figure


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (("0.5," * 599 + "1\n") * 600, []),
        ("".join(f"{n},{n},0.5\n" for n in range(100_000)), []),
        (("0.5," * 300_299 + "1\n") * 2, ["--layout", "blocks"]),
    ],
    ids=["dense", "triplets", "long lines"],
)
def test_text_is_sized_before_it_is_read(tmp_path, monkeypatch, command, text, flags):
    (tmp_path / "in.csv").write_text(text)
    words = ["import", tmp_path / "in.csv", "-o", tmp_path / "out.zarr", *flags, "-q", "--memory"]
    with monkeypatch.context() as patch:
        patch.setattr(plan, "spare_bytes", lambda memory: 0)
        patch.delattr(plan, "read_tables")
        figure = least(command, words)
    assert command(*words, f"{figure}MB").exit_code == 0
