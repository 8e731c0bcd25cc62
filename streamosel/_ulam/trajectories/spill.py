"""Records kept in a scratch file, and regrouped there when they exceed the memory.

The file has no name, so the system takes it back however the process ends.
"""

import contextlib
import tempfile
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

Key = Callable[[np.ndarray], np.ndarray]


class Spill:
    def __init__(self, dtype: np.dtype) -> None:
        self.dtype, self.count = dtype, 0
        self._file = tempfile.TemporaryFile(prefix="streamosel-")  # noqa: SIM115

    def __del__(self) -> None:
        # Unwritten records no longer matter, so neither does a full disk.
        with contextlib.suppress(OSError, AttributeError):
            self._file.close()

    def append(self, records: np.ndarray) -> None:
        self.write(self.count, records)
        self.count += len(records)

    def write(self, start: int, records: np.ndarray) -> None:
        self._file.seek(start * self.dtype.itemsize)
        self._file.write(np.ascontiguousarray(records).data)

    def read(self, start: int, stop: int) -> np.ndarray:
        self._file.seek(start * self.dtype.itemsize)
        return np.frombuffer(self._file.read((stop - start) * self.dtype.itemsize), self.dtype)

    def pop(self, count: int) -> np.ndarray:
        """Take the last records, and free their space."""
        records = self.read(self.count - count, self.count)
        self.count -= count
        self._file.truncate(self.count * self.dtype.itemsize)
        return records

    def batches(self, most: int, span: range | None = None) -> Iterator[np.ndarray]:
        span = range(self.count) if span is None else span
        return (self.read(start, min(start + most, span.stop)) for start in span[::most])

    def tally(self, key: Key, keys: int, most: int) -> np.ndarray:
        """How many records have each key."""
        counts = np.zeros(keys, dtype=np.int64)
        for records in self.batches(most):
            counts += np.bincount(key(records), minlength=keys)
        return counts

    def regroup(self, key: Key, counts: np.ndarray, most: int) -> list[range]:
        """Bring together the records of each run of keys, and return where the groups lie.

        `counts` is the tally of the keys. A group exceeds `most` only by its last key's records.
        """
        starts = np.cumsum(counts) - counts
        firsts = np.unique(np.searchsorted(starts, np.arange(0, self.count, most)))
        firsts = firsts[firsts < len(starts)]
        edges = [*starts[firsts].tolist(), self.count]
        if len(firsts) > 1:
            other, filled = Spill(self.dtype), edges[:-1]
            for records in self.batches(most):
                groups = np.searchsorted(firsts, key(records), side="right") - 1
                order = np.argsort(groups, kind="stable")
                numbers, cuts = np.unique(groups[order], return_index=True)
                for group, piece in zip(numbers, np.split(records[order], cuts[1:]), strict=True):
                    other.write(filled[group], piece)
                    filled[group] += len(piece)
            self._file, other._file = other._file, self._file
        return [range(start, stop) for start, stop in pairwise(edges) if start < stop]
