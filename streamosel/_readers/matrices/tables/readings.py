"""The ways in which one text table can be read: as a dense matrix, as triplets, or as either."""

import re
from dataclasses import replace
from itertools import islice

import numpy as np

from streamosel._errors import InputError
from streamosel._readers.matrices.options import ReadOptions
from streamosel._readers.matrices.tables.columns import (
    NAME_THEM,
    given_columns,
    is_row_label,
    named_columns,
    names_a_step,
    names_above,
    names_of,
    placed_columns,
)
from streamosel._readers.matrices.tables.dense import Dense, dense_reading, row_labels
from streamosel._readers.matrices.tables.triplets import (
    Triplets,
    noting_fills,
    scan_triplets,
    without_first_row,
)
from streamosel._readers.text import Table
from streamosel._readers.text.cells import counting, filled_cells, is_number, is_whole, split_cells
from streamosel._readers.text.lines import numbered_lines

BLOCKS_REMEDY = "For square matrices side by side or stacked, give --layout blocks."
_SIZE = re.compile(r"[1-9][0-9]{0,17}")
_SCALE_FACTOR = re.compile(r"1\.0+e[+-]\d+\s+\*")
_CORNER = 50  # rows and columns, in which the way that numbers are written is looked at


def readings_of(table: Table, options: ReadOptions) -> list[Dense | Triplets]:
    """One reading, or two if the table is ambiguous."""
    _refuse_scale_factor(table)
    table, sizes = _without_sizes(table)
    if options.columns:
        return [scan_triplets(table, given_columns(table, options.columns), options.header, sizes)]
    if options.layout in (None, "triplets") and (named := named_columns(table)):
        return [scan_triplets(table, named, options.header, sizes)]
    labels = row_labels(table)
    used = list(range(labels is not None, table.width))
    top = [cells[used[0] :][:_CORNER] for _, cells in islice(table.rows(), _CORNER)]
    whole = np.array([[is_whole(cell) for cell in cells] for cells in top])
    if labels == "words" and table.width == 3 and top and not any(is_number(c[0]) for c in top):
        scan_triplets(table, placed_columns(table, [0, 1, 2]), False)  # refuses named states
    values = table.numbers(used)
    if not len(values):
        raise InputError(f"{table.path} has no rows below its first line.")
    dense = dense_reading(table, labels is not None, values, whole, options)
    rows, width = dense.shape
    entries = values[len(values) - rows :, values.shape[1] - width :]
    dense = replace(dense, table=noting_fills(dense.table, entries))
    if options.layout in ("dense", "blocks"):
        return [_checked_sizes(dense, sizes)]
    if values.size == 1:
        raise InputError(
            f"{table.path} holds a single number. If that is a 1 x 1 matrix, give --layout dense."
        )

    asked = options.layout == "triplets"
    square = rows == width and not asked and _sizes_fit(dense, sizes)
    numbered = len(used) == 4 and _numbers_the_lines(table, values[:, 0], whole, asked)
    stepped = len(used) == 4 and (asked or names_a_step(table))
    del values, entries
    listed = None
    if (
        labels != "words"
        and (len(used) == 3 or numbered or stepped)
        and _may_list(table, rows, options)
    ):
        try:
            listed = _triplets(table, used, numbered, stepped, options, sizes)
        except InputError as error:
            if not square:
                blocks = f" {BLOCKS_REMEDY}" if not asked and not rows % width else ""
                raise InputError(f"{error}{blocks}") from None
    if listed and square and options.index_base is None:
        return _likely(dense, listed, whole)
    if listed or square:
        return [listed or dense]
    raise _neither(_checked_sizes(dense, sizes), labels is not None)


def _refuse_scale_factor(table: Table) -> None:
    for line, text in table.lines_above():
        if _SCALE_FACTOR.fullmatch(text.strip()):
            raise InputError(
                f"{table.path}, line {line}: {text.strip()!r} scales the rounded numbers below it, "
                "as on MATLAB's screen. Save the matrix itself, with save or writematrix."
            )


def _without_sizes(table: Table) -> tuple[Table, tuple[int, ...]]:
    """Set aside a short first line of whole numbers, as Fortran programs write above a matrix."""
    _, text = next(numbered_lines(table.path, table.first_line, table.longest))
    cells = filled_cells(text, table.delimiter)
    if table.headers and table.delimiter and len(split_cells(text, table.delimiter)) == table.width:
        return table, ()  # a row that lacks a value
    cells = cells[0].split() if len(cells) == 1 else cells[table.margin :]
    if 0 < len(cells) < min(table.width, 4) and all(map(_SIZE.fullmatch, cells)):
        return without_first_row(table, "sizes"), tuple(map(int, cells))
    return table, ()


