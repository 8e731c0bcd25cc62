"""Storing matrices that are given in Python, as a new cocycle or onto the end of one."""

import datetime
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from streamosel._building.build import build_cocycle
from streamosel._building.recipe import Recipe, WithVorticity
from streamosel._cocycle.cocycle import (
    Cocycle,
    closure_record,
    description_of,
    has_vorticity,
    store_of,
    vorticity_of,
)
from streamosel._cocycle.inputs import as_cocycle, refuse_lone_matrix, with_rounding_of
from streamosel._errors import InputError
from streamosel._filesystems.location import PathLike
from streamosel._store.description import Description
from streamosel._store.outputs.guard import spare_inputs
from streamosel._store.sampling import Sampling

_VORTICITIES_AT_ONCE = 2**20  # about a block's, so that none is read many times


def write_cocycle(
    path: PathLike,
    matrices: Iterable[Any],
    dt: float | None = None,
    *,
    t0: float | str | datetime.date | np.datetime64 | None = None,
    like: Cocycle | PathLike | None = None,
    overwrite: bool = False,
    memory: str | float = "2GB",
    progress: bool | None = None,
) -> Cocycle:
    """Store a cocycle, taking its matrices one at a time.

    Parameters
    ----------
    path
        The Zarr store to make: a path or an `s3://` URL.
    matrices
        Any iterable of square sparse or dense matrices. A `Cocycle` keeps its times, its grid and
        the errors and warnings of its matrices.
    dt
        The time between steps; 1 by default.
    t0
        The time of step 0; 0 by default. If it is a date, `dt` is in days.
    like
        A cocycle, or its path, whose grid and times the matrices get, as when they are edited
        versions of its own. If it holds transfer matrices, so do they, and if it is a climatology
        they repeat as it does.
    overwrite
        Replace an existing store. That one stays whole until the new one is complete.
    memory
        The most memory that each process may use, such as "500MB", or a number of bytes.
    progress
        Whether to show progress bars on stderr. By default they show on a terminal.

    Returns
    -------
    Cocycle
        The stored cocycle, read on demand.

    Examples
    --------
    >>> import numpy as np, streamosel as so
    >>> shears = (np.array([[1.0, n], [0.0, 1.0]]) for n in range(100))
    >>> so.write_cocycle("shears.zarr", shears, dt=0.5)
    <Cocycle of 100 matrices, 2 x 2, dt=0.5>
    """
    described, closure = Description(), {}
    if isinstance(matrices, Cocycle):
        spare_inputs([path], [store_of(matrices)])
        described, closure = description_of(matrices), closure_record(matrices)
    elif isinstance(matrices, list | tuple | np.ndarray):
        first = matrices if isinstance(matrices, np.ndarray) else next(iter(matrices), None)
        described = with_rounding_of(first, described)
    if like is not None:
        described = _described_like(like, described)
    provenance = {"source": "write_cocycle", **described.inherited, **closure}
    if period := described.origin.get("period"):  # of a climatology
        provenance["period"] = period
    changes: dict[str, Any] = {"provenance": provenance}
    if dt is not None:
        changes["dt"] = dt
    if isinstance(t0, str | datetime.date | np.datetime64):
        changes.update(t0=0.0, epoch=_epoch(t0), calendar="proleptic_gregorian")
    elif t0 is not None:
        changes["t0"] = t0
    recipe = _recipe_of(matrices, replace(described, **changes).with_warnings(described.warnings))
    return build_cocycle(path, recipe, overwrite=overwrite, memory=memory, progress=progress)


def append_cocycle(
    path: PathLike,
    matrices: Iterable[Any],
    *,
    memory: str | float = "2GB",
    progress: bool | None = None,
) -> Cocycle:
    """Add matrices to the end of a store: all of them or, if one is refused, none.

    Parameters
    ----------
    path
        A finished cocycle store: a path or an `s3://` URL.
    matrices
        Any iterable of sparse or dense matrices, of the size that the store holds. A `Cocycle`
        with a grid or times of its own must have the store's grid and `dt`, and start where the
        store ends. One from `ulam` must also have the store's depth and `coast`.
    memory
        The most memory that each process may use, such as "500MB", or a number of bytes.
    progress
        Whether to show progress bars on stderr. By default they show on a terminal.

    Returns
    -------
    Cocycle
        The whole, longer cocycle.

    Examples
    --------
    >>> import numpy as np, streamosel as so
    >>> c = so.write_cocycle("growing.zarr", [np.eye(2)] * 10)
    >>> so.append_cocycle("growing.zarr", [2 * np.eye(2)] * 5)
    <Cocycle of 15 matrices, 2 x 2, dt=1>
    """
    if isinstance(matrices, Cocycle):
        recipe = _recipe_of(matrices, description_of(matrices))
        recipe = replace(recipe, skipped=matrices.first_step)
    else:
        recipe = _recipe_of(matrices, Description())
    return build_cocycle(path, recipe, append=True, memory=memory, progress=progress)


def _described_like(like: Any, own: Description) -> Description:
    """The errors and losses that were measured of other matrices say nothing of these."""
    if not isinstance(like, Cocycle | str | os.PathLike):
        raise InputError(f"like must be a cocycle or its path, not {type(like).__name__}.")
    model = description_of(as_cocycle(like))
    names = "metres", "warnings", "period", "shore"
    kept = {key: value for key, value in model.origin.items() if key in names}
    sampling = Sampling(occupied=model.sampling.occupied)
    return replace(model, provenance=own.errors | kept, sampling=sampling)


def _epoch(date: Any) -> str:
    try:
        moment = np.datetime64(date, "s")
    except ValueError:
        moment = np.datetime64("NaT", "s")
    if np.isnat(moment):
        raise InputError(f"t0 must be a number or a date such as '2002-01-01', not {date!r}.")
    return str(moment).replace("T", " ")


def _recipe_of(matrices: Any, description: Description) -> Recipe:
    refuse_lone_matrix(matrices)
    if isinstance(matrices, str) or not (
        isinstance(matrices, Iterable) or hasattr(matrices, "__getitem__")
    ):
        raise InputError(f"Expected an iterable of matrices, not {type(matrices).__name__}.")
    length = len(matrices) if hasattr(matrices, "__len__") else None
    if isinstance(matrices, Cocycle) and has_vorticity(matrices):
        return Recipe(None, lambda start, stop: _with_vorticity(matrices), description, length)
    return Recipe(None, lambda start, stop: matrices, description, length)


def _with_vorticity(cocycle: Cocycle) -> Iterator[WithVorticity]:
    count = max(1, _VORTICITIES_AT_ONCE // cocycle.dim)
    for first in range(0, len(cocycle), count):
        part = cocycle[first : first + count]
        for plain, vorticity in zip(part, vorticity_of(part), strict=True):
            matrix = WithVorticity(plain)
            matrix.turning = vorticity * cocycle.dt
            yield matrix
