"""Connectivity as a labelled matrix, with a row for each source and a column for each sink."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from streamosel._errors import InputError
from streamosel._plots.maps.panels import PALE_GREY
from streamosel._plots.selection import frame_positions, positions_of_steps
from streamosel._plots.style import PLAIN, new_figure, time_titles
from streamosel._transport.summaries import lag_text, mean_over_time, printable

_LEAST_SHARE = 1e-4  # that has a colour of its own; any less has the palest
_MOST_WRITTEN, _MOST_NAMED = 12, 50  # regions, up to which each cell has its figure, or its name
_LONGEST_NAME = 30
_DARK_SHARE = 0.03  # from which a cell needs white figures


def draw(result: xr.Dataset, mode: int | None, steps: Any, _scene: None) -> Figure:
    """The mean over the chosen times."""
    _refuse_mode(mode)
    if steps is not None:
        result = result.isel(time=positions_of_steps(result, steps, result.sizes["time"]))
    return _figure(result)


def frames(
    result: xr.Dataset, mode: int | None, steps: Any, _scene: None
) -> tuple[int, Iterator[Figure]]:
    _refuse_mode(mode)
    positions = frame_positions(result, steps)
    return len(positions), (_figure(result.isel(time=at)) for at in positions[:, None])


def _refuse_mode(mode: int | None) -> None:
    if mode is not None:
        raise InputError("A connectivity matrix shows every region. Leave out mode.")


def _figure(result: xr.Dataset) -> Figure:
    for name in {"source", "sink"} - set(result.dims):
        result = result.expand_dims(name)
    shares = mean_over_time(result["share"].transpose("time", "source", "sink"))
    side = min(3.5 + 0.3 * max(shares.shape), 9)
    figure = new_figure(side, side + 1.2)
    figure.set_layout_engine("compressed")
    axes = figure.add_subplot(facecolor=PALE_GREY)
    # Zero is white, so that grey is left for a track that does not exist.
    colours = colormaps["YlGnBu"].with_extremes(under="white")
    shown = np.where(shares <= 0, _LEAST_SHARE / 2, shares.clip(_LEAST_SHARE))
    image = axes.imshow(shown, colours, LogNorm(_LEAST_SHARE, 1), interpolation="nearest")
    for axis, name, turn in ((axes.yaxis, "source", 0), (axes.xaxis, "sink", 45)):
        names = result[name].values
        ticks = np.arange(0, len(names), -(-len(names) // _MOST_NAMED))
        style = {"fontsize": 9 if len(ticks) <= _MOST_WRITTEN else 7, "rotation": turn, **PLAIN}
        labels = [_shortened(names[tick]) for tick in ticks]
        axis.set_ticks(ticks, labels, ha="right", rotation_mode="anchor", **style)
    axes.set(ylabel="from", xlabel="to")
    if max(shares.shape) <= _MOST_WRITTEN:
        for row, column in np.argwhere(shares > 0):
            share = shares[row, column]
            ink = "white" if share > _DARK_SHARE else "black"
            text = _percent(share) if share >= _LEAST_SHARE else f"<{_percent(_LEAST_SHARE)}"
            axes.text(column, row, text, ha="center", va="center", color=ink, fontsize=8)
    bar = figure.colorbar(image, shrink=0.85, aspect=24, pad=0.03)
    decades = np.geomspace(_LEAST_SHARE, 1, 5).tolist()
    bar.set_ticks(decades, labels=list(map(_percent, decades)))
    bar.set_label("share of the water (white is none)", fontsize=9)
    bar.ax.tick_params(labelsize=8)
    count = result.sizes["time"]
    first, last = time_titles(result.isel(time=[0, -1]))
    starts = f"mean of {count} starts, {first} to {last}" if count > 1 else f"starting at {first}"
    figure.suptitle(f"Connectivity after {lag_text(result)}", fontsize=11)
    axes.set_title(starts, fontsize=8)
    return figure


def _percent(share: float) -> str:
    return f"{100 * share:.0f}%" if share >= 0.1 else f"{100 * share:.2g}%"


def _shortened(name: Any) -> str:
    text = printable(name)
    return text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 1]}…"
