"""Text that holds a matrix a row a line, perhaps among labels."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from streamosel._errors import InputError
from streamosel._readers.matrices.options import ReadOptions
from streamosel._readers.matrices.tables.triplets import without_first_row
from streamosel._readers.matrices.variables import Contents, Variable
from streamosel._readers.text import Table
from streamosel._readers.text.cells import is_number, is_whole

_PREFIX = re.compile(r"^(?:\D+(?=\d+$)|[A-Za-z]+[_. ])")  # as in V1 and to_reef
_TOTAL = re.compile(r"((grand|row|col(umn)?)[ ._]?)?(totals?|sums?)|all", re.I)


@dataclass(frozen=True)
class Dense:
    table: Table
    labelled: bool  # the first column is not the matrix's
    shape: tuple[int, int]

    @property
    def states(self) -> list[str]:
        """Their names in the header, if there is one."""
        return (self.table.names or [])[self.labelled :]

    def __str__(self) -> str:
        labels = ", with labels in column 1" if self.labelled else ""
        return f"a dense {self.shape[0]} x {self.shape[1]} table{labels}"


def dense_reading(
    table: Table, labelled: bool, values: np.ndarray, whole: np.ndarray, options: ReadOptions
) -> Dense:
    """Take a line or a column as labels where that makes the rest square.

    `whole` says which cells in the top left corner of `values` are written as integers.
    """
    rows, width = values.shape
    may_head = not table.headers and options.header is None and rows > width > 1
    if may_head and (rows == width + 1 or (options.layout == "blocks" and rows % width == 1)):
        if values[0].tolist() == [2, 2] and rows == 3:
            table, rows = without_first_row(table, "sizes"), rows - 1
        elif _counts(values[0]):
            table, rows = without_first_row(table, "header"), rows - 1
        elif _are_labels(values, whole):
            doubt = "was read as the labels of the columns. --header confirms it."
            names = next(table.rows())[1]
            table = replace(without_first_row(table, "header", doubt), headers=[names])
            rows -= 1
    elif not labelled and width == rows + 1 > 2 and whole[:, 0].all():
        if _counts(values[:, 0]):
            labelled, width = True, rows
        elif _are_labels(values.T, whole.T):
            doubt = f"The first column of {table.path} was read as the labels of the rows."
            table, labelled, width = replace(table, doubts=[*table.doubts, doubt]), True, rows
    elif rows == width > 2 and not table.headers and options.header is None and not labelled:
        framed = np.array_equal(values[0], values[:, 0])
        # A program that writes every number alike gives its labels decimals too.
        counted = rows > 3 and values[0, 0] == 0 and _counts(values[0, 1:])
        counted = counted and not np.array_equal(values[1], np.round(values[1]))
        framed = framed and (values[0, 0] == 0 or not whole[1:, 1:].any())
        if framed and (counted or _are_labels(values[:, 1:], whole[:, 1:])):
            raise InputError(
                f"The first line and column of {table.path} could be labels. Give --header to "
                "skip them, or --no-header to read them."
            )
    if values.shape == (rows, rows) and rows > 3 and not options.layout:
        table = _noting_labels(table, labelled, values, whole, options.header)
    return Dense(table, labelled, (rows, width))


def _noting_labels(
    table: Table, labelled: bool, values: np.ndarray, whole: np.ndarray, header: bool | None
) -> Table:
    """A table that lacks a row or a column is square again with its labels."""
    sides = {"line": (values, whole)} if not table.headers and header is None else {}
    sides |= {} if labelled else {"column": (values.T, whole.T)}
    doubts = [
        f"The first {side} of {table.path} counts as labels do, but was read as entries, since the "
        "rest is not square. Check that the file is complete; --layout dense confirms it."
        for side, (numbers, integers) in sides.items()
        if _counts(numbers[0]) and _are_labels(numbers, integers)
    ]
    return replace(table, doubts=table.doubts + doubts)


def _counts(line: np.ndarray) -> bool:
    return any(np.array_equal(line, np.arange(len(line)) + first) for first in (0, 1))


def _are_labels(values: np.ndarray, whole: np.ndarray) -> bool:
    """Whether the first line holds different integers, and the rest none or only smaller ones."""
    line = values[0]
    stands_out = not whole[1:].any() or line.min() > values[1:].max()
    return bool(whole[0].all() and stands_out and len(np.unique(line)) == len(line))


def row_labels(table: Table) -> str | None:
    """Whether the header or the cells show the first column to be labels: "words" or "numbers"."""
    if table.width < 2:
        return None
    down = [cells[0] for _, cells in islice(table.rows(), min(table.width, 50))]
    if not any(map(is_number, down)):
        return "words"
    corner, *across = table.names or ["0"]
    unnamed = corner in ("", "Unnamed: 0") and all(across[:1])
    shared = set(map(_label, down)) <= set(map(_label, across)) and len(set(down)) == len(down)
    # Under a header of numbers alone, a first column of 1 and 2 may well be the matrix's.
    beside = shared and (not is_number(corner) or down == across[: len(down)])
    return "numbers" if unnamed or beside or (not all(map(is_number, down)) and shared) else None


def check_labels(dense: Dense, confirmed: bool) -> None:
    """Refuse a matrix whose rows and columns are not the same states in the same order."""
    if dense.states and _TOTAL.fullmatch(dense.states[-1]) and not confirmed:
        raise InputError(
            f"{dense.table.path} ends with a column {dense.states[-1]!r}. Save it without its "
            "totals; or if that is a state, give --layout dense."
        )
    if not (dense.labelled and dense.states):
        return
    across = [_label(name) for name in dense.states[: min(dense.shape)]]
    down = [_label(cells[0]) for _, cells in islice(dense.table.rows(), len(across))]
    stems = [[_PREFIX.sub("", label) for label in labels] for labels in (down, across)]
    if set(stems[0]) == set(stems[1]) and len(set(stems[0])) == len(down):
        down, across = stems
    if down == across or set(down).isdisjoint(across):
        return
    if set(down) == set(across):
        raise InputError(
            f"{dense.table.path} labels its rows and its columns in different orders. "
            "Sort both the same way, so that a state has one index."
        )
    if not confirmed:
        odd = min(set(down) ^ set(across))
        raise InputError(
            f"{dense.table.path} has a row or a column {odd!r}, but not both. Add what is missing; "
            "or if the labels do not name the states, give --layout dense."
        )


def _label(cell: str) -> str:
    """One spelling of a label: pandas may write 7 as 7.0, and R as X7."""
    bare = cell.removesuffix(".0").removeprefix("X")
    return bare if is_whole(bare) else cell


@contextmanager
def open_dense(dense: Dense) -> Iterator[Contents]:
    def load() -> np.ndarray:
        return dense.table.numbers(range(dense.labelled, dense.table.width))

    yield {"": Variable(dense.shape, load, held_bytes=16 * dense.shape[0] * dense.shape[1])}
