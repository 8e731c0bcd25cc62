"""Pictures show the numbers that they are given, in the right places."""

import json
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread
from PIL import Image

import streamosel as so
from streamosel._store.grid import Axis, Grid


def ocean():
    mask = np.ones((8, 12), dtype=bool)
    mask[5:, :4] = False
    axes = (Axis("lon", 170, 200, 12, "degrees_east"), Axis("lat", -40, -20, 8, "degrees_north"))
    return Grid(axes, mask, spherical=True)


def vectors_result(grid=None, dim=5, times=None, k=3):
    times = np.arange(21.0) if times is None else times
    values = np.random.default_rng(0).normal(size=(len(times), k, grid.dim if grid else dim))
    return xr.Dataset(
        {
            "vectors": (("time", "mode", "state"), values),
            "exponents": ("mode", -0.25 * np.arange(k)),
        },
        {
            "time": times,
            "step": ("time", np.arange(len(times))),
            "mode": np.arange(1, k + 1),
            **(grid.coordinates() if grid else {}),
        },
        {"kind": "vectors", **({"grid": json.dumps(grid.record())} if grid else {})},
    )


def exponents_result(length=500, transient=40):
    local = np.random.default_rng(0).normal([0.5, 0.0, -np.inf], 1.0, (length, 3))
    return xr.Dataset(
        {
            "local_exponents": (("interval", "mode"), local),
            "exponents": ("mode", local[transient:].mean(axis=0)),
            "exponent_error": ("mode", [0.05, 0.05, np.nan]),
        },
        {"mode": [1, 2, 3], "interval": np.arange(float(length))},
        {"kind": "exponents", "transient": transient},
    )


def titles(figure):
    return [axes.get_title() for axes in figure.axes if axes.get_title()]


def test_a_map_has_the_second_vector_land_degrees_and_dates(tmp_path):
    grid = ocean()
    weeks = np.datetime64("2002-01-01", "ns") + np.arange(21) * np.timedelta64(7, "D")
    result = vectors_result(grid, times=weeks)
    result["vectors"][3, 1, 0] = 1e2
    figure = so.plot(result, tmp_path / "new" / "map.png", steps=[3, 4, 5])
    assert imread(tmp_path / "new" / "map.png").std() > 0.05
    assert titles(figure)[0] == "2002-01-22 (step 3)"
    assert "vector 2" in figure.get_suptitle()
    assert "per day" in figure.get_suptitle()
    (image,) = figure.axes[0].images
    np.testing.assert_array_equal(image.get_array().mask, ~grid.mask)
    np.testing.assert_array_equal(image.get_array().compressed(), result["vectors"][3, 1])
    assert image.origin == "lower"
    low, high = image.get_clim()
    assert -low == high < 5
    assert figure.axes[0].xaxis.get_major_formatter()(190, 0) == "170°W"
    assert figure.axes[0].yaxis.get_major_formatter()(-30, 0) == "30°S"


def test_default_steps_have_the_least_error_or_else_are_central():
    result = vectors_result()
    assert titles(so.plot(result)) == [f"step {n}" for n in range(7, 13)]
    errors = np.ones((21, 3))
    errors[13:19, 1] = 1e-3
    result["vector_error"] = (("time", "mode"), errors)
    assert titles(so.plot(result)) == [f"step {n}" for n in range(13, 19)]
    assert titles(so.plot(result, steps=[0])) == ["step 0, error 1.0"]


def test_steps_are_the_cocycles_not_positions_in_the_result():
    result = vectors_result().isel(time=slice(10, None, 2))
    assert titles(so.plot(result, steps=slice(13, 17))) == ["step 14", "step 16"]
    figure = so.plot(result, mode=3, steps=[-1])
    heights = [bar.get_height() for bar in figure.axes[0].patches]
    np.testing.assert_array_equal(heights, result["vectors"][-1, 2])


