"""The velocities of one step, read once and then gone through many times."""

import mmap
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from streamosel._errors import RunError
from streamosel._ulam.advection.stepping import Interval

HELD_BYTES = 48 << 20  # the rest waits in a temporary file


class VelocityCache:
    def __init__(self, intervals: Iterable[Interval]) -> None:
        self._held: list[Interval] = []
        self._filed: list[list[tuple[tuple[int, ...], np.dtype, int]]] = []
        self._file: IO[bytes] | None = None
        size = 0
        for interval in intervals:
            size += sum(array.nbytes for array in interval)
            if size <= HELD_BYTES:
                self._held.append(interval)
                continue
            try:
                self._filed.append([self._write(array) for array in interval])
            except OSError as error:
                raise RunError(
                    f"The velocities of a step cannot be kept in {tempfile.gettempdir()}: "
                    f"{error.strerror}. Point TMPDIR to a larger disk, or shorten --dt."
                ) from None

    def _write(self, array: np.ndarray) -> tuple[tuple[int, ...], np.dtype, int]:
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        offset = self._file.seek(-self._file.tell() % mmap.ALLOCATIONGRANULARITY, 1)
        unwritten = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
        while len(unwritten):
            unwritten = unwritten[self._file.write(unwritten) :]
        return array.shape, array.dtype, offset

    def _mapped(self, shape: tuple[int, ...], dtype: np.dtype, offset: int) -> np.ndarray:
        """Mapped, since a band of boxes touches little of it."""
        assert self._file
        if 0 in shape:
            return np.empty(shape, dtype)
        return np.asarray(np.memmap(self._file, dtype, "r+", offset, shape))

    def __iter__(self) -> Iterator[Interval]:
        yield from self._held
        for arrays in self._filed:
            yield Interval(*(self._mapped(*array) for array in arrays))
