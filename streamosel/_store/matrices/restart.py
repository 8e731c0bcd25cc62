"""The last of a build's input, which a store keeps so that an append needs only the new files."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamosel._errors import DamageError, InputError, inform
from streamosel._filesystems.location import Location
from streamosel._store import layout
from streamosel._store.results.arrays import Array

RESTART_NAME = r"restart-[0-9a-f]{16}"
# Boxes that are far coarser than the data would otherwise make a store that is mostly input.
MOST_RESTART_BYTES = 256 << 20


@dataclass(frozen=True)
class Restart:
    """A table of numbers, and the `facts` that give it meaning. `parts()` yields runs of rows."""

    facts: dict[str, Any]
    shape: tuple[int, int]
    parts: Callable[[], Iterable[np.ndarray]]


def restart_array(store: Location, entry: dict[str, Any]) -> Array:
    """From its entry in the record."""
    shape, chunks = tuple(entry["shape"]), tuple(entry["chunks"])
    return Array(("row", "value"), shape, chunks, entry["dtype"], {}, store / entry["name"])


def restart_damage(store: Location, entry: dict[str, Any]) -> str:
    """What is wrong with it, or ""."""
    array = restart_array(store, entry)
    try:
        for first in range(0, array.shape[0], array.rows):
            array.read(first, first + 1)
    except DamageError as error:
        return str(error).rstrip(".")
    is_own = array.seal() == entry["seal"]
    return "" if is_own else f"{array.folder} holds a chunk from another place or another run"


def write_restart(store: Location, restart: Restart | None) -> dict[str, Any] | None:
    """Write it under the name of its contents, and return its entry for the record."""
    if restart is None or not restart.shape[0]:
        return None
    if 4 * restart.shape[0] * restart.shape[1] > MOST_RESTART_BYTES:
        return None
    checksum, single = 0, True
    try:
        for part in restart.parts():
            checksum = layout.crc(part, checksum)
            with np.errstate(over="ignore"):
                single &= np.array_equal(part, part.astype(np.float32), equal_nan=True)
    except InputError as error:  # no matrix needs this part of the input yet
        inform(f"The input beyond the last step cannot be kept for an append. {error}")
        return None
    dtype = np.dtype(np.float32 if single else np.float64)
    if dtype.itemsize * restart.shape[0] * restart.shape[1] > MOST_RESTART_BYTES:
        return None
    entry: dict[str, Any] = {
        "name": f"restart-{layout.sha256(layout.canonical([restart.facts, checksum]))[:16]}",
        "shape": restart.shape,
        "chunks": Array.chunking(restart.shape, None, dtype.itemsize),
        "dtype": dtype.name,
    }
    array = restart_array(store, entry)
    files = list(array.write_all(restart.parts()))
    store.sync([*files, layout.write_metadata(store / entry["name"], array.metadata())])
    return {**entry, "seal": array.seal(), "facts": restart.facts}