def test_one_selected_time_and_mode_can_be_drawn():
    figure = so.plot(vectors_result(ocean()).isel(time=4).sel(mode=3))
    assert titles(figure) == ["step 4"]
    assert "vector 3" in figure.get_suptitle()


def test_only_the_slices_drawn_are_read():
    result, read = vectors_result(), []

    def spy(block, block_id):
        read.append(block_id[:2])
        return block

    lazy = da.from_array(result["vectors"].values, chunks=(1, 1, -1))
    result["vectors"].data = lazy.map_blocks(spy, meta=np.empty((0, 0, 0)))
    so.plot(result, steps=[2, 9])
    assert sorted(read) == [(2, 1), (9, 1)]


@pytest.mark.parametrize(
    ("calendar", "spacing", "title"),
    [("360_day", "1D", "2000-02-30 (step 1)"), ("standard", "6h", "2000-02-29 06:00 (step 1)")],
)
def test_dates_follow_the_calendar(calendar, spacing, title):
    times = xr.date_range("2000-02-29", periods=3, freq=spacing, calendar=calendar).values
    assert titles(so.plot(vectors_result(times=times)))[1] == title


@pytest.mark.parametrize(("dimensions", "panels"), [(1, 6), (2, 6), (3, 9)])
def test_grids_of_each_dimension_with_awkward_names(tmp_path, dimensions, panels):
    axes = tuple(Axis(name, 0, 1, 4, r"$\nonsense{$") for name in "xyz"[:dimensions])
    grid = Grid(axes, np.ones((4,) * dimensions, dtype=bool))
    figure = so.plot(vectors_result(grid), tmp_path / "picture.svg")
    assert len(titles(figure)) == panels
    assert figure.axes[panels - 1].get_xlabel() == r"x ($\nonsense{$)"


def test_a_spike_in_a_long_vector_survives():
    result = vectors_result(dim=100_001, times=np.arange(1.0), k=1)
    result["vectors"][0, 0, 77_777] = 50
    assert so.plot(result).axes[0].lines[-1].get_ydata().max() == 50


def test_an_annihilated_mode_is_passed_over_or_refused():
    result = vectors_result()
    result["vectors"][:, 1:] = np.nan
    result["exponents"][1:] = -np.inf
    assert "vector 1" in so.plot(result).get_suptitle()
    with pytest.raises(so.InputError, match="annihilates"):
        so.plot(result, mode=2)


@pytest.mark.parametrize(("length", "transient"), [(1, 0), (500, 40), (300_000, 1000)])
def test_running_means_start_after_the_transient_and_end_at_the_exponents(length, transient):
    result = exponents_result(length, transient)
    history, final = so.plot(result).axes
    curves = [line for line in history.lines if line.get_label().startswith("mode")]
    assert [curve.get_xdata()[0] for curve in curves] == [transient + 1] * 2
    np.testing.assert_allclose([c.get_ydata()[-1] for c in curves], result["exponents"][:2])
    assert list(final.lines[-1].get_xdata()) == [3]


def test_spectral_intervals(tmp_path):
    result = xr.Dataset(
        {"lower": ("mode", [0.7, -1, -np.inf]), "upper": ("mode", [1.1, -0.5, -np.inf])},
        {"mode": [1, 2, 3]},
        {"kind": "spectrum"},
    )
    (axes,) = so.plot(result, tmp_path / "spectrum.pdf").axes
    np.testing.assert_array_equal(
        axes.collections[0].get_segments(), [[[1, 0.7], [1, 1.1]], [[2, -1], [2, -0.5]]]
    )


@pytest.mark.parametrize(
    ("result", "options", "message"),
    [
        (vectors_result(), {"mode": 4}, "modes 1, 2, 3"),
        (vectors_result(), {"steps": [30]}, "no step 30"),
        (vectors_result(), {"steps": slice(30, 40)}, "selects 0"),
        (vectors_result(), {"steps": slice(0, 5, 0)}, "stride"),
        (vectors_result(), {"out": "picture.doc"}, r"\.png"),
        (exponents_result(), {"steps": [1]}, "leave out steps"),
        (xr.Dataset(), {}, "kinds"),
    ],
)
def test_bad_requests_say_what_is_possible(result, options, message):
    with pytest.raises(so.InputError, match=message):
        so.plot(result, **options)


