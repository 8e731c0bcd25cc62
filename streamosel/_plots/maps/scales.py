"""A map's ticks, axis labels and colour bars."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from streamosel._plots.style import PLAIN
from streamosel._store.grid import Axis, Grid


def add_bar(figure: Figure | SubFigure, colours: ScalarMappable, label: str) -> None:
    bar = figure.colorbar(colours, ax=figure.axes, extend="both", shrink=0.85, aspect=28, pad=0.02)
    bar.set_label(textwrap.fill(label, 48), fontsize=9, **PLAIN)
    bar.ax.tick_params(labelsize=8)


def axis_label(axis: Axis) -> str:
    return f"{axis.name} ({axis.units})" if axis.units else axis.name


def label_axes(axes: Axes, grid: Grid, bottom: bool, left: bool, wide: bool) -> None:
    axes.spines[:].set_zorder(10)
    axes.tick_params(labelsize=8, labelbottom=bottom, labelleft=left, length=2.5)
    if grid.spherical:
        for axis, name in ((axes.xaxis, longitude_name), (axes.yaxis, latitude_name)):
            steps = [1, 2, 3, 6, 10] if np.ptp(axis.get_view_interval()) > 60 else [1, 2, 5, 10]
            axis.set_major_locator(MaxNLocator(7 if wide else 5, steps=steps))
            axis.set_major_formatter(FuncFormatter(name))
        return
    if bottom:
        axes.set_xlabel(axis_label(grid.axes[0]), fontsize=9, **PLAIN)
    if left:
        axes.set_ylabel(axis_label(grid.axes[1]), fontsize=9, **PLAIN)


def longitude_name(degrees: float, _position: int = 0) -> str:
    east = round((degrees + 180) % 360 - 180, 8)
    return f"{abs(east):g}°" + ("" if east % 180 == 0 else "E" if east > 0 else "W")


def latitude_name(degrees: float, _position: int = 0) -> str:
    north = round(degrees, 8)
    return f"{abs(north):g}°" + ("" if north == 0 else "N" if north > 0 else "S")
