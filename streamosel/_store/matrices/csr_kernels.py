"""Checks and digests of CSR arrays. Each kernel follows its stand-in in NumPy."""

import numpy as np

from streamosel._compiler.jit import kernel
from streamosel._compiler.stand_ins import interpreted, with_stand_in


def _rebase_in_numpy(indptr: np.ndarray, base: int, indices: np.ndarray, d: int) -> bool:
    indptr -= base
    backwards = indptr[0] < 0 or indptr[-1] > len(indices) or (indptr[1:] < indptr[:-1]).any()
    return not backwards and int(indices.min(initial=0)) >= 0 and int(indices.max(initial=0)) < d


@with_stand_in(_rebase_in_numpy, sized_by=2)
@kernel
def rebase_within_bounds(indptr: np.ndarray, base: int, indices: np.ndarray, d: int) -> bool:
    """Count `indptr` from `base`; say if the products can follow the arrays and not leave them."""
    for row in range(len(indptr)):
        indptr[row] -= base
    backwards = indptr[0] < 0 or indptr[-1] > len(indices)
    for row in range(len(indptr) - 1):
        backwards |= indptr[row + 1] < indptr[row]
    top = np.uint32(0)
    for entry in range(len(indices)):
        top = max(top, np.uint32(indices[entry]))
    return not backwards and bool(top < d)


@kernel
def _mix(x: np.uint64) -> np.uint64:
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def _digest_in_numpy(
    first_row: int, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray
) -> int:
    mix, entries = interpreted(_mix), slice(indptr[0], indptr[-1])
    rows = np.arange(first_row + 1, first_row + len(indptr), dtype=np.uint64)
    places = mix(rows).repeat(np.diff(indptr)) + indices[entries].astype(np.uint64)
    return int(mix(mix(places) ^ data[entries].view(np.uint64)).sum())


@with_stand_in(_digest_in_numpy, sized_by=2, cost=8)  # it makes that many passes over the entries
@kernel
def digest(first_row: int, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray) -> np.uint64:
    """A sum of hashes of (row, column, value), so it does not depend on how rows are grouped."""
    bits = data.view(np.uint64)
    total = np.uint64(0)
    for row in range(len(indptr) - 1):
        place = _mix(np.uint64(first_row + row + 1))
        for entry in range(indptr[row], indptr[row + 1]):
            total += _mix(_mix(place + np.uint64(indices[entry])) ^ bits[entry])
    return total
