"""Whole tracks: their paths on a map, and charts of their lifetimes and of the water they keep."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from streamosel._errors import InputError
from streamosel._plots.maps.panels import PALE_BLUE, Key, Maps, Scene
from streamosel._plots.selection import positions_of_steps
from streamosel._plots.sets.colours import BY_SENSE
from streamosel._plots.sets.figure import heading_of
from streamosel._plots.sets.set_maps import SENSES
from streamosel._plots.style import (
    LINE_COLOUR,
    WIDTH,
    is_dated,
    new_figure,
    tidy,
    time_titles,
    whole_ticks,
)
from streamosel._sets.table import table_columns, table_parts
from streamosel._sets.track_table import track_table

_CHART_HEIGHT = 2.8  # inches
_MOST_CURVES = 200  # of retention, for the longest tracks
_CROWD = 500  # tracks, which need thinner lines
ROW_BYTES = 400  # for each set at each step, in the table and as a point of a path


def draw_tracks(result: xr.Dataset, steps: Any, scene: Scene | None) -> Figure:
    if steps is not None:
        result = result.isel(time=np.sort(positions_of_steps(result, steps, result.sizes["time"])))
    tracks = track_table(result).set_index("track")
    rows = pd.concat(table_parts(result, table_columns(result))).dropna(subset="area")
    if scene and len(scene.view.grid.axes) == 2:
        centres = [f"centre_{axis.name}" for axis in scene.view.grid.axes]
        tracks = tracks[tracks.index.isin(rows["track"][scene.view.shows(rows[centres].values)])]
        rows = rows[rows["track"].isin(tracks.index)]
    else:
        scene = None
    if tracks.empty:
        raise InputError("There are no tracks to draw. Choose other --steps, or a wider --region.")
    # Without a sense, all tracks are of one kind.
    kinds: dict[str, Any] = {"all tracks": (LINE_COLOUR, tracks)}
    if "sense" in tracks:
        by_sense = tracks.groupby("sense")
        kinds = {SENSES[sense]: (tuple(BY_SENSE[sense][0]), own) for sense, own in by_sense}

    charts: Figure | SubFigure
    if scene:
        maps = Maps(scene, result, np.array([result.sizes["time"] - 1]))
        height = maps.side * maps.view.shape + 1.1
        figure = new_figure(height + _CHART_HEIGHT + 0.3, WIDTH)
        parts = figure.add_gridspec(2, height_ratios=[height, _CHART_HEIGHT])
        above, charts = figure.add_subfigure(parts[0]), figure.add_subfigure(parts[1])
        _draw_paths(above, maps, result, rows, kinds)
    else:
        figure = charts = new_figure(_CHART_HEIGHT + 0.4)
    left, right = charts.subplots(1, 2)
    unit = "days" if is_dated(result) else "units of time"
    _draw_lifetimes(left, kinds, unit)
    ages = (rows["step"] - tracks["birth_step"][rows["track"]].to_numpy()) * result.attrs["dt"]
    _draw_retention(right, rows.assign(age=ages), kinds, unit)
    figure.suptitle(f"{heading_of(result)}: {len(tracks)} tracks", fontsize=11)
    return figure


def _draw_paths(
    figure: SubFigure, maps: Maps, result: xr.Dataset, rows: pd.DataFrame, kinds: dict[str, Any]
) -> None:
    view, centres = maps.view, [f"centre_{axis.name}" for axis in maps.grid.axes]
    ((axes,),) = maps.panels(
        figure, [" to ".join(time_titles(result.isel(time=[0, -1])))], PALE_BLUE
    )
    maps.draw_sea(axes, maps.grid.mask, result.sizes["time"] - 1)
    rows = rows.dropna(subset=centres).sort_values(["track", "step"])
    width = 1.0 if rows["track"].nunique() <= _CROWD else 0.4
    key: Key = {}
    for name, (colour, tracks) in kinds.items():
        own, paths = rows[rows["track"].isin(tracks.index)], []
        for path in np.split(
            own[centres].to_numpy(copy=True), np.flatnonzero(np.diff(own["track"])) + 1
        ):
            for along in (0, 1):
                if period := view.period(along):
                    path[:, along] = np.unwrap(path[:, along], period=period)
            paths += view.copies(path)
        lines = LineCollection(paths, colors=[colour], linewidths=width, zorder=6, gid="tracks")
        axes.add_collection(lines, autolim=False)
        births = np.reshape([path[0] for path in paths], (-1, 2))
        axes.plot(*births.T, "o", color=colour, markersize=3 * width, markeredgewidth=0, zorder=6)
        key[name] = Line2D([], [], color=colour)
    key["birth"] = Line2D([], [], color="0.25", marker="o", markersize=3, linestyle="none")
    maps.add_field_bar(figure)
    maps.add_key(figure, key)


def _draw_lifetimes(axes: Axes, kinds: dict[str, Any], unit: str) -> None:
    for name, (colour, tracks) in kinds.items():
        lifetimes, counts = np.unique(tracks["lifetime"], return_counts=True)
        lasting = np.cumsum(counts[::-1])[::-1]
        x, y = np.r_[0, lifetimes, lifetimes[-1]], np.r_[len(tracks), lasting, 0]
        axes.step(x, y, where="pre", color=colour, label=name, gid="lifetimes")
    axes.set(xlim=(0, None), ylim=(0, None))
    axes.set_xlabel(f"lifetime ({unit})", fontsize=9)
    axes.set_ylabel("tracks that last at least so long", fontsize=9)
    whole_ticks(axes.yaxis)
    axes.legend(frameon=False, fontsize=8)
    tidy(axes)


def _draw_retention(axes: Axes, rows: pd.DataFrame, kinds: dict[str, Any], unit: str) -> None:
    if "retained" not in rows:
        axes.text(0.5, 0.5, "This result does not record the water retained.", ha="center", size=9)
        axes.set_axis_off()
        return
    for colour, tracks in kinds.values():
        own = rows[rows["track"].isin(tracks.index)]
        longest = tracks.nlargest(_MOST_CURVES // len(kinds), "lifetime").index
        drawn = own[own["track"].isin(longest)].groupby("track")
        curves = [track[["age", "retained"]].to_numpy() for _, track in drawn]
        axes.add_collection(LineCollection(curves, colors=[colour], linewidths=0.5, alpha=0.3))
        axes.plot(
            own.groupby("age")["retained"].mean(), color=colour, linewidth=1.8, gid="retained"
        )
    axes.set(xlim=(0, None), ylim=(0, 1.02))
    axes.set_xlabel(f"age ({unit})", fontsize=9)
    axes.set_ylabel("share of the first water retained", fontsize=9)
    widths = {"one track": 0.5, "mean of the living": 1.8}
    lines = [Line2D([], [], color="0.3", label=name, lw=width) for name, width in widths.items()]
    axes.legend(handles=lines, frameon=False, fontsize=8)
    tidy(axes)
