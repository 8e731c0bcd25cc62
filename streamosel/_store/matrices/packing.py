"""How a block's rows become arrays as narrow as they allow, with no bit lost.

stores/README.md specifies the arrays.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from streamosel._numerics.buffers import recycled
from streamosel._store.matrices.csr_kernels import rebase_within_bounds
from streamosel._store.matrices.packing_kernels import FAR, MOST_VALUES, add_up, follow, look_up
from streamosel._store.matrices.slabs import Narrow, Slab

_FILES_BYTES = 1 << 14  # what a further array costs, with its folder and its metadata
_ORDER = ("indptr", "counts", "indices", "data", "far")


@dataclass
class Packing:
    """The default is plain CSR, which is all that format 1 has."""

    types: dict[str, str] = field(
        default_factory=lambda: {"indptr": "int64", "indices": "int32", "data": "float64"}
    )
    scale: float = 1.0
    table: np.ndarray | None = None  # of the distinct values, if `data` holds places in it

    @classmethod
    def narrowest(cls, slabs: Sequence[Slab], dim: int) -> "Packing":
        longest = max(np.diff(slab.indptr).max() for slab in slabs)
        packing = _of_values([slab.data for slab in slabs])
        packing.types |= {"counts": np.min_scalar_type(longest).name, **_of_columns(slabs, dim)}
        return packing

    @property
    def names(self) -> list[str]:
        """Of the arrays that hold a part for each slab."""
        return [name for name in _ORDER if name in self.types]

    def part(self, name: str, slab: Slab, entries_before: int) -> np.ndarray:
        if name == "indptr":
            return slab.indptr + entries_before
        if name == "counts":
            values = np.diff(slab.indptr)
        elif name == "far":
            values = slab.indices[_differences(slab.indices) == FAR]
        elif name == "indices":
            values = _differences(slab.indices) if "far" in self.types else slab.indices
        elif self.table is not None:
            values = self._places.of(slab.data)
        else:
            values = slab.data if self.scale == 1 else slab.data / self.scale
        return values.astype(self.types[name], copy=False)

    def unpacked(
        self, first_row: int, entries: range, parts: dict[str, np.ndarray], dim: int
    ) -> Narrow | None:
        """Consecutive slabs' parts as one slab; None if they are no matrix of this size."""
        indices, base = parts["indices"], entries.start if "indptr" in parts else 0
        if (indptr := parts.get("indptr")) is None:
            add_up(parts["counts"], indptr := recycled(len(parts["counts"]) + 1, dtype=np.int64))
        if "far" in parts:
            indices = recycled(len(entries), dtype=np.int32)
            if not follow(parts["indices"], parts["far"], indices):
                return None
        if not rebase_within_bounds(indptr, base, indices, dim):
            return None
        table = None if self.table is None else self._padded
        return Narrow(first_row, indptr, indices, parts["data"], self.scale, table)

    @cached_property
    def _padded(self) -> np.ndarray:
        assert self.table is not None
        padded = np.zeros(1 << 8 * np.dtype(self.types["data"]).itemsize)
        padded[: len(self.table)] = self.table
        return padded

    @cached_property
    def _places(self) -> "_Places":
        assert self.table is not None
        (places := _Places()).of(self.table)
        return places


class _Places:
    """Numbers values in the order in which they first come, until there are too many."""

    def __init__(self) -> None:
        self.slots = np.full(2 * MOST_VALUES, -1, np.int32)
        self.values, self.count = np.empty(MOST_VALUES), 0

    def of(self, data: np.ndarray) -> np.ndarray:
        codes, bits = np.empty(len(data), np.uint16), np.require(data, None, ["C", "W"])
        if self.count >= 0:
            table = self.values.view(np.uint64)
            self.count = look_up(bits.view(np.uint64), self.slots, table, self.count, codes)
        return codes


def _differences(indices: np.ndarray) -> np.ndarray:
    """From each column to the next. The first is FAR, so that a slab can be read by itself."""
    differences = np.diff(indices, prepend=indices[:1])
    differences[abs(differences) >= -FAR] = differences[:1] = FAR
    return differences


def _of_columns(slabs: Sequence[Slab], dim: int) -> dict[str, str]:
    if dim <= 1 << 16:
        return {"indices": np.min_scalar_type(dim - 1).name}
    far = sum(np.count_nonzero(_differences(slab.indices) == FAR) for slab in slabs)
    # Where many are far, little is saved, and reading them is slow.
    if 8 * far + _FILES_BYTES < 2 * sum(len(slab.data) for slab in slabs):
        return {"indices": "int16", "far": "int32"}
    return {"indices": "int32"}


def _of_values(parts: list[np.ndarray]) -> Packing:
    def holds(kind: str, scale: float) -> bool:
        with np.errstate(all="ignore"):
            for data in (*(part[:64] for part in parts[:1]), *parts):  # most fail at once
                back = (data / scale).astype(kind).astype(np.float64) * scale
                if not np.array_equal(back.view(np.uint64), data.view(np.uint64)):
                    return False
        return True

    top = int(np.frexp(max(data.max(initial=0) for data in parts))[1])
    scales = {"uint8": 2.0 ** (top - 8), "uint16": 2.0 ** (top - 16), "float32": 1.0}
    kind = next((kind for kind, scale in scales.items() if holds(kind, scale)), "float64")
    entries, size = sum(map(len, parts)), np.dtype(kind).itemsize
    if entries * (size - 1) > _FILES_BYTES:
        places = _Places()
        for data in parts:
            places.of(data)
        code = np.min_scalar_type(max(places.count - 1, 0))
        if 0 < 8 * places.count < entries * (size - code.itemsize) - _FILES_BYTES:
            return Packing({"data": code.name}, table=places.values[: places.count].copy())
    return Packing({"data": kind}, scales.get(kind, 1.0))
