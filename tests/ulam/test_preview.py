"""The picture of velocities as they were read."""

import json

import numpy as np
import pytest
import xarray as xr

import streamosel as so

SPEED, GIVEN = {"units": "m/s"}, {"boxes": "8x6", "dt": "1d"}


def drawn(figure, name):
    (found,) = figure.findobj(lambda artist: artist.get_gid() == name)
    return found


def turned():
    """A current along the rows of a grid that is turned by 30 degrees, with land at one end."""
    z = 0.2 * (np.arange(-10, 10) + 1j * np.arange(-9, 9)[:, None]) * np.exp(1j * np.pi / 6)
    u, dims = np.where(np.arange(20) < 5, np.nan, np.ones(z.shape)), ("y", "x")
    fields = {"u": (dims, u, SPEED), "v": (dims, 0 * u, SPEED)}
    return xr.Dataset(fields, {"lon": (dims, z.real), "lat": (dims, z.imag)})


@pytest.mark.parametrize(("directions", "heading"), [(None, 30), ("earth", 0)])
def test_the_currents_and_land_are_drawn_as_read(tmp_path, directions, heading):
    picture = tmp_path / "a.png"
    figure = so.ulam(turned(), tmp_path / "c.zarr", preview=picture, directions=directions, **GIVEN)
    assert list(tmp_path.iterdir()) == [picture]
    arrows = drawn(figure, "currents")
    np.testing.assert_allclose(np.angle(arrows.U + 1j * arrows.V, deg=True), heading, atol=0.3)
    land, speed = (~image.get_array().mask for image in figure.axes[0].images)
    assert land.sum() / (land | speed).sum() == pytest.approx(4.5 / 19, abs=0.01)
    assert figure.axes[0].images[1].get_array().mean() == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("pole", [1, -1])
def test_a_cap_is_seen_from_above_its_pole(tmp_path, pole):
    axes = {"lat": pole * np.arange(60.0, 90, 2), "lon": np.arange(0.0, 360, 2)}
    u = xr.DataArray(1.0, axes, ("lat", "lon"), attrs=SPEED)
    figure = so.ulam(
        xr.Dataset({"u": u, "v": u.copy(data=0 * u)}), preview=tmp_path / "a.png", **GIVEN
    )
    arrows = drawn(figure, "currents")
    turn = np.angle((arrows.U + 1j * arrows.V) / (arrows.X + 1j * arrows.Y), deg=True)
    np.testing.assert_allclose(turn, 90 * pole, atol=1.5)  # eastward is anticlockwise in the north


def test_the_command_needs_a_store_or_a_picture(tmp_path, command):
    turned().to_netcdf(tmp_path / "in.nc")
    words = "ulam", tmp_path / "in.nc", "--boxes", "8x6", "--dt", "1d"
    printed = json.loads(command(*words, "--preview", tmp_path / "a.svg", "--json").stdout)
    assert "Grid: curvilinear, u and v at the same points" in printed["read"]
    assert "<svg" in (tmp_path / "a.svg").read_text()
    for more, message in [((), "-o PATH"), (("--preview", tmp_path / "in.nc"), "must end in")]:
        refused = command(*words, *more)
        assert refused.exit_code == 2
        assert message in refused.stderr


def test_trajectories_have_no_preview(tmp_path):
    (tmp_path / "a.csv").write_text("id,time,x,y\n1,0,0,0\n1,1,1,1\n")
    with pytest.raises(so.InputError, match="holds trajectories"):
        so.ulam(tmp_path / "a.csv", preview=tmp_path / "a.png", **GIVEN)
