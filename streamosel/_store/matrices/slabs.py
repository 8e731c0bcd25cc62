"""Slabs: the few megabytes of rows in which matrices are written, read and multiplied.

The matrices of a cocycle are stacked, so that row r of step n is row n * d + r. A slab holds
either whole matrices, or one band of rows of a matrix that is too large for a slab.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from streamosel._numerics.buffers import recycled
from streamosel._store.matrices.validation import dense_matrix, not_finite, sparse_matrix

T = TypeVar("T")

SLAB_BYTES = 8 << 20
# Slabs are cut this many times smaller where they can be, so that one stays in the processor's
# cache from the read to the product. Bands share the cache with far larger vectors.
_FINER, _FINER_BANDS = 2, 4


class Slab(NamedTuple):
    first_row: int
    indptr: np.ndarray  # int64, from 0
    indices: np.ndarray  # int32
    data: np.ndarray

    @property
    def rows(self) -> range:
        return range(self.first_row, self.first_row + len(self.indptr) - 1)

    @property
    def nbytes(self) -> int:
        return csr_bytes(len(self.rows), len(self.data))

    def part(self, rows: range) -> "Slab":
        """Those of `rows` that lie in this slab, of which there must be some."""
        start, stop = max(rows.start - self.first_row, 0), rows.stop - self.first_row
        indptr = self.indptr[start : stop + 1]
        entries = slice(indptr[0], indptr[-1])
        first_row = self.first_row + start
        return Slab(first_row, indptr - indptr[0], self.indices[entries], self.data[entries])

    def matrix(self, rows: range, dim: int) -> sp.csr_array:
        """A copy of those of `rows` that lie in this slab."""
        _, indptr, indices, data = self.part(rows)
        arrays = data.copy(), indices.copy(), indptr.astype(np.int32)
        return sp.csr_array(arrays, shape=(len(indptr) - 1, dim))


class Narrow(NamedTuple):
    """A slab with its indices and values in the types in which they are stored.

    Dense matrices from memory have no indices, and every entry in `data`.
    """

    first_row: int
    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray  # the values if float64; or else multiples of `scale`, or places in `table`
    scale: float = 1.0
    table: np.ndarray | None = None

    def part(self, rows: range) -> "Narrow":
        return Narrow(*Slab(*self[:4]).part(rows), self.scale, self.table)

    def widened(self) -> Slab:
        if len(self.indices) < len(self.data):
            return _without_zeros(self.data.reshape(len(self.indptr) - 1, -1), self.first_row)
        data = self.data if self.table is None else self.table[self.data]
        if data.dtype != np.float64:
            data = np.multiply(data, self.scale, dtype=np.float64)
        return Slab(self.first_row, self.indptr, self.indices.astype(np.int32, copy=False), data)


def concatenated(slabs: list[Slab]) -> Slab:
    """Consecutive slabs as one."""
    counts = np.concatenate([[0], *(np.diff(slab.indptr) for slab in slabs)])
    indices = np.concatenate([slab.indices for slab in slabs])
    data = np.concatenate([slab.data for slab in slabs])
    return Slab(slabs[0].first_row, np.cumsum(counts), indices, data)


def csr_bytes(rows: int, entries: int) -> int:
    return 8 * rows + 12 * entries


def banded_step(rows: range, dim: int) -> int | None:
    """The step of which a slab with these rows is a band; None if it holds whole matrices."""
    return rows.start // dim if len(rows) < dim else None


def in_batches(items: Iterable[T], size_of: Callable[[T], int], most: int) -> Iterator[list[T]]:
    """Consecutive items whose sizes add up to `most` or less; a larger item comes alone."""
    batch: list[T] = []
    size = 0
    for item in items:
        if batch and size + size_of(item) > most:
            yield batch
            batch, size = [], 0
        batch.append(item)
        size += size_of(item)
    if batch:
        yield batch


def describe_step(step: int, origin: Callable[[int], str] | None = None) -> str:
    return f"The matrix at step {step}" + (f" ({origin(step)})" if origin else "")


def to_slabs(
    matrices: Iterable[Any],
    first_step: int,
    dim: int | None,
    origin: Callable[[int], str] | None = None,
    due: Callable[[], bool] = lambda: False,
) -> Iterator[tuple[Slab, int]]:
    """Validate matrices one by one, and yield slabs with their d. `due` cuts a slab short."""
    waiting: list[Any] = []
    size, fine = 0, SLAB_BYTES // _FINER

    def flush() -> Iterator[tuple[Slab, int]]:
        nonlocal first_step, size
        if waiting:
            assert dim
            slab = _join(waiting, first_step, dim, origin)
            first_step, size, alone = first_step + len(waiting), 0, len(waiting) == 1
            waiting.clear()
            yield from ((band, dim) for band in (_bands(slab) if alone else [slab]))

    for step, matrix in enumerate(matrices, first_step):
        clean = sparse_matrix if sp.issparse(matrix) else dense_matrix
        matrix = clean(matrix, dim, describe_step(step, origin))
        dim = matrix.shape[0]
        cost = csr_bytes(dim, matrix.size)
        # Slabs start at round steps, as segments of work do, so that few are read for two.
        round_step = step % (1 << max(fine // cost, 1).bit_length() - 1) == 0
        unlike = waiting and type(matrix) is not type(waiting[0])
        if round_step or size + cost > fine or unlike:
            yield from flush()
        waiting.append(matrix)
        size += cost
        del matrix
        if size > fine or due():
            yield from flush()
    yield from flush()


def _join(
    matrices: list[Any], first_step: int, d: int, origin: Callable[[int], str] | None
) -> Slab:
    if isinstance(matrices[0], np.ndarray):
        return dense_slab(matrices, first_step, origin).widened()
    counts = np.concatenate([np.diff(matrix.indptr) for matrix in matrices])
    indices, data = matrices[0].indices, matrices[0].data
    if len(matrices) > 1:
        indices = np.concatenate([matrix.indices for matrix in matrices])
        data = np.concatenate([matrix.data for matrix in matrices])
    indptr = np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])
    return Slab(first_step * d, indptr, indices.astype(np.int32, copy=False), data)


def dense_slab(
    matrices: list[np.ndarray], first_step: int, origin: Callable[[int], str] | None = None
) -> Narrow:
    """Of square float64 arrays, which must be finite. A single one is copied only if need be."""
    d = len(matrices[0])
    if len(matrices) == 1:
        rows = np.require(matrices[0], requirements=["C", "A", "W"])  # as the kernels take them
    else:
        rows = np.concatenate(matrices, out=recycled(len(matrices) * d, d))
    data = rows.reshape(-1)
    with np.errstate(all="ignore"):
        # Far quicker than a look at each entry; and unlike `@`, it lets other threads run.
        is_suspect = not np.isfinite(np.dot(data, data))
    if is_suspect and not (finite := np.isfinite(rows)).all():
        row, column = np.argwhere(~finite)[0]
        where = describe_step(first_step + row // d, origin)
        raise not_finite(where, rows[row, column], row % d, column)
    indptr = np.arange(0, len(data) + 1, d, dtype=np.int64)
    return Narrow(first_step * d, indptr, np.empty(0, np.int32), data)


def _without_zeros(rows: np.ndarray, first_row: int) -> Slab:
    present = rows != 0
    columns = np.broadcast_to(np.arange(rows.shape[1], dtype=np.int32), rows.shape)
    if present.all():
        indptr = np.arange(0, rows.size + 1, rows.shape[1], dtype=np.int64)
        return Slab(first_row, indptr, columns.flatten(), rows.flatten())
    indptr = np.concatenate([[0], np.cumsum(present.sum(axis=1), dtype=np.int64)])
    return Slab(first_row, indptr, columns[present], rows[present])


def _bands(slab: Slab) -> Iterator[Slab]:
    if slab.nbytes <= SLAB_BYTES:
        yield slab
        return
    sizes = 8 * np.arange(len(slab.indptr)) + 12 * slab.indptr
    shares = np.linspace(0, slab.nbytes, -(-slab.nbytes * _FINER_BANDS // SLAB_BYTES) + 1)
    cuts = np.unique(np.searchsorted(sizes, shares)).tolist()
    for start, stop in pairwise(cuts):
        yield slab.part(slab.rows[start:stop])
