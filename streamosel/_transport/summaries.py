"""What printed tables and pictures both say of a result."""

from typing import TYPE_CHECKING, Any

import numpy as np

from streamosel._store.results.arrays import CHUNK_BYTES

if TYPE_CHECKING:
    import xarray as xr


def printable(name: Any) -> str:
    """A user's name for a place, with any line break or control character spelt out."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in str(name))


def is_dated(result: "xr.Dataset") -> bool:
    return result["time"].dtype.kind in "MO"


def time_unit(result: "xr.Dataset") -> str:
    """To follow the name of a duration."""
    return " (days)" if is_dated(result) else ""


def lag_text(result: "xr.Dataset") -> str:
    lag = result.attrs["lag"]
    count, unit = (lag * result.attrs["dt"], "day") if is_dated(result) else (lag, "step")
    return f"{count:g} {unit}{'s' * (count != 1)}"


def mean_over_time(values: "xr.DataArray") -> np.ndarray:
    """Over the times at which each value is known, read a few at once."""
    values = values.transpose("time", ...)
    total, count = np.zeros(values.shape[1:]), np.zeros(values.shape[1:])
    rows = max(1, CHUNK_BYTES // total.nbytes)
    for top in range(0, len(values), rows):
        part = values.variable[top : top + rows].values
        total += np.nansum(part, axis=0)
        count += np.isfinite(part).sum(axis=0)
    return total / np.where(count, count, np.nan)
