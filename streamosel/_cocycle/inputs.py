"""The one place that turns whatever the user passed into a `Cocycle`."""

import os
from typing import Any

import numpy as np
import scipy.sparse as sp

from streamosel._cocycle.cocycle import Cocycle
from streamosel._cocycle.held import HeldMatrices, Operators
from streamosel._cocycle.identity import hashed_key
from streamosel._cocycle.stored import StoredMatrices
from streamosel._errors import InputError, real_number, whole_number
from streamosel._filesystems.location import PathLike
from streamosel._filesystems.paths import locate
from streamosel._store.description import Description

_HALF_ROUNDINGS = {"float16": 2.0**-11, "bfloat16": 2.0**-8}


def open_cocycle(path: PathLike) -> Cocycle:
    """Open a finished cocycle store.

    Parameters
    ----------
    path
        A path or an `s3://` URL.

    Returns
    -------
    Cocycle
        Its matrices are read, and checked, on demand.

    Examples
    --------
    >>> import numpy as np, streamosel as so
    >>> _ = so.write_cocycle("saved.zarr", [np.eye(3)] * 10)
    >>> so.open_cocycle("saved.zarr")
    <Cocycle of 10 matrices, 3 x 3, dt=1>
    """
    return Cocycle(StoredMatrices(locate(path)))


def refuse_lone_matrix(matrices: Any) -> None:
    lone = isinstance(matrices, np.ndarray) and matrices.ndim == 2 and matrices.dtype != object
    if lone or sp.issparse(matrices) or hasattr(matrices, "matvec"):
        raise InputError(
            "Expected a sequence of matrices, and got one matrix. Pass [A] or [A] * T."
        )


def with_rounding_of(matrix: Any, description: Description) -> Description:
    """Half precision has too few bits to be told from exact values later on, so its type counts."""
    rounding = _HALF_ROUNDINGS.get(str(getattr(matrix, "dtype", "")))
    return description.with_stated_error(rounding) if rounding else description


def as_cocycle(
    matrices: Any,
    *,
    length: int | None = None,
    dt: float | None = None,
    key: Any = None,
    relative_error: float | None = None,
) -> Cocycle:
    """Use matrices or operators as a cocycle, without a store.

    Parameters
    ----------
    matrices
        A sequence of matrices or of SciPy `LinearOperator` objects, or a function from the step to
        one. A function is called several times for a step, and must give the same answer each
        time. It may reuse one array for its matrices. Operators are applied from several threads
        at once, so they must share no working arrays. A cocycle or its path is also taken.
    length
        The number of steps of a function.
    dt
        The time between steps; 1 by default.
    key
        Your word for "the same matrices", such as the version of the data that the function reads.
        A store that was made with the same key is reused, and one with another key is refused.
    relative_error
        How wrong the matrices are, as a share of their norm: 1e-6 for entries with six digits. The
        errors of all results then allow for it. By default, single precision and operators whose
        products do not add up are noticed, and other matrices count as exact. 0 says that they are.

    Returns
    -------
    Cocycle
        It takes its matrices from `matrices` on demand.

    Examples
    --------
    >>> import numpy as np, streamosel as so
    >>> so.as_cocycle(lambda n: np.diag([2.0, 1 + n % 2]), length=50)
    <Cocycle of 50 matrices, 2 x 2, dt=1>
    """
    if relative_error is not None:
        if not 0 <= (error := real_number("relative_error", relative_error)) < 1:
            raise InputError(f"relative_error must be at least 0 and below 1, not {error:g}.")
        plain = as_cocycle(matrices, length=length, dt=dt, key=key)
        return Cocycle(plain._source.with_stated_error(error), plain._steps)
    if isinstance(matrices, Cocycle | str | os.PathLike):
        if length is not None or dt is not None:
            raise InputError("A cocycle has its own length and dt. To shorten it, use c[a:b].")
        if key is not None:
            raise InputError("A cocycle already has an identity. Leave out key.")
        cocycle = matrices if isinstance(matrices, Cocycle) else open_cocycle(matrices)
        if not len(cocycle):
            raise InputError("This view of the cocycle is empty. Choose at least one step.")
        return cocycle
    refuse_lone_matrix(matrices)
    if hasattr(matrices, "__len__") and hasattr(matrices, "__getitem__"):
        if not len(matrices):
            raise InputError("The sequence of matrices is empty. Give at least one.")
        at = matrices.__getitem__
        count = (
            len(matrices) if length is None else whole_number("length", length, 1, len(matrices))
        )
    elif callable(matrices):
        if length is None:
            raise InputError("A function has no length. Pass as_cocycle(function, length=T).")
        at, count = matrices, whole_number("length", length)
    else:
        raise InputError(
            f"Expected a cocycle, a path or a sequence of matrices, not {type(matrices).__name__}. "
            "An iterator can be read only once: store it with write_cocycle first."
        )
    description = Description(dt=1.0 if dt is None else dt)
    listed = matrices if isinstance(matrices, list | tuple) else [at(0)]
    description = with_rounding_of(listed[0], description)
    free = any(hasattr(matrix, "matvec") for matrix in listed)
    source = (Operators if free else HeldMatrices)(at, count, description)
    source.key = hashed_key(key)
    return Cocycle(source)