def _sizes_fit(dense: Dense, sizes: tuple[int, ...]) -> bool:
    dim, length = sorted(dense.shape)
    return not sizes or (dim in sizes and set(sizes) <= {dim, length, length // dim, dim * length})


def _checked_sizes(dense: Dense, sizes: tuple[int, ...]) -> Dense:
    if not _sizes_fit(dense, sizes):
        raise InputError(
            f"{dense.table.path}, line {dense.table.first_line - 1}: {' '.join(map(str, sizes))} "
            f"is neither a row nor the size of the {dense.shape[0]} rows of {dense.shape[1]} "
            "numbers below. Check that the file is complete, with each row on one line."
        )
    return dense


def _may_list(table: Table, rows: int, options: ReadOptions) -> bool:
    """Columns that are headed by numbers are states, unless those are pandas' default names."""
    names = (table.names or ["x", "x"])[1:]
    default = rows >= 3 and names in (counting(len(names)), counting(len(names), 1))
    stated = options.header or options.layout == "triplets"
    return bool(stated or default or not all(map(is_number, names)))


def _numbers_the_lines(table: Table, first: np.ndarray, whole: np.ndarray, asked: bool) -> bool:
    """Whether the first of four columns could be the index that pandas writes."""
    if len(first) < 2 or not whole[:, 0].all() or len(np.unique(first)) < len(first):
        return False
    if not is_row_label(names_of(table)[0], 0):
        return False
    from_zero = np.array_equal(np.sort(first), np.arange(len(first)))
    return bool(asked or from_zero or (whole[:, :3].all() and not whole[:, 3].any()))


def _triplets(
    table: Table,
    used: list[int],
    numbered: bool,
    stepped: bool,
    options: ReadOptions,
    sizes: tuple[int, ...],
) -> Triplets:
    if numbered:
        doubt = (
            f"The first column of {table.path} was read as the numbers of its lines. --columns "
            "2,3,4 confirms it, and --columns 2,3,4,1 reads it as the step."
        )
        noted = replace(table, doubts=[*table.doubts, doubt])
        try:
            return scan_triplets(noted, placed_columns(table, used[1:]), options.header, sizes)
        except InputError:
            if not stepped:
                raise
    # Names in a remark say which column is which, but not what the first line of numbers is.
    headers = [names] if (names := names_above(table)) else table.headers
    columns = placed_columns(replace(table, headers=headers), used)
    listed = scan_triplets(table, columns, options.header, sizes)
    return replace(listed, table=replace(listed.table, headers=headers))


def _likely(dense: Dense, listed: Triplets, whole: np.ndarray) -> list[Dense | Triplets]:
    """Drop a reading of a small table that no program would have written that way."""
    table = listed.table
    inferred = dense.labelled and whole.shape[1] == table.width
    numbers_above = table.names is not None and all(map(is_number, table.names[1:]))
    if not (dense.labelled or numbers_above or len(whole) > dense.shape[0]):
        return [dense, listed]
    body = whole[-dense.shape[0] :, -dense.shape[1] :]
    uniform = body.all() or not body.any()
    if inferred and table.width == 3:  # two entries, or a 2 x 2 matrix with numbered rows
        if not whole[:, 1].all():
            return [dense]
        plain = listed.tidy and listed.greatest - listed.least == 1
        return [listed] if plain or not uniform else [dense, listed]
    return [dense] if uniform and not listed.tidy else [dense, listed]


def _neither(dense: Dense, labelled: bool) -> InputError:
    rows, width = dense.shape
    remedy = BLOCKS_REMEDY
    if width == 4 and not labelled and not dense.table.headers and rows != 5:
        remedy = "For columns of step, row, column and value, give --layout triplets."
    elif rows == width + 1 and not dense.table.headers:
        remedy = "If its first line labels the columns, give --header."
    elif rows + 1 == width and not labelled:
        remedy = "If its first column labels the rows, save it with a header too, or with neither."
    elif rows % width and width % rows and width >= 3:
        remedy = f"If it is triplets: {NAME_THEM[0].lower()}{NAME_THEM[1:]}"
    return InputError(
        f"{dense.table.path} has {rows} rows of {width} numbers, which is neither a square matrix "
        f"nor triplets of row, column and value. Check that it is complete. {remedy}"
    )
