"""Limits on the sizes that files declare, checked before anything is allocated."""

import math
from collections.abc import Sequence

import psutil

from streamosel._errors import InputError
from streamosel._store.matrices.validation import MAX_DIM

MAX_NESTING = 8  # of groups, or of structs
# The memory that one matrix takes on its way into a store: a dense cell, a sparse entry, a row.
DENSE_BYTES, ENTRY_BYTES, ROW_BYTES = 38, 40, 32
# Up to these, any claim is cheap enough to believe.
_FREE_BYTES = 2**28
_FREE_ROWS = 10**7
# Deflate cannot do better than 1032, and only near-constant data approaches that.
_MAX_COMPRESSION = 10_000
_MAX_ROWS_PER_ENTRY = 1000
_ROWS_PER_MATRIX = 100  # what handling even an empty matrix costs


def check_backed(where: str, shape: Sequence[int], itemsize: int, stored_bytes: int) -> None:
    """Refuse an array that is far larger than the bytes that are said to hold it."""
    claimed = math.prod(map(int, shape)) * itemsize
    if claimed > max(_FREE_BYTES, _MAX_COMPRESSION * stored_bytes):
        raise InputError(
            f"{where} claims to be {' x '.join(map(str, shape))}, or {_size(claimed)}, but only "
            f"{stored_bytes:,} bytes hold it. It is damaged, or was never filled in."
        )


def check_fits(where: str, size: int) -> None:
    """Refuse what must be read in one piece and cannot be."""
    if size > (total := psutil.virtual_memory().total):
        raise InputError(
            f"{where} takes {_size(size)} to read, and this machine has {_size(total)}. "
            "Save it as sparse matrices, or as several files."
        )


def check_filled(where: str, dim: int, count: int, entries: int | None, confirmed: bool) -> None:
    """Refuse sparse matrices that are enormous and all but empty, unless their size was given."""
    if dim > MAX_DIM:
        raise InputError(f"{where} claims {dim:,} states, and the limit is {MAX_DIM:,}.")
    if entries is None or (confirmed and count == 1):
        return
    if (dim + _ROWS_PER_MATRIX) * count > max(_FREE_ROWS, _MAX_ROWS_PER_ENTRY * entries):
        claim = f"{dim:,} states" + (f" and {count:,} steps" if count > 1 else "")
        remedy = f" If it is right, confirm it with --dim {dim}." if count == 1 else ""
        raise InputError(
            f"{where} claims {claim} but has only {entries:,} entries. "
            f"Check its declared size and its largest index.{remedy}"
        )


def _size(size: int) -> str:
    return f"{size / 1e9:,.1f} GB"
