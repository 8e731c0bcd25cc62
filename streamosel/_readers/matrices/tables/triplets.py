"""Text that lists a matrix's entries as row, column and value, perhaps with a step."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse as sp

from streamosel._errors import InputError
from streamosel._readers.matrices.ordering import uneven_places
from streamosel._readers.matrices.tables.columns import (
    NAME_THEM,
    Columns,
    is_row_label,
    names_of,
    title,
)
from streamosel._readers.matrices.variables import Contents, Variable
from streamosel._readers.text import Table
from streamosel._readers.text.cells import MISSING, counting, is_number, is_whole
from streamosel._readers.text.fills import fill_among
from streamosel._store.matrices.validation import MAX_DIM

TEXT_BYTES_PER_ENTRY = 80


@dataclass(frozen=True)
class Triplets:
    """Which columns of a table are which, and what one reading of it found."""

    table: Table
    columns: Columns
    dated: bool
    least: int
    greatest: int
    size: int | None  # as a line above the entries declares it
    entries: int
    count: int
    span: tuple[float, float] | None  # the first and last steps
    tidy: bool  # no entry is zero or listed twice
    question: str | None  # which must be answered before this reading is used

    def __str__(self) -> str:
        table, places = self.table, self.columns.places
        roles = zip(("row", "column", "value", "step"), places, strict=False)
        said = ", ".join(f"{role} = {title(table, place)}" for role, place in roles)
        others = ", ".join(title(table, n) for n in range(table.width) if n not in places)
        return f"triplets with {said}" + (f"; ignored {others}" if others else "")


def scan_triplets(
    table: Table, columns: Columns, header: bool | None, sizes: tuple[int, ...] = ()
) -> Triplets:
    """Read a table as triplets, or say which line is not one. `sizes` stood on a line above."""
    first = next((cells for _, cells in table.rows()), None)
    if first is None:
        raise InputError(f"{table.path} has no entries below its first line.")
    for cell in (first[columns.row], first[columns.column]):
        if not is_number(cell) and cell.lower() not in MISSING:
            raise InputError(
                f"{table.path}, line {table.first_line}: {cell[:40]!r} is not an index. Number the "
                "states, or save a square matrix with their names as labels."
            )
    dated = columns.step is not None and not is_number(first[columns.step])
    values = table.numbers(columns.places, columns.step if dated else None)
    for axis in (0, 1):
        check_indices(table, values[:, axis], 0, MAX_DIM)

    if header is None:
        table = _noting_numbers_above(table, columns)
    question = None
    if header is None and not sizes and len(values) > 1:
        table, sizes, question, skipped = _judge_first_line(table, columns, first, values)
        values = values[skipped:]
    least, greatest = int(values[:, :2].min()), int(values[:, :2].max())
    size = _declared_size(table, sizes, greatest, len(values)) if sizes else None
    keys = values[:, 0].astype(np.int64) * (MAX_DIM + 1) + values[:, 1].astype(np.int64)
    if (
        columns.step is not None
        and not columns.certain
        and not _is_step(table, columns, values, keys)
    ):
        columns, dated = replace(columns, step=None), False

    doubts = []
    count, steps, span = 1, None, None
    if columns.step is not None:
        steps = values[:, 3]
        times = np.unique(steps)
        if not np.isfinite(times).all():
            raise InputError(f"{table.path} has a step that is not a finite number. Correct it.")
        count, span = len(times), (float(times[0]), float(times[-1]))
        if not dated and (place := _wraps_at(steps, count)) is not None:
            doubts.append(
                f"In {table.path}, step {steps[place]:.15g} follows {steps[place - 1]:.15g}. The "
                "matrices were sorted by step: if the file's order is right, number them so."
            )
        if gaps := uneven_places(times.tolist()):
            ends = times[gaps[0] : gaps[0] + 2]
            a, b = ends.astype("datetime64[s]") if dated else (f"{end:g}" for end in ends)
            doubts.append(
                f"There is a gap in the steps of {table.path} between {a} and {b}. They were "
                "taken as successive: check for a lost one."
            )
    if (repeat := _first_repeat(keys, steps)) is not None:
        found = f"{table.path}, line {table.line_of(repeat)}, repeats the row and column of an "
        found += "earlier line."
        if _unexplained(table, columns) and (steps is None or not columns.certain):
            raise InputError(
                f"{found} If another column numbers the matrices, name it 'step', or give it last "
                "in --columns ROW,COLUMN,VALUE,STEP."
            )
        doubts.append(f"{found} Repeated entries were added together.")
    table = noting_fills(replace(table, doubts=table.doubts + doubts), values[:, 2])
    # A first line that is in question may be no entry at all.
    distinct = repeat is None or (bool(question) and _first_repeat(keys[1:], None) is None)
    tidy = distinct and bool(values[:, 2].all())
    return Triplets(
        table, columns, dated, least, greatest, size, len(keys), count, span, tidy, question
    )


def _wraps_at(steps: np.ndarray, count: int) -> int | None:
    """Where matrices that are listed one after another go back, as months do after December."""
    changes = np.diff(steps)
    back = np.flatnonzero(changes < 0)
    if np.count_nonzero(changes) == count - 1 and 0 < len(back) < count - 1 < len(steps) - 1:
        return int(back[0]) + 1
    return None


def noting_fills(table: Table, entries: np.ndarray) -> Table:
    if (fill := fill_among(entries)) is None:
        return table
    doubt = (
        f"{table.path} holds {fill:g}, which was read as an entry. If it marks a missing value, "
        "replace it."
    )
    return replace(table, doubts=[*table.doubts, doubt])


def _noting_numbers_above(table: Table, columns: Columns) -> Table:
    """Numbers may head a dense matrix, but above triplets they are more likely an entry."""
    names = table.names or [""] * table.width
    pandas_default = names == ["", *counting(len(columns.places))]
    if pandas_default or sum(is_number(names[n]) for n in columns.places) < 2:
        return table
    doubt = (
        f"In {table.path}, {','.join(names)[:60]!r} was skipped as a header despite its numbers. "
        "--header confirms it. If it is an entry, give --no-header."
    )
    return replace(table, doubts=[*table.doubts, doubt])


def without_first_row(table: Table, what: str, doubt: str | None = None) -> Table:
    line = table.first_line
    doubts = [f"Line {line} of {table.path} {doubt}"] if doubt else []
    skipped = [*table.skipped, f"line {line} ({what})"]
    return replace(table, first_line=line + 1, skipped=skipped, doubts=table.doubts + doubts)


def _judge_first_line(
    table: Table, columns: Columns, first: list[str], values: np.ndarray
) -> tuple[Table, tuple[int, ...], str | None, int]:
    """A first line of whole numbers may be an entry, pandas' names for the columns, or sizes.

    Returns the table, the sizes, a question for the user, and the number of rows left out.
    """
    if not all(map(is_whole, first)):
        return table, (), None, 0
    below = islice(table.rows(), 1, 1000)
    stands_out = not any(is_whole(cells[columns.value]) for _, cells in below)
    otherwise = "If it is an entry, give --no-header."
    if table.headers and not stands_out:  # below names, sizes must show by how they are written
        return table, (), None, 0
    if first == counting(table.width) and not table.headers:
        if stands_out:
            doubt = f"was read as pandas' names for the columns. --header confirms it. {otherwise}"
            return without_first_row(table, "header", doubt), (), None, 1
        other = "pandas' names for the columns"
    elif table.width == 3 and values[0, 0] == values[0, 1] == values[:, :2].max():
        # As in Matrix Market, without its banner. Its place tells if it could be an entry too.
        size, places = values[0, 0], values[1:, :2]
        free = places.max() == size and not (places == size).all(axis=1).any()
        counts = values[0, 2] == len(places) > 1
        if counts and (stands_out or not free):
            doubt = f"was read as the numbers of rows, columns and entries. {otherwise}"
            return without_first_row(table, "sizes", doubt), tuple(map(int, values[0])), None, 1
        if table.headers or not (counts or (stands_out and values[0, 2] > len(places))):
            return table, (), None, 0
        other = "the sizes" if counts else "the sizes of a file that is cut short"
    else:
        return table, (), None, 0
    question = (
        f"{table.path}, line {table.first_line}: {','.join(first)} could be an entry, or {other}. "
        "Give --no-header to read it, or --header to skip it."
    )
    return table, (), question, 0


def _declared_size(table: Table, sizes: tuple[int, ...], greatest: int, entries: int) -> int | None:
    """The number of states in a line of sizes, which must agree with what follows it."""
    states = sizes[:-1] if sizes[-1] == entries else sizes
    if (
        len(set(states)) > 1
        or min(states, default=greatest) < greatest
        or len(sizes) == len(states) == 1
    ):
        raise InputError(
            f"{table.path}, line {table.first_line - 1}: {' '.join(map(str, sizes))} is neither an "
            f"entry nor the sizes of the {entries:,} entries below, whose indices reach "
            f"{greatest:,}. Correct it, and check that the file is complete."
        )
    return states[0] if states else None


def _is_step(table: Table, columns: Columns, values: np.ndarray, keys: np.ndarray) -> bool:
    """Whether a column such as n or time numbers the matrices, or only describes the entries."""
    assert columns.step is not None
    name, steps = names_of(table)[columns.step].lower(), values[:, 3]
    if (steps == steps[0]).all():
        return name != "n"
    recurs = _first_repeat(keys, None) is not None
    times = np.unique(steps)
    in_order = (np.diff(steps) >= 0).all() and not uneven_places(times.tolist())
    if name != "n":
        if recurs or (in_order and columns.step < min(columns.row, columns.column)):
            return True
    elif not recurs and _are_shares(values):
        return False
    # As a count, n would not be 0, and a pair would recur only by virtue of another column.
    elif _first_repeat(keys, steps) is None and (
        (times[0] == 0 and (recurs or in_order)) or (recurs and not _unexplained(table, columns))
    ):
        return True
    raise InputError(
        f"In {table.path}, {title(table, columns.step)} could number the matrices, or only "
        f"describe their entries. {NAME_THEM}"
    )


def _are_shares(values: np.ndarray) -> bool:
    """Whether the values are the last column's counts over their row's, column's or whole sum."""
    shares, counts = values[:, 2], values[:, 3]
    for groups in (values[:, 0], values[:, 1], np.zeros(len(values))):
        group = np.unique(groups, return_inverse=True)[1]
        totals = np.bincount(group, counts)[group]
        if counts.min() > 0 and np.allclose(shares, counts / totals, rtol=0, atol=0.005):
            return True
    return False


