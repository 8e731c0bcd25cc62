"""The look and wording that all pictures share."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

WIDTH = 9.0  # inches
LINE_COLOUR = "#1f5f9e"
# Names and units come from users' files, where a dollar sign is not mathematics.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def new_figure(height: float, width: float = WIDTH) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)


def whole_ticks(axis: Any) -> None:
    axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def extremes(x: np.ndarray, y: np.ndarray, stretches: int) -> tuple[np.ndarray, np.ndarray]:
    """A long curve thinned to the least and greatest of each stretch, so that no spike is lost."""
    starts = np.linspace(0, len(x), stretches, endpoint=False).astype(int)
    ends = np.column_stack([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)])
    return np.repeat(x[starts], 2), ends.ravel()


def is_dated(result: xr.Dataset) -> bool:
    return any(result[name].dtype.kind in "MO" for name in ("time", "interval") if name in result)


def rate_unit(result: xr.Dataset) -> str:
    return "per day" if is_dated(result) else "per unit time"


def number(value: float) -> str:
    """Four significant digits, with a typeset minus sign."""
    return f"{value:.4g}".replace("-", "\N{MINUS SIGN}").replace("inf", "\N{INFINITY}")


def time_titles(result: xr.Dataset) -> list[str]:
    """A title for each of a result's times: its date or its time, and its step."""
    times, steps = result["time"].values, np.atleast_1d(result["step"].values)
    if times.dtype.kind in "MO":
        names = dates(times)
    elif np.array_equal(times, steps) and result.attrs.get("dt", 1) == 1:
        return [f"step {step}" for step in steps]
    else:
        names = [f"t = {time:.8g}" for time in times]
    return [f"{name} (step {step})" for name, step in zip(names, steps, strict=True)]


def dates(times: np.ndarray) -> list[str]:
    """Dates, with only as much of the time of day as they use."""
    if times.dtype.kind == "M":
        # Fractions of a day are stored in floating point, so they decode a hair early or late.
        stamps = list(np.datetime_as_string(times + np.timedelta64(500, "ms"), unit="s"))
    else:
        stamps = [time.isoformat(timespec="seconds") for time in times]
    for unused in (":00", "T00:00"):
        if not all(stamp.endswith(unused) for stamp in stamps):
            break
        stamps = [stamp.removesuffix(unused) for stamp in stamps]
    return [stamp.replace("T", " ") for stamp in stamps]
