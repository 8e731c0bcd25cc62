"""The field that lies under the sets: one of the result's own, or the user's."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator

from streamosel._errors import InputError
from streamosel._plots.maps.field_files import FieldFiles
from streamosel._plots.maps.resampling import rectilinear
from streamosel._plots.maps.view import View

OWN_FIELDS = {
    "spread": "greater spread",
    "forward_spread": "forward spread",
    "backward_spread": "backward spread",
    "still": "still water",
    "membership": "greatest membership",
}
_SCALE_TIMES = 8


@dataclass(frozen=True)
class Field:
    image: Callable[[int], np.ndarray]  # at a position along the result's time
    label: str
    norm: Normalize
    is_own: bool
    has_gaps: bool

    @property
    def levels(self) -> np.ndarray:
        """Of its contours."""
        limits: Any = self.norm.vmin, self.norm.vmax
        return np.asarray(MaxNLocator(14).tick_values(*limits))

    @property
    def greys(self) -> ListedColormap:
        """Ridges are thin, and can be dark. Few shades leave a GIF colours for the sets."""
        return ListedColormap(colormaps["Greys"](np.linspace(0, 0.9 if self.is_own else 0.6, 48)))


def find_field(field: Any, result: xr.Dataset, view: View) -> FieldFiles | xr.DataArray:
    """The user's files, or values by time and state. Only coordinates are read."""
    if len(view.grid.axes) != 2 or 1 in view.grid.mask.shape:
        raise InputError("--field needs a grid of 2 dimensions, with several boxes along each.")
    if isinstance(field, str) and field in OWN_FIELDS:
        # Selecting one set gives every variable that dimension.
        own = _own(field, result).isel(set=0, missing_dims="ignore")
        return own.assign_attrs(long_name=OWN_FIELDS[field])
    if not isinstance(field, str | os.PathLike | xr.DataArray):
        raise InputError(
            f"field must be FILES:VARIABLE, a DataArray or a name, not a {type(field).__name__}."
        )
    if isinstance(field, xr.DataArray) and "state" in field.dims:
        return _by_state(field, result)
    if isinstance(field, str) and re.fullmatch(r"\w*", field) and not os.path.exists(field):
        raise InputError(
            f"There is no field or file {field!r}. Give FILES:VARIABLE, or one of: "
            f"{', '.join(OWN_FIELDS)}."
        )
    return FieldFiles(field, view)


def lacking(name: str) -> InputError:
    method = "oseledets or finite-time" if name == "membership" else "local"
    return InputError(f"This result has no {name}, which comes from `sets --method {method}`.")


def _own(name: str, result: xr.Dataset) -> xr.DataArray:
    needed = ["forward_spread", "backward_spread"] if name == "spread" else [name]
    if not all(each in result for each in needed):
        raise lacking(name)
    if name == "spread":
        forward, backward = (result[each] for each in needed)
        return forward.copy(data=np.fmax(forward.data, backward.data))
    return result[name].max("set") if name == "membership" else result[name]


def _by_state(field: xr.DataArray, result: xr.Dataset) -> xr.DataArray:
    fits = field.sizes["state"] == result.sizes["state"] and set(field.dims) <= {"time", "state"}
    if fits and "time" in field.dims:
        fits = "time" in field.indexes and result.indexes["time"].isin(field.indexes["time"]).all()
    if not fits:
        raise InputError(
            f"A field by state needs the result's states and times, but has {dict(field.sizes)}. "
            "Select from it, or put it on its grid with so.to_grid."
        )
    return field.sel(time=result["time"].values) if "time" in field.dims else field


def drawn_field(
    source: FieldFiles | xr.DataArray,
    result: xr.Dataset,
    positions: np.ndarray,
    view: View,
    pixels: int,
) -> Field:
    """On one scale for all the positions, which a few of them set."""
    if isinstance(source, FieldFiles):
        slices = dict(zip(positions, source.nearest(result["time"].values[positions]), strict=True))
        label, sample = source.label, source.sampler(pixels)
        if len(source.times) == 1 and source.clock.calendar:
            label += f", {source.clock.label(source.times[0])}"

        def image(position: int) -> np.ndarray:
            return sample(lambda rows, columns: source.read(slices[position], rows, columns))
    else:
        grid, units = view.grid, source.attrs.get("units")
        label = f"{source.attrs.get('long_name') or source.name or 'field'}"
        label += f" ({units})" if units and units != "1" else ""  # CF's pure number
        sample = rectilinear(view, pixels, *(axis.centres for axis in grid.axes))

        def image(position: int) -> np.ndarray:
            boxes = np.full(grid.mask.shape, np.nan, np.float32)
            boxes[grid.mask] = source.isel(time=position, missing_dims="ignore").values
            return sample(lambda rows, columns: boxes[rows, columns])

    some = np.unique(positions[np.linspace(0, len(positions) - 1, _SCALE_TIMES).astype(int)])
    samples = [image(at).ravel()[::7].copy() for at in some]
    has_gaps, values = not np.isfinite(samples).all(), np.extract(np.isfinite(samples), samples)
    is_own = not isinstance(source, FieldFiles)
    if not len(values):
        remedy = "Draw other --steps" if is_own else "Check its coordinates, and --region"
        raise InputError(f"The field, {label}, has no values on this map. {remedy}.")
    return Field(image, label, Normalize(*_range(values)), is_own, has_gaps)


def _range(values: np.ndarray) -> tuple[float, float]:
    """Without the extremes, unless that leaves nothing."""
    for low, high in (np.percentile(values, [0.5, 99.5]), (values.min(), values.max())):
        if high - low > 1e-5 * abs(high):
            return float(low), float(high)
    return float(low - abs(low) / 2), float(high + (abs(high) / 2 or 1))
