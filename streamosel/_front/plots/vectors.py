"""One Oseledets vector at successive times."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure, SubFigure

from streamosel._errors import InputError
from streamosel._front.plots.maps import draw_maps
from streamosel._front.plots.profiles import draw_profiles
from streamosel._front.plots.selection import (
    best_positions,
    chosen_modes,
    frame_positions,
    positions_of_steps,
)
from streamosel._front.plots.style import number, rate_unit, time_titles
from streamosel._store.grid import Grid

# A panel says so when the sine of its vector's estimated error is above this.
_DOUBTFUL_ERROR = 0.1
# Filaments put extreme values in a few boxes, which would leave the rest blank.
_COLOUR_PERCENTILE = 99
SCALE_FRAMES = 16


def draw(result: xr.Dataset, mode: int | None, steps: Any) -> Figure:
    grid, result = Grid.of_result(result), _one_vector(result, mode)
    if steps is not None:
        return panels(result, positions_of_steps(result, steps))
    return panels(result, best_positions(_errors(result), 3 if grid and len(grid.axes) == 3 else 6))


def frames(result: xr.Dataset, mode: int | None, steps: Any) -> tuple[int, Iterator[Figure]]:
    """All on one scale, which a few of them set."""
    result = _one_vector(result, mode)
    positions = frame_positions(result, steps)
    limit = _limit(result, _fields(result, positions[:: -(-len(positions) // SCALE_FRAMES)]))
    return len(positions), (panels(result, np.array([position]), limit) for position in positions)


def panels(
    result: xr.Dataset,
    positions: np.ndarray,
    limit: float | None = None,
    into: SubFigure | None = None,
    columns: int | None = None,
) -> Figure:
    """`result` holds one mode; and labels, if sets are to be outlined."""
    grid, shown = Grid.of_result(result), result.isel(time=positions)
    fields = _fields(result, positions)
    scale = limit or _limit(result, fields)
    titles = [
        title + _caveat(field, error)
        for title, field, error in zip(time_titles(shown), fields, _errors(shown), strict=True)
    ]
    if grid is None or len(grid.axes) == 1:
        figure = draw_profiles(grid, fields, titles, "component")
        if limit:
            figure.axes[0].set_ylim(-2 * limit, 2 * limit)
    else:
        labels = shown["labels"].transpose("time", "state").values if "labels" in shown else None
        figure, image = draw_maps(
            grid, fields, titles, labels, into, columns, cmap="RdBu_r", vmin=-scale, vmax=scale
        )
        if into is None:
            bar = figure.colorbar(
                image, ax=figure.axes, extend="both", shrink=0.8, aspect=30, pad=0.02
            )
            bar.set_label("component of the unit vector", fontsize=9)
            bar.ax.tick_params(labelsize=8)
    heading = f"{_name(result)} {result['mode'].item()}"
    if "exponents" in result:
        heading += f", exponent {number(result['exponents'].values.item())} {rate_unit(result)}"
    if "phase" in result and 0 < abs(phase := result["phase"].values.item()) < np.pi:
        heading += f", phase {phase:.3g} (real part)"
    (into or figure).suptitle(heading, fontsize=11)
    return figure


def _name(result: xr.Dataset) -> str:
    if direction := result.attrs.get("direction"):
        return f"{direction.capitalize()} Lyapunov vector"
    return "Floquet mode" if result.attrs.get("kind") == "floquet" else "Oseledets vector"


def _one_vector(result: xr.Dataset, mode: int | None) -> xr.Dataset:
    return chosen_modes(result, _default_mode(result) if mode is None else mode).squeeze("mode")


def _fields(result: xr.Dataset, positions: np.ndarray) -> np.ndarray:
    return result["vectors"].isel(time=positions).transpose("time", "state").values.real


def _errors(result: xr.Dataset) -> np.ndarray:
    known = "vector_error" in result
    return result["vector_error"].values if known else np.zeros(result.sizes["time"])


def _default_mode(result: xr.Dataset) -> int:
    """The second, which shows a transfer cocycle's coherent sets, unless it has no vector."""
    modes = result["mode"].values
    second_is_there = 2 in modes and not (
        "exponents" in result and np.isneginf(result["exponents"].sel(mode=2).values)
    )
    return 2 if second_is_there else int(modes[0])


def _caveat(field: np.ndarray, error: float) -> str:
    if np.isnan(field).all():
        return ", no vector"
    return f", error {error:.1f}" if error > _DOUBTFUL_ERROR else ""


def _limit(result: xr.Dataset, fields: np.ndarray) -> float:
    sizes = np.abs(fields[np.isfinite(fields)])
    if not len(sizes):
        raise InputError(
            f"Mode {result['mode'].item()} has no vector at those steps: the cocycle annihilates "
            "it. Choose a lower mode."
        )
    # Boxes that the vector has all but left say nothing of its scale.
    return float(np.percentile(sizes[sizes >= 1e-3 * sizes.max()], _COLOUR_PERCENTILE)) or 1.0