def test_pyplot_is_left_alone():
    code = "import sys, streamosel; streamosel.plot; sys.exit('matplotlib.pyplot' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def sets_result(grid=None, times=21):
    """Set 1 is one state that moves along; set 2 is the last four."""
    labels = np.zeros((times, grid.dim if grid else 30), np.int32)
    labels[np.arange(times), np.arange(times) + 1], labels[:, -4:] = 1, 2
    result = vectors_result(grid, 30, np.arange(float(times))).drop_dims("mode")
    result = result.assign(labels=(("time", "state"), labels)).assign_coords(set=[1, 2])
    return result.assign(membership=1.0 * (result.set == result.labels)).assign_attrs(kind="sets")


def test_sets_are_outlined_and_numbered_where_they_lie():
    result = sets_result(ocean())
    assert titles(so.plot(result)) == [f"step {n}" for n in range(0, 21, 4)]
    (axes,) = so.plot(result, steps=[13]).axes  # set 1 is in row 1 and column 2
    (one,) = (text for text in axes.texts if text.get_text() == "1")
    assert one.get_position() == pytest.approx((176.25, -36.25), abs=1.25)
    for figure in (
        so.plot(result.isel(time=13)),
        so.plot(vectors_result(ocean()), steps=[13], sets=result),
    ):
        paths = figure.axes[0].collections[0].get_paths()
        for number, path in enumerate(paths, 1):
            inside = path.contains_points(ocean().centres)
            np.testing.assert_array_equal(inside, result.labels[13] == number)
        assert len(paths) == 2


def test_one_selected_set_is_drawn_alone():
    figure = so.plot(sets_result(ocean()).sel(set=2), steps=[0])
    assert [text.get_text() for text in figure.axes[0].texts] == ["2"]


@pytest.mark.parametrize("dimensions", [0, 1, 3])
def test_sets_without_a_plane(tmp_path, dimensions):
    count = 30 if dimensions == 1 else 3
    axes = tuple(Axis(name, 0, 1, count) for name in "xyz"[:dimensions])
    result = sets_result(Grid(axes, np.ones((count,) * dimensions, bool)) if axes else None)
    figure = so.plot(result, tmp_path / "sets.png")
    if dimensions == 3:
        assert len(titles(figure)) == 9
    else:
        coloured = (figure.axes[0].collections[0].get_array() < 1).any(axis=2)
        np.testing.assert_array_equal(coloured, result.labels.T > 0)


@pytest.mark.parametrize(
    "result", [sets_result(ocean()), vectors_result(ocean()), vectors_result()]
)
def test_a_movie_has_a_frame_for_each_step(tmp_path, result):
    last = so.plot(result, tmp_path / "movie.gif", steps=slice(2, 8, 2))
    assert titles(last) == ["step 6"]
    (heading,) = last.texts
    assert not heading.get_window_extent().overlaps(last.axes[0].title.get_window_extent())
    with Image.open(tmp_path / "movie.gif") as movie:
        assert movie.n_frames == 3


@pytest.mark.parametrize(
    ("result", "options", "message"),
    [
        (sets_result(), {"mode": 1}, "leave out mode"),
        (sets_result(), {"out": "movie.gif"}, "needs a grid"),
        (vectors_result(ocean()), {"sets": sets_result(ocean(), 5)}, "one cocycle"),
        (vectors_result(ocean()), {"sets": sets_result()}, "one cocycle"),
        (sets_result(), {"sets": sets_result()}, "outline on"),
    ],
)
def test_bad_requests_for_sets(result, options, message):
    with pytest.raises(so.InputError, match=message):
        so.plot(result, **options)
