"""How Lyapunov exponents converge, beside their final values."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamosel._plots.selection import chosen_modes, refuse_steps
from streamosel._plots.style import new_figure, number, rate_unit, tidy, whole_ticks

_MAX_CURVES = 10
_MAX_POINTS = 2000
_INTERVALS_PER_READ = 2**18


def draw(result: xr.Dataset, mode: int | None, steps: Any) -> Figure:
    refuse_steps(steps, "exponents")
    result = chosen_modes(result, mode)
    modes, exponents = result["mode"].values, result["exponents"].values
    errors = np.full(len(modes), np.nan)
    if "exponent_error" in result:
        errors = np.where(np.isfinite(result["exponent_error"]), result["exponent_error"], np.nan)
    finite = np.flatnonzero(np.isfinite(exponents))
    curves = finite[:_MAX_CURVES]
    colours = np.tile([0.35, 0.35, 0.35, 1.0], (len(modes), 1))
    colours[curves] = colormaps["tab10"](np.arange(len(curves)))

    figure = new_figure(4.0)
    history, final = figure.subplots(1, 2, width_ratios=[2.2, 1])
    if len(curves):
        _draw_history(history, result.isel(mode=curves), errors[curves], colours[curves])
    history.set(xlabel="matrices used", ylabel=f"exponent ({rate_unit(result)})")
    history.set_title(
        "Running means" + (f" of the first {_MAX_CURVES}" if len(finite) > _MAX_CURVES else ""),
        fontsize=10,
    )
    final.errorbar(modes[finite], exponents[finite], 2 * errors[finite], fmt="none", ecolor="0.3")
    final.scatter(modes[finite], exponents[finite], c=colours[finite], s=18, zorder=3)
    final.set(xlabel="mode", xlim=(modes.min() - 0.5, modes.max() + 0.5))
    has_errors = np.isfinite(errors).any()
    final.set_title("Final values" + (", ± 2 errors" if has_errors else ""), fontsize=10)
    mark_annihilated(final, modes[np.isneginf(exponents)])
    for axes in (history, final):
        tidy(axes)
        whole_ticks(axes.xaxis)
    return figure


def mark_annihilated(axes: Axes, modes: np.ndarray) -> None:
    """Point downwards, from the foot of the axes, at modes whose rate is minus infinity."""
    if len(modes):
        foot = axes.get_xaxis_transform()
        axes.plot(modes, np.full(len(modes), 0.02), "kv", transform=foot)
        axes.text(modes.mean(), 0.05, number(-np.inf), transform=foot, ha="center", fontsize=9)


def _draw_history(axes: Axes, result: xr.Dataset, errors: np.ndarray, colours: np.ndarray) -> None:
    local = result["local_exponents"].transpose("interval", "mode")
    exponents, length = result["exponents"].values, len(local)
    transient = min(int(result.attrs.get("transient", 0)), length - 1)
    used, means = _running_means(local, transient, length)
    if transient:
        axes.axvspan(0, transient, color="0.92", linewidth=0, label="transient")
        early, early_means = _running_means(local, 0, transient)
    for column, (mode, colour) in enumerate(zip(result["mode"].values, colours, strict=True)):
        style: dict[str, Any] = {"color": colour, "marker": "." if len(used) < 20 else ""}
        axes.plot(used, means[:, column], linewidth=1.1, label=f"mode {mode}", **style)
        if transient:
            axes.plot(early, early_means[:, column], ":", linewidth=0.8, color=colour)
        if np.isfinite(errors[column]):
            band = exponents[column] + 2 * errors[column] * np.array([-1, 1])
            axes.axhspan(*band, color=colour, alpha=0.15, linewidth=0)
    # The first few means swing widely, and would squash the part that shows convergence.
    settled = np.append(means[len(means) // 20 :], exponents)
    low, high = settled[np.isfinite(settled)].min(), settled[np.isfinite(settled)].max()
    margin = max(0.12 * (high - low), 1e-9 * max(abs(low), abs(high))) or 1.0
    axes.set(xlim=(0, length), ylim=(low - margin, high + margin))
    axes.legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))


def _running_means(local: xr.DataArray, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """Some steps in (start, stop], and the mean from `start` up to each, read piece by piece."""
    ends = np.unique(np.linspace(start + 1, stop, _MAX_POINTS).round().astype(int))
    total, sums = np.zeros(local.sizes["mode"]), []
    for first in range(start, stop, _INTERVALS_PER_READ):
        last = min(first + _INTERVALS_PER_READ, stop)
        running = total + np.cumsum(local[first:last].values, axis=0)
        sums.append(running[ends[(ends > first) & (ends <= last)] - first - 1])
        total = running[-1]
    return ends, np.concatenate(sums) / (ends - start)[:, None]
