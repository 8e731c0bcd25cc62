"""Which modes and times of a result to draw."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from streamosel._errors import InputError, whole_number
from streamosel._store.grid import Grid

MAX_PANELS = 36
MAX_FRAMES = 300
# Errors below this are all as good as each other, for a picture.
_INVISIBLE_ERROR = 1e-6


def chosen_modes(result: xr.Dataset, mode: int | None) -> xr.Dataset:
    """The part of a result that belongs to a mode, which keeps its dimension; or all of it."""
    if mode is None:
        return result
    modes = result["mode"].values
    if whole_number("mode", mode) not in modes:
        raise InputError(f"There is no mode {mode}: this result has {_listed(modes, 'mode')}.")
    return result.sel(mode=[mode])


def refuse_steps(steps: Any, kind: str) -> None:
    if steps is not None:
        raise InputError(f"A picture of {kind} covers the whole cocycle: leave out steps.")


def positions_of_steps(result: xr.Dataset, steps: Any, most: int = MAX_PANELS) -> np.ndarray:
    """Where the steps that the user asked for lie along the result's time."""
    held = np.atleast_1d(result["step"].values)
    span = range(int(held.max()) + 1)
    if isinstance(steps, slice):
        try:
            positions = np.flatnonzero(np.isin(held, span[steps]))
        except (TypeError, ValueError):
            raise InputError(
                f"steps needs whole numbers, and a stride other than 0; not {steps!r}."
            ) from None
    else:
        listed = steps if np.iterable(steps) else [steps]
        wanted = [whole_number("Each step", step, least=-len(span)) for step in listed]
        wanted = [span[step] if step < 0 else step for step in wanted]
        if missing := [step for step in wanted if step not in held]:
            raise InputError(
                f"There is no step {missing[0]}: this result has {_listed(held, 'step')}."
            )
        positions = np.array([np.argmax(held == step) for step in wanted], dtype=int)
    if not 1 <= len(positions) <= most:
        raise InputError(
            f"That selects {len(positions)} steps, but a picture holds 1 to {most}. "
            f"This result has {_listed(held, 'step')}."
        )
    return positions


def frame_positions(result: xr.Dataset, steps: Any, most: int = MAX_FRAMES) -> np.ndarray:
    """By default every time, or evenly spaced ones if there are too many."""
    if steps is not None:
        return positions_of_steps(result, steps, most)
    return np.arange(0, result.sizes["time"], -(-result.sizes["time"] // most))


def with_outlines(vectors: xr.Dataset, sets: xr.Dataset) -> xr.Dataset:
    """The vectors, with the labels of the sets at the same times."""
    if vectors.attrs.get("kind") != "vectors" or sets.attrs.get("kind") != "sets":
        raise InputError(
            "sets takes a result of `streamosel sets`, to outline on one of `vectors`."
        )
    grid = Grid.of_result(vectors)
    if grid is None or len(grid.axes) == 1:
        raise InputError("Outlines need a grid of 2 or 3 dimensions. Draw the sets by themselves.")
    same = sets.attrs.get("grid") == vectors.attrs["grid"] and sets["mask"].equals(vectors["mask"])
    if not (same and vectors.indexes["time"].isin(sets.indexes["time"]).all()):
        raise InputError("The sets have other boxes or times than the vectors. Use one cocycle.")
    return vectors.assign(labels=sets["labels"].sel(time=vectors["time"].values).variable)


def best_positions(errors: np.ndarray, count: int) -> np.ndarray:
    """The `count` successive times whose worst error is least; of equals, the most central."""
    count = min(count, len(errors))
    errors = np.clip(np.nan_to_num(errors, nan=np.inf), _INVISIBLE_ERROR, None)
    worst = sliding_window_view(errors, count).max(axis=1)
    starts = np.flatnonzero(worst <= 1.1 * worst.min())
    start = starts[np.argmin(np.abs(starts - (len(worst) - 1) / 2))]
    return start + np.arange(count)


def _listed(values: np.ndarray, noun: str) -> str:
    if len(values) == 1:
        return f"only {noun} {values[0]}"
    shown = values if len(values) <= 8 else [*values[:3], "...", values[-1]]
    return f"{noun}s {', '.join(map(str, shown))}"
