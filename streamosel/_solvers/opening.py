"""`open_result`: any stored result, with its vectors recomputed if it keeps only their factors."""

from typing import TYPE_CHECKING, Any

from streamosel._engine.factors.lazy import open_with_vectors
from streamosel._filesystems.location import PathLike

if TYPE_CHECKING:
    import xarray as xr


def open_result(path: PathLike, c: Any = None) -> "xr.Dataset":
    """Open the stored result of any solver, as that solver returned it.

    Unlike `xarray.open_zarr`, it raises an error for a missing chunk, and it gives a result that
    was made with `keep="factors"` its `vectors`. Those are recomputed from the cocycle as they are
    read, so a cocycle that is missing or has changed is an error only then.

    Parameters
    ----------
    path
        A path or an `s3://` URL.
    c
        For a result that keeps factors: its cocycle or the path of that, if the store has moved or
        the matrices came from a function or from memory. Other results do not use it.

    Returns
    -------
    xarray.Dataset
        Its large variables are lazy.

    Examples
    --------
    >>> import numpy as np, streamosel as so
    >>> c = so.write_cocycle("shear.zarr", [np.array([[2.0, 1.0], [0.0, 1.0]])] * 200)
    >>> _ = so.oseledets_vectors(c, k=2, out="factors.zarr", keep="factors")
    >>> abs(so.open_result("factors.zarr").vectors[100].values).round(6)
    array([[1.      , 0.      ],
           [0.707107, 0.707107]])
    """
    return open_with_vectors(path, c)
