"""Pictures of transport, and of bare arrays."""

import numpy as np
import pytest
from chains import between, eastward_drift, on_grid, random_matrices, sea_grid
from PIL import Image

import streamosel as so
from streamosel._store.grid import Axis, Grid

pytestmark = pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")
GRID = sea_grid()
SEA, WEST, EAST = eastward_drift(GRID, 3), (12, 16, -38, -36), (18, 22, -39, -35)
NOT_MATHEMATICS = r"$\frac$ bay"


def painted(axes):
    return axes.images[-1].get_array().filled(np.nan)


def test_a_release_is_drawn_as_a_density_under_its_name(tmp_path):
    release = so.transport(SEA, {NOT_MATHEMATICS: WEST, "east": EAST})
    figure = so.plot(release, tmp_path / "r.png", steps=[2])
    assert f"(step 2)\n{NOT_MATHEMATICS}, mass 1" in figure.axes[0].get_title()
    there, density = between(GRID, 14, 18, -38, -36), painted(figure.axes[0])[GRID.mask]
    assert density[there] == pytest.approx(1 / GRID.areas[there].sum())
    assert np.isnan(density[~there]).all()
    for second in (
        so.plot(release, mode=2, steps=[0]),
        so.plot(release.sel(source="east").isel(time=0)),
    ):
        assert "east" in second.axes[0].get_title()


def test_a_movie_has_a_frame_for_each_time(tmp_path):
    so.plot(so.residence_time(SEA, WEST), tmp_path / "r.gif", steps=[0, 2])
    with Image.open(tmp_path / "r.gif") as movie:
        assert movie.n_frames == 2


def test_a_time_that_is_cut_short_says_so():
    figure = so.plot(so.residence_time(SEA, WEST))
    assert "25% unfinished" in figure.axes[0].get_title()
    assert any(getattr(drawn, "hatches", [None])[0] for drawn in figure.axes[0].collections)


def test_pathways_show_their_three_variables():
    paths = so.pathways(SEA[:1], WEST, EAST)
    axes = so.plot(paths).axes
    assert painted(axes[0])[GRID.mask] == pytest.approx(paths.committor.values[0])
    assert [each.get_title().split(", ")[1] for each in axes[:3]] == [
        "committor",
        "transit time",
        "path density",
    ]


def test_connectivity_is_a_labelled_matrix(tmp_path):
    links = so.connectivity(SEA, {NOT_MATHEMATICS: WEST, "a\nb": EAST}, 3)
    axes = so.plot(links, tmp_path / "c.png").axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == [NOT_MATHEMATICS, "a\\nb"]
    written = {text.get_position(): text.get_text() for text in axes.texts}
    assert written == {(0, 0): "25%", (1, 0): "25%", (1, 1): "25%"}


def test_a_column_of_boxes_is_drawn_from_above():
    cube = Grid(tuple(Axis(name, 0, 4, 2) for name in "xyz"), np.ones((2, 2, 2), bool))
    figure = so.plot(so.transport(on_grid([np.eye(8)], cube), np.arange(1.0, 9)), steps=[0])
    assert painted(figure.axes[0]) == pytest.approx(np.array([[6, 8], [10, 12]]) / 4)


def test_without_a_grid_the_picture_is_a_profile():
    found = so.residence_time(random_matrices(1, 9), "states:2:6")
    (line,) = so.plot(found).axes[0].lines
    assert line.get_ydata()[2:6] == pytest.approx(found.residence_time.values[0, 2:6])


def test_a_bare_array_is_drawn_and_gridded_with_its_cocycle():
    values = GRID.centres[:, 0] - 20
    assert painted(so.plot(values, c=SEA).axes[0])[GRID.mask] == pytest.approx(values)
    mapped = so.to_grid(np.stack([values, 2 * values]), SEA)
    assert mapped.dims[1:] == ("lat", "lon") and mapped[1].sel(lat=-39.5, lon=12.5) == -15
    mass = so.transport(SEA, WEST).mass
    assert so.to_grid(mass, SEA).equals(so.to_grid(so.transport(SEA, WEST)).mass)
    assert "2002-01-15" in so.plot(mass[2, 0], c=SEA).axes[0].get_title()
    for wrong, cause in [((values[1:], SEA), "188 states"), ((values,), "with its cocycle")]:
        with pytest.raises(so.InputError, match=cause):
            so.to_grid(*wrong)
