"""An xarray Dataset, standing in for a file."""

import hashlib
import os
from collections.abc import Callable
from typing import Any

import numpy as np

_SINCE_1970 = "seconds since 1970-01-01"
_LIMITS = ("valid_range", "valid_min", "valid_max")


class DatasetPath(str):
    """What a Dataset is called in messages. It goes wherever a file's path does."""

    dataset: Any

    @classmethod
    def of(cls, dataset: Any, name: str) -> "DatasetPath":
        path = cls(name)
        path.dataset = dataset
        return path


def is_dataset(thing: object) -> bool:
    return hasattr(thing, "data_vars") and hasattr(thing, "variables")


def sources_of(paths: list[str]) -> list[str]:
    """The local files behind the input, as far as they are known, which no output may replace."""
    found = [path for path in paths if not isinstance(path, DatasetPath)]
    for path in paths:
        if isinstance(path, DatasetPath):
            parts = (path.dataset, *path.dataset.variables.values())
            named = {str(part.encoding.get("source", "")) for part in parts}
            found += filter(os.path.exists, named)
    return found


def has_dates(dataset: Any) -> bool:
    """Whether xarray has decoded its times, so that their units are no longer in doubt."""
    return any(
        as_stored(v)[0].get("units") == _SINCE_1970 != v.attrs.get("units")
        for v in dataset.variables.values()
    )


def as_stored(variable: Any) -> tuple[dict[str, Any], Callable[[Any], np.ndarray]]:
    """The attributes that a file would have, and a way to fetch its numbers. Dates are seconds."""
    import cftime

    attrs, encoding, kind = dict(variable.attrs), variable.encoding, variable.dtype.kind
    for key in encoding.keys() & {"coordinates", "grid_mapping"}:
        attrs.setdefault(key, encoding[key] or "")
    if kind in "MmO" and "bounds" in encoding:  # where decode_coords="all" puts a time's bounds
        attrs.setdefault("bounds", encoding["bounds"])
    if kind == "f" and "scale_factor" not in attrs:
        # xarray has unpacked the values and left their limits packed.
        for key in attrs.keys() & _LIMITS:
            if (limits := np.asarray(attrs[key])).dtype.kind in "iu":
                del attrs[key]
                if "scale_factor" in encoding and "_Unsigned" not in encoding:
                    slack = {"valid_min": -0.5, "valid_max": 0.5}.get(key, [-0.5, 0.5])
                    unpacked = (limits + np.array(slack)) * encoding["scale_factor"]
                    attrs[key] = unpacked + encoding.get("add_offset", 0)

    def values(index: Any) -> np.ndarray:
        part = variable[index]
        if part.chunks is None:
            return part.values
        from distributed import futures_of

        # The caller is a task already, with its own share of the threads and the memory.
        return part.compute(scheduler=None if futures_of(part.data) else "synchronous").values

    if kind in "Mm":
        attrs["units"] = _SINCE_1970 if kind == "M" else "seconds"
        attrs["calendar"] = "proleptic_gregorian"
        zero = np.datetime64(0, "s") if kind == "M" else np.timedelta64(0, "s")
        return attrs, lambda index: (values(index) - zero) / np.timedelta64(1, "s")
    first = values((0,) * variable.ndim).item() if kind == "O" and variable.size else None
    if isinstance(first, cftime.datetime):
        attrs.update(units=_SINCE_1970, calendar=first.calendar)
        return attrs, lambda index: cftime.date2num(values(index), _SINCE_1970, first.calendar)
    return attrs, values


class Digest:
    """A Dataset has no size and time of change to be known by, so it is known by its contents."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()

    def add(self, *parts: Any) -> None:
        for part in map(np.asarray, parts):
            self._hash.update(repr((part.dtype.str, part.shape)).encode())
            plain = part.dtype.kind != "O"
            self._hash.update(part.tobytes() if plain else repr(part.tolist()).encode())

    def __str__(self) -> str:
        return self._hash.hexdigest()