def _unexplained(table: Table, columns: Columns) -> bool:
    """Whether some column is neither read nor the numbers of the lines."""
    names = names_of(table)
    others = (n for n in range(table.width) if n not in columns.places)
    return any(not (table.headers and is_row_label(names[n], n)) for n in others)


@contextmanager
def open_triplets(triplets: Triplets, base: int, dim: int) -> Iterator[Contents]:
    def load() -> Callable[[int], Any]:
        table, step = triplets.table, triplets.columns.step
        values = table.numbers(triplets.columns.places, step if triplets.dated else None)
        for axis in (0, 1):
            check_indices(table, values[:, axis], base, dim - 1 + base)
        starts = np.array([0, len(values)])
        if step is not None:
            values = values[np.argsort(values[:, 3], kind="stable")]
            starts = np.r_[0, np.flatnonzero(np.diff(values[:, 3])) + 1, len(values)]

        def matrix(n: int) -> sp.coo_array:
            entries = values[starts[n] : starts[n + 1]]
            i, j = (entries[:, axis].astype(np.int32) - base for axis in (0, 1))
            return sp.coo_array((entries[:, 2], (i, j)), shape=(dim, dim))

        return matrix

    size = TEXT_BYTES_PER_ENTRY * triplets.entries
    yield {"": Variable((triplets.count, dim, dim), load, True, triplets.entries, size)}


def check_indices(table: Table, indices: np.ndarray, least: int, most: int) -> None:
    good = (indices >= least) & (indices <= most) & (indices == np.floor(indices))
    if not good.all():
        row = int(np.argmin(good))
        raise InputError(
            f"{table.path}, line {table.line_of(row)}: {indices[row]:.15g} cannot be a "
            f"row or column, which are whole numbers from {least} to {most:,}. "
            "Check the line, the matrix's size, and whether indices count from 0 or 1."
        )


def _first_repeat(keys: np.ndarray, steps: np.ndarray | None) -> int | None:
    order = np.argsort(keys, kind="stable") if steps is None else np.lexsort((keys, steps))
    same = np.diff(keys[order]) == 0
    if steps is not None:
        same &= np.diff(steps[order]) == 0
    return int(order[1:][same].min()) if same.any() else None
