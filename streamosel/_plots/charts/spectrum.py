"""The intervals of a Sacker-Sell spectrum."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from streamosel._plots.charts.exponents import mark_annihilated
from streamosel._plots.selection import chosen_modes, refuse_steps
from streamosel._plots.style import LINE_COLOUR, new_figure, rate_unit, tidy, whole_ticks


def draw(result: xr.Dataset, mode: int | None, steps: Any) -> Figure:
    refuse_steps(steps, "a spectrum")
    result = chosen_modes(result, mode)
    modes, lower, upper = (result[name].values for name in ("mode", "lower", "upper"))
    figure = new_figure(4.0, 6.0)
    axes = figure.subplots()

    ends = np.concatenate([lower, upper])
    ends = ends[np.isfinite(ends)] if np.isfinite(ends).any() else np.zeros(1)
    margin = 0.1 * (np.ptp(ends) or 1.0)
    foot = ends.min() - margin
    # An interval that reaches minus infinity runs off the foot of the axes.
    alive = np.isfinite(upper)
    drawn = np.column_stack([np.maximum(lower, foot), upper])[alive]
    for low, high in np.unique(drawn, axis=0):
        axes.axhspan(low, high, color=LINE_COLOUR, alpha=0.12, linewidth=0)
    axes.vlines(modes[alive], *drawn.T, color=LINE_COLOUR, linewidth=3)
    for end in (lower, upper):
        axes.plot(modes, end, "_", color=LINE_COLOUR, markersize=10, markeredgewidth=1.5)
    mark_annihilated(axes, modes[np.isneginf(lower)])

    axes.set(xlim=(modes.min() - 0.5, modes.max() + 0.5), ylim=(foot, ends.max() + margin))
    axes.set(xlabel="mode", ylabel=f"growth rate ({rate_unit(result)})")
    axes.set_title("Sacker\N{EN DASH}Sell intervals", fontsize=11)
    tidy(axes)
    whole_ticks(axes.xaxis)
    return figure
