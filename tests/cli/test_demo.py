"""The demo shows only what has converged."""

import pytest
import xarray as xr
from PIL import Image

import streamosel as so


@pytest.mark.filterwarnings("error::streamosel.StreamoselWarning")
def test_the_demo_warns_of_nothing(tmp_path, command):
    done = command("demo", "-o", tmp_path, "--quiet")
    assert (done.exit_code, done.stderr) == (0, "")
    assert so.open_cocycle(tmp_path / "gyres.zarr").dim == 7200
    vectors, sets = (
        xr.open_zarr(tmp_path / f"{n}.zarr", consolidated=False) for n in ("vectors", "sets")
    )
    assert vectors.vector_error.values.max() < 1e-6
    assert ((sets.track.values > 0).sum(axis=1) == 6).all()
    with Image.open(tmp_path / "demo.png") as picture:
        assert picture.width > 1000
