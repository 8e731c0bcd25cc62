"""Result arrays, written a chunk at a time by many tasks, to a store or to memory."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamosel._errors import DamageError
from streamosel._filesystems.location import Location
from streamosel._store import layout

CHUNK_BYTES = 4 << 20
_LARGEST_ROW = 128 << 20  # beyond which each mode is a chunk


@dataclass
class Array:
    """Tasks write `rows` entries of the first axis at a time, so each chunk has one writer."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str
    attributes: dict[str, Any]
    folder: Location | None
    values: np.ndarray | None = field(default=None, repr=False)  # if there is no folder

    @staticmethod
    def chunking(shape: tuple[int, ...], rows: int | None, itemsize: int) -> tuple[int, ...]:
        row_bytes = math.prod(shape[1:]) * itemsize
        if rows is None:
            rows = CHUNK_BYTES // max(row_bytes, 1)
            rows -= rows % 512 if rows > 512 else 0  # whole pages can go straight to disk
        rows = max(1, min(rows, shape[0]))
        if rows == 1 and len(shape) == 3 and row_bytes > _LARGEST_ROW:
            return (1, 1, shape[2])
        return (rows, *shape[1:])

    @classmethod
    def stored(cls, folder: Location, metadata: dict[str, Any]) -> "Array":
        chunks = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        dims, shape = tuple(metadata["dimension_names"]), tuple(metadata["shape"])
        dtype = layout.numpy_type(metadata["data_type"])
        return cls(dims, shape, tuple(chunks), dtype, metadata["attributes"], folder)

    @property
    def rows(self) -> int:
        return self.chunks[0]

    def metadata(self) -> dict[str, Any]:
        return layout.array_metadata(
            self.shape, self.chunks, self.dtype, self.dims, self.attributes
        )

    def files(self, index: int) -> list[Location]:
        """The chunks of the `index`-th group of rows."""
        assert self.folder
        counts = (range(-(-n // c)) for n, c in zip(self.shape[1:], self.chunks[1:], strict=True))
        keys = itertools.product(["c"], [index], *counts)
        return [self.folder / ".".join(map(str, key)) for key in keys]

    def write(self, index: int, block: np.ndarray) -> list[Location]:
        """Write the `index`-th group of rows, and return the files, which are yet to be synced."""
        if self.values is not None:
            self.values[index * self.rows : (index + 1) * self.rows] = block
            return []
        block = np.asarray(block, self.dtype)
        padding = np.zeros((self.rows - len(block), *self.shape[1:]), self.dtype)
        files = self.files(index)
        parts = [[block, padding]] if len(files) == 1 else [[row] for row in block[0]]
        for file, arrays in zip(files, parts, strict=False):
            file.write(layout.with_checksum(arrays), durable=False)
        return files

    def write_all(self, blocks: Iterable[np.ndarray]) -> Iterator[Location]:
        """Write the whole array from consecutive blocks of any length."""
        index, waiting = 0, []
        for block in blocks:
            waiting.append(block)
            while sum(map(len, waiting)) >= self.rows:
                joined = waiting[0] if len(waiting) == 1 else np.concatenate(waiting)
                yield from self.write(index, joined[: self.rows])
                index, waiting = index + 1, [joined[self.rows :]] if len(joined) > self.rows else []
        if waiting:
            yield from self.write(index, np.concatenate(waiting))

    def seal(self, growing: bool = False) -> str:
        """A hash of its chunks' checksums, which tells a chunk from any other sound one.

        The last chunk of a `growing` array is rewritten before each commit, so only its rows count.
        """
        assert self.folder
        whole, rest = divmod(self.shape[0], self.rows)
        indices = range(whole + bool(rest and not growing))
        files = [file for index in indices for file in self.files(index)]
        size = math.prod(self.chunks) * np.dtype(self.dtype).itemsize

        def checksum_of(file: Location) -> int:
            try:
                return int.from_bytes(file.reader().read(size, 4).tobytes(), "little")
            except FileNotFoundError:
                raise DamageError(f"{file} is missing.") from None

        checksums = list(self.folder.ahead(checksum_of, files))
        if rest and growing:
            checksums.append(layout.crc(self.read(self.shape[0] - rest, self.shape[0])))
        return layout.sha256(layout.canonical(checksums))[:16]

    def read_all(self) -> np.ndarray:
        return self.read(0, self.shape[0])

    def in_memory(self) -> "Array":
        return replace(self, folder=None, values=self.read_all()) if self.folder else self

    def read(self, start: int, stop: int) -> np.ndarray:
        if self.values is not None:
            return self.values[start:stop].copy()
        blocks = []
        for index in range(start // self.rows, -(-stop // self.rows)):
            files = self.files(index)
            content = np.concatenate([layout.read_checked(file) for file in files])
            if len(content) != len(files) * math.prod(self.chunks) * np.dtype(self.dtype).itemsize:
                raise DamageError(f"{files[0]} has the wrong size.")
            block = content.view(self.dtype).reshape(self.rows, *self.shape[1:])
            blocks.append(block[max(start - index * self.rows, 0) : stop - index * self.rows])
        return np.concatenate(blocks)
