"""Coherent sets at several times, each in the colour of its number."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from streamosel._errors import InputError
from streamosel._front.plots.maps import axis_label, draw_maps, planes_of
from streamosel._front.plots.profiles import MAX_POINTS
from streamosel._front.plots.selection import frame_positions, positions_of_steps
from streamosel._front.plots.style import PLAIN, new_figure, time_titles, whole_ticks
from streamosel._store.grid import Grid

# No greys, which are for land. Strong colours come first, then their pale twins.
_COLOURS = colormaps["tab20"]([0, 2, 4, 6, 8, 18, 12, 16, 10, 1, 3, 5, 7, 9, 19, 13, 17, 11])[:, :3]
_MOST_NUMBERS = 40
MOST_TIMES = 500  # in a picture of states against time


def draw(result: xr.Dataset, mode: int | None, steps: Any) -> Figure:
    _refuse_mode(mode)
    grid, times = Grid.of_result(result), result.sizes["time"]
    if grid is None or len(grid.axes) == 1:
        return _history(result.isel(time=frame_positions(result, steps, MOST_TIMES)), grid)
    if steps is not None:
        return panels(result, positions_of_steps(result, steps))
    count = min(times, 3 if len(grid.axes) == 3 else 6)
    # Sets that are born and die can be followed only through neighbouring steps.
    stride = 1 if "window" in result.attrs else max((times - 1) // max(count - 1, 1), 1)
    return panels(result, (times - 1 - stride * (count - 1)) // 2 + stride * np.arange(count))


def frames(result: xr.Dataset, mode: int | None, steps: Any) -> tuple[int, Iterator[Figure]]:
    _refuse_mode(mode)
    grid = Grid.of_result(result)
    if grid is None or len(grid.axes) == 1:
        raise InputError(
            "A movie of sets needs a grid of 2 or 3 dimensions. A .png shows these at all times."
        )
    positions = frame_positions(result, steps)
    return len(positions), (panels(result, np.array([position])) for position in positions)


def panels(
    result: xr.Dataset,
    positions: np.ndarray,
    into: SubFigure | None = None,
    columns: int | None = None,
) -> Figure:
    """Outside its outline, a set's colour fades with its membership."""
    grid, shown = Grid.of_result(result), result.isel(time=positions)
    assert grid
    labels, numbers = _labels(shown).values, shown["set"].values
    labels = np.where(np.isin(labels, numbers), labels, 0)
    fields = np.empty((*labels.shape, 3))
    for i, own in enumerate(labels):
        if "membership" not in shown:
            fields[i] = _colour_of(own)
            continue
        membership = shown["membership"].isel(time=i).transpose("set", "state").values
        tint = np.where(own > 0, 0.5, 0) + 0.5 * membership.max(axis=0)
        nearest = np.where(own > 0, own, numbers[membership.argmax(axis=0)])
        # Large sets are paler, so that small ones stand out against them.
        tint /= 1 + 4 * np.bincount(own, minlength=numbers.max() + 1)[nearest] / len(own)
        fields[i] = 1 - tint[:, None] * (1 - _colour_of(nearest))
    figure, _ = draw_maps(grid, fields, time_titles(shown), labels, into, columns)
    planes = [plane for own in labels for plane, _ in planes_of(grid, own, "")]
    for axes, plane in zip((into or figure).axes, planes, strict=True):
        _write_numbers(axes, grid, plane)
    if into is None:
        figure.suptitle(_heading(result), fontsize=11)
    return figure


def _colour_of(numbers: np.ndarray) -> np.ndarray:
    return np.where((numbers > 0)[..., None], _COLOURS[(numbers - 1) % len(_COLOURS)], 1.0)


def _labels(result: xr.Dataset) -> xr.DataArray:
    return result["labels"].isel(set=0, missing_dims="ignore").transpose("time", "state")


def _refuse_mode(mode: int | None) -> None:
    if mode is not None:
        raise InputError("A picture of sets shows them all: leave out mode.")


def _heading(result: xr.Dataset) -> str:
    details = [result.attrs["method"]] if "method" in result.attrs else []
    if "window" in result.attrs:
        details.append(f"window {result.attrs['window']}")
    return "Coherent sets" + (f" ({', '.join(details)})" if details else "")


def _write_numbers(axes: Axes, grid: Grid, plane: np.ndarray) -> None:
    """Each goes deep inside its set, whose centre may well lie outside it."""
    from scipy.ndimage import distance_transform_edt

    numbers = np.unique(plane[plane > 0])
    for number in numbers if len(numbers) <= _MOST_NUMBERS else ():
        depth = distance_transform_edt(np.pad(plane == number, 1))[1:-1, 1:-1]
        row, column = np.unravel_index(depth.argmax(), depth.shape)
        axes.text(
            grid.axes[0].centres[column],
            grid.axes[1].centres[row],
            f"{number:.0f}",
            fontsize=8,
            ha="center",
            va="center_baseline",
            clip_on=True,
            path_effects=[withStroke(linewidth=1.6, foreground="white")],
        )


def _history(result: xr.Dataset, grid: Grid | None) -> Figure:
    """With no map to draw on: the set of each state, against the step."""
    stride = -(-result.sizes["state"] // MAX_POINTS)
    labels = _labels(result).T[::stride].values
    places = np.arange(result.sizes["state"])[::stride]
    if grid:
        boxes = np.flatnonzero(grid.mask)[::stride] // stride
        places, held = grid.axes[0].centres[::stride], labels
        labels = np.zeros((len(places), held.shape[1]), int)
        labels[boxes] = held
    figure = new_figure(4.5)
    axes, steps = figure.subplots(), np.atleast_1d(result["step"].values)
    order = np.argsort(steps)
    colours = _colour_of(labels[:, order])
    axes.pcolormesh(_edges(steps[order]), _edges(places), colours, rasterized=True)
    axes.set_xlabel("step")
    axes.set_ylabel(axis_label(grid.axes[0]) if grid else "state", **PLAIN)
    for axis in (axes.xaxis,) if grid else (axes.xaxis, axes.yaxis):
        whole_ticks(axis)
    numbers = np.unique(labels[labels > 0])
    if 0 < len(numbers) <= len(_COLOURS):
        keys = [Patch(color=tuple(_colour_of(number)), label=f"set {number}") for number in numbers]
        axes.legend(
            handles=keys, frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1)
        )
    figure.suptitle(_heading(result), fontsize=11)
    return figure


def _edges(centres: np.ndarray) -> np.ndarray:
    halves = np.diff(centres) / 2 if len(centres) > 1 else np.array([0.5])
    return np.r_[centres[0] - halves[0], (centres[:-1] + centres[1:]) / 2, centres[-1] + halves[-1]]
