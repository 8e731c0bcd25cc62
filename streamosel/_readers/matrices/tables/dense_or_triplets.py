"""Text tables: whether they are dense matrices or triplets, and how the triplets count.

That is settled over all the files at once, since one file alone may not use index 0 or the last.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

from streamosel._engine.execution.progress import Progress
from streamosel._errors import InputError, warn
from streamosel._readers.matrices.limits import DENSE_BYTES, ENTRY_BYTES, ROW_BYTES
from streamosel._readers.matrices.options import ReadOptions
from streamosel._readers.matrices.tables.columns import direction, named_columns
from streamosel._readers.matrices.tables.dense import Dense, check_labels, open_dense
from streamosel._readers.matrices.tables.readings import BLOCKS_REMEDY, readings_of
from streamosel._readers.matrices.tables.triplets import (
    TEXT_BYTES_PER_ENTRY,
    Triplets,
    open_triplets,
)
from streamosel._readers.summaries import by_file, voice_doubts
from streamosel._readers.text import SAMPLED_LONG_LINES, Table, open_table
from streamosel._readers.text.lines import LONG_LINE, LONGEST_LINE, LongLineError, line_batches

_BYTES_PER_CHARACTER = 60  # of a long line that is being taken apart


@dataclass
class Tables:
    """A way to open each file, and what was found out about them all."""

    openers: dict[Path, Callable[[], Any]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    index_base: int | None = None


def text_bytes(path: Path, options: ReadOptions) -> tuple[int, int]:
    """The memory for looking through a table, and an ample figure for importing it."""
    lines = characters = longest = 0
    try:
        for _, batch in line_batches(path, longest=_longest(options)):
            lines, characters = lines + len(batch), characters + sum(map(len, batch))
            longest = max(longest, *map(len, batch))
    except LongLineError as error:
        if options.layout == "blocks":
            raise
        raise InputError(f"{error} It cannot be a square matrix. {BLOCKS_REMEDY}") from None
    if longest > LONG_LINE:
        size = _BYTES_PER_CHARACTER * longest * min(lines, SAMPLED_LONG_LINES) + 8 * characters
        return size, size + DENSE_BYTES * lines**2
    listed = TEXT_BYTES_PER_ENTRY * lines
    if characters > LONG_LINE:  # or else it is too small to matter
        table = _open(path, options)
        if table.width > 4 and not (options.columns or named_columns(table)):
            size = 16 * lines * table.width
            return size, size + DENSE_BYTES * min(lines, table.width) ** 2
    return listed, listed + ENTRY_BYTES * lines + ROW_BYTES * (options.dim or 2 * lines)


def read_tables(paths: list[Path], options: ReadOptions, progress: Progress) -> Tables:
    readings = {}
    with progress.phase("Reading", len(paths), unit="file") as count:
        for path in paths:
            readings[path] = readings_of(_open(path, options), options)
            count(1)
    chosen = _settled(readings)
    dense = [reading for reading in chosen if isinstance(reading, Dense)]
    listed = [reading for reading in chosen if isinstance(reading, Triplets)]
    for triplets in listed:
        if triplets.question:
            raise InputError(triplets.question)
    _check_states(dense, options)
    voice_doubts(reading.table.doubts for reading in chosen)
    found = Tables({matrix.table.path: partial(open_dense, matrix) for matrix in dense})
    found.notes += by_file("Read", ((r.table.path, str(r)) for r in chosen))
    found.notes += by_file(
        "Skipped in", ((r.table.path, ", ".join(r.table.skipped)) for r in chosen)
    )
    if listed:
        base, dim = _base_and_size(listed, options)
        _check_direction(listed, options.transpose)
        _check_headless(listed)
        _check_steps(listed)
        found.openers |= {t.table.path: partial(open_triplets, t, base, dim) for t in listed}
        found.notes.append(f"Indices count from {base}")
        found.index_base = base
    return found


def _longest(options: ReadOptions) -> int:
    return LONGEST_LINE if options.layout == "blocks" else LONG_LINE


def _open(path: Path, options: ReadOptions) -> Table:
    longest = _longest(options)
    return open_table(path, decimal=options.decimal, header=options.header, longest=longest)


def _settled(readings: dict[Path, list[Dense | Triplets]]) -> list[Dense | Triplets]:
    """One reading of each file. An ambiguous file is like the others, if they are all alike."""
    certain = {type(found[0]) for found in readings.values() if len(found) == 1}
    for path, (first, *others) in readings.items():
        if others and len(certain) != 1:
            raise InputError(
                f"{path} could be {first}, or {others[0]}. "
                "Give --layout dense or --layout triplets."
            )
    return [next(r for r in found if type(r) in certain) for found in readings.values()]


def _check_states(dense: list[Dense], options: ReadOptions) -> None:
    named = [matrix for matrix in dense if matrix.states]
    for matrix in named:
        check_labels(matrix, confirmed=options.layout is not None)
        states, first = matrix.states, named[0].states
        known = set(first)
        moved = any(a != b and a in known for a, b in zip(states, first, strict=False))
        if moved and len(states) == len(first):
            raise InputError(
                f"{matrix.table.path} and {named[0].table.path} have their states in different "
                "columns. Save both with the same states in the same order."
            )


def _base_and_size(listed: list[Triplets], options: ReadOptions) -> tuple[int, int]:
    least, greatest = min(t.least for t in listed), max(t.greatest for t in listed)
    base = options.index_base if options.index_base is not None else min(least, 1)
    declared = max(t.size or 0 for t in listed)
    dim = options.dim or max(t.size or t.greatest + 1 - base for t in listed)
    if options.index_base is None and base == 1 and greatest != (options.dim or declared):
        size = f", and the greatest, {dim}, as the number of states"
        warn(
            f"No index in {_named(listed)} is 0, so they were taken to count from 1"
            f"{'' if options.dim or declared else size}. --index-base and --dim set these."
        )
    return base, max(dim, 1)


def _check_direction(listed: list[Triplets], transpose: bool) -> None:
    unwanted = "sink" if transpose else "source"
    ways = {t.table.path: way for t in listed if (way := direction(t.table, t.columns))}
    if len(set(ways.values())) > 1:
        first, second = {way: path for path, way in ways.items()}.values()
        raise InputError(
            f"{first} and {second} list sources and sinks in opposite orders. Name the columns "
            "with --columns SINK,SOURCE,VALUE."
        )
    if wrong := [t for t in listed if ways.get(t.table.path) == unwanted]:
        warn(
            f"By the header of {_named(wrong)}, the imported rows are sources, but a transfer "
            f"matrix has sources as columns. {'Leave out' if transpose else 'Give'} --transpose."
        )


def _check_headless(listed: list[Triplets]) -> None:
    """In a table that was cut into files, only the first may have the header."""
    named = {t.table.width: t for t in listed if t.table.headers}
    for bare in (t for t in listed if not t.table.headers):
        other = named.get(bare.table.width)
        if other and other.columns.places != bare.columns.places:
            raise InputError(
                f"{bare.table.path} has no header, and that of {other.table.path} has the columns "
                "in an unusual order. Add a header, or give their positions with --columns."
            )


def _check_steps(listed: list[Triplets]) -> None:
    """Steps order the matrices within a file, so they should agree with the order of the files."""
    spans = [(t.table.path, *t.span) for t in listed if t.span]
    for (earlier, first, last), (later, start, _) in pairwise(spans):
        if start == first or start > last:  # each file counts afresh, or carries on
            continue
        if start == last:
            warn(
                f"The last step of {earlier} is also the first of {later}, and was taken as two "
                "matrices. If it is one, put all its entries in one file."
            )
        else:
            warn(
                f"{later} was put after {earlier}, though its steps do not come later. If that is "
                "wrong, list the files in order with --keep-order."
            )
        return


def _named(listed: list[Triplets]) -> str:
    others = f" or the {len(listed) - 1} files after it" if len(listed) > 1 else ""
    return f"{listed[0].table.path}{others}"
