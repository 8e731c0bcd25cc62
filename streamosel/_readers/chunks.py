"""Chunks that are missing from other programs' Zarr stores."""

import math
from typing import Any

from streamosel._errors import warn


def absent_chunks(array: Any) -> int:
    """Zarr reads a lost chunk as zeros, and by default does not write one that is all zeros."""
    if not hasattr(array, "shards") or not array.size:
        return 0
    # Counted here because zarr's own count of a sharded array differs between its versions.
    per_file = array.shards or array.chunks
    expected = math.prod(-(-n // size) for n, size in zip(array.shape, per_file, strict=True))
    files = (file for file in (array.store.root / array.path).rglob("*") if file.is_file())
    return max(0, expected - sum(file.name[0] in "c0123456789" for file in files))


def check_chunks(where: str, array: Any) -> None:
    if absent := absent_chunks(array):
        warn(
            f"{where} lacks {absent} of its chunks, which were read as "
            f"{array.fill_value}. That is right only if the store is a complete copy."
        )
