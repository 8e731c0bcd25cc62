"""The form in which a back end is handed matrices."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Stack(NamedTuple):
    """Consecutive d x d matrices, stacked as one CSR matrix, for a back end to step through.

    The columns of each row are in ascending order.
    When `transposed`, step i applies the transpose of the i-th matrix from the end.
    Dense matrices have no `indices`, and their `data` is float64, row after row.
    A stack with no rows stands for one step whose product is in place already (see `applied`).
    """

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray  # the entries if float64; or else multiples of `scale`, or places in `table`
    transposed: bool
    scale: float = 1.0
    table: np.ndarray | None = None  # with an item for every place that the type can hold

    @property
    def is_applied(self) -> bool:
        return not len(self.indptr)

    @property
    def is_dense(self) -> bool:
        return not self.is_applied and len(self.indices) < len(self.data)

    @property
    def size(self) -> float:
        """A bound on the entries, and so the scale of the rounding errors in products."""
        if self.table is not None:
            return float(max(self.table.max(), -self.table.min()))
        if self.data.dtype.kind == "u":
            return self.scale * np.iinfo(self.data.dtype).max
        return self.scale * float(max(self.data.max(initial=0), -self.data.min(initial=0)))

    def split(self, rows: int) -> tuple["Stack", "Stack"]:
        """The steps that take the first so many rows, and the later ones."""
        cut = len(self.indptr) - 1 - rows if self.transposed else rows
        low, high = (self._replace(indptr=p) for p in (self.indptr[: cut + 1], self.indptr[cut:]))
        return (high, low) if self.transposed else (low, high)


# Gives the matrices of some steps. Or it applies one, from its first argument into its second.
Operand = Callable[[np.ndarray, np.ndarray], Stack]


def applied(size: float, transposed: bool) -> Stack:
    """The stand-in for a matrix that the caller has applied itself; `size` is its scale."""
    return Stack(np.empty(0, np.int64), np.empty(0, np.int32), np.array([size]), transposed)


def dense_stack(matrices: np.ndarray) -> Stack:
    count, d, _ = matrices.shape
    indptr = np.arange(count * d + 1, dtype=np.int64) * d
    return Stack(indptr, np.empty(0, np.int32), matrices.flatten(), False)
