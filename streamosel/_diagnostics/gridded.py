"""`to_grid`: a result with its states laid out as the boxes that they are."""

import os
from typing import Any, overload

import numpy as np
import xarray as xr

from streamosel._engine.factors.lazy import open_with_vectors, refuse_bare_factors
from streamosel._errors import InputError
from streamosel._sets.conventions import CONVENTIONS, axis_attributes
from streamosel._store.grid import Grid
from streamosel._transport.bare_arrays import array_result


@overload
def to_grid(result: Any, c: None = None) -> xr.Dataset: ...


@overload
def to_grid(result: Any, c: Any) -> xr.DataArray: ...


def to_grid(result: Any, c: Any = None) -> xr.Dataset | xr.DataArray:
    """Replace a result's `state` dimension by the axes of its grid, such as `lat` and `lon`.

    Boxes that are not states, such as land, hold NaN, or 0 in `labels`; the coordinate `mask` is
    false there. A lazy result stays lazy.

    Parameters
    ----------
    result
        A result from a cocycle on a grid, or the path of a stored one.
    c
        The cocycle or its path, if `result` is a bare array whose last axis is over the states.

    Returns
    -------
    xarray.Dataset
        The same variables, with the grid's axes last. A bare array gives a DataArray.

    Examples
    --------
    >>> import streamosel as so
    >>> c = so.ulam_from_flow(
    ...     lambda t, points: points[::-1], "mirror.zarr", kind="map",
    ...     domain=[(0, 1), (0, 1)], boxes="4x4", length=2, diffusion=0.01, edges="wall",
    ... )
    >>> sets = so.coherent_sets(c, n=2)
    >>> sets.labels.dims, so.to_grid(sets).labels.dims
    (('time', 'state'), ('time', 'y', 'x'))
    """
    if c is not None:
        return to_grid(array_result(result, c))["array"].rename(getattr(result, "name", None))
    if isinstance(result, str | os.PathLike):
        result = open_with_vectors(result)
    if not isinstance(result, xr.Dataset):
        raise InputError(
            f"to_grid needs a whole result or its path, not a {type(result).__name__}. "
            "Choose the variable afterwards, as in to_grid(result).labels; or give a bare "
            "array with its cocycle, as in to_grid(array, c)."
        )
    refuse_bare_factors(result)
    grid = Grid.of_result(result) if "mask" in result.variables else None
    if grid is None:
        raise InputError(
            "This result carries no grid. Those made from `ulam`, `ulam_from_flow` and the model "
            "flows do, until their `mask` is dropped."
        )
    if result.sizes.get("state") != grid.dim:
        raise InputError("to_grid needs all of a result's states. Call it first, and select after.")
    names = [axis.name for axis in grid.axes[::-1]]
    fields = [name for name, values in result.data_vars.items() if "state" in values.dims]
    gridded = result.drop_dims("state").rename({f"{name}_box": name for name in names})
    for (axis, about), letter in zip(axis_attributes(grid).items(), "XYZ", strict=False):
        gridded[axis] = gridded[axis].assign_attrs(about, axis=letter)
    for name in fields:
        field = result[name].variable
        gridded[name] = xr.apply_ufunc(
            _scattered,
            field.chunk({"state": -1}) if field.chunks else field,
            kwargs={"mask": grid.mask},
            input_core_dims=[["state"]],
            output_core_dims=[names],
            keep_attrs=True,
            dask="parallelized",
            output_dtypes=[field.dtype],
            dask_gufunc_kwargs={"output_sizes": dict(zip(names, grid.mask.shape, strict=True))},
        )
    # It is no longer laid out as our stores are, and must not pass for one if it is saved.
    gridded.attrs = {
        k: v for k, v in result.attrs.items() if not k.startswith(("grid", "streamosel_"))
    }
    gridded = gridded.drop_encoding()
    for name in gridded.indexes:  # CF allows no missing values in a coordinate
        gridded[name].encoding["_FillValue"] = None
    gridded.attrs["Conventions"] = CONVENTIONS
    return gridded


def _scattered(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    absent = np.nan if values.dtype.kind == "f" else 0
    boxes = np.full((*values.shape[:-1], *mask.shape), absent, values.dtype)
    boxes[..., mask] = values
    return boxes
