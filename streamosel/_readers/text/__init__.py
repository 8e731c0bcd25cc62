"""Text tables as people save them: the one place that decodes them.

`open_table(path)` finds the encoding, delimiter, decimal mark, titles and header. Its `numbers()`
reads a table of numbers quickly; `rows()` and `number()` read one that also has names or dates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice, takewhile
from pathlib import Path

import numpy as np

from streamosel._errors import InputError
from streamosel._readers.text.cells import (
    MISSING,
    decimal_mark,
    is_number,
    parse_number,
    split_cells,
)
from streamosel._readers.text.comments import (
    Batches,
    find_comments,
    is_comment,
    is_set_apart,
    uncommented,
)
from streamosel._readers.text.dates import parse_date
from streamosel._readers.text.layout import Sample, find_layout
from streamosel._readers.text.lines import LONG_LINE, line_batches, numbered_lines

_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 2**20
SAMPLED_LONG_LINES = 4
_LONGEST_REMARK = 500
_SKIP = "start it with '# ' to skip it"
NOT_A_TABLE = "If the file is no plain table, its format is not one that is read: convert it first."


@dataclass(frozen=True)
class Table:
    """Where a file's rows are, and how they are written. Lines are numbered from 1."""

    path: Path
    delimiter: str | None  # None for any run of blanks
    decimal: str
    grouped: bool  # the user named the decimal mark, so the other mark may group thousands
    first_line: int
    margin: int  # empty columns on the left
    width: int
    headers: list[list[str]]  # every line above the rows that has a cell for each column
    longest: int = LONG_LINE
    marked: frozenset[str] = frozenset()  # names of rows, which start as comments do
    skipped: list[str] = field(default_factory=list)  # such as "line 1 (header)"
    doubts: list[str] = field(default_factory=list)  # for whoever uses the rows to warn of

    @property
    def names(self) -> list[str] | None:
        """The header nearest to the rows. If that one holds units, look in `headers`."""
        return self.headers[-1] if self.headers else None

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row's line and its `width` trimmed cells, without comments and blank rows."""
        for line, text in numbered_lines(self.path, self.first_line, self.longest):
            if cells := self._cells(line, text):
                yield line, cells

    def lines_above(self) -> list[tuple[int, str]]:
        """The last of the titles, comments and headers, each with its line."""
        lines = numbered_lines(self.path, max(1, self.first_line - _SAMPLE_LINES), self.longest)
        above = takewhile(lambda item: item[0] < self.first_line, lines)
        return [(line, text) for line, text in above if len(text) <= _LONGEST_REMARK]

    def number(self, cell: str, line: int, missing: float | None = None) -> float:
        """A cell's value. An empty cell, or one such as NA, is `missing` if that is given."""
        value = parse_number(cell, self.decimal, self.grouped)
        if value is not None:
            return value
        if cell.lower() in MISSING:
            if missing is not None:
                return missing
            raise InputError(f"{self.path}, line {line}: a value is missing. Fill it in.")
        remedy = f"Correct the line, or {_SKIP}. {NOT_A_TABLE}"
        if is_number(cell):
            remedy = (
                f"The decimal mark in use is {self.decimal!r}: write every number that way, "
                "without thousands separators."
            )
        raise InputError(f"{self.path}, line {line}: {cell[:40]!r} is not a number. {remedy}")

    def numbers(self, columns: Sequence[int] | None = None, dated: int | None = None) -> np.ndarray:
        """These columns of every row, as floats. The column `dated` gives seconds since 1970."""

        def value(cells: list[str], column: int, line: int) -> float:
            if column != dated:
                return self.number(cells[column], line)
            remedy = "Write the year first; or if it is no step, leave it out with --columns."
            return parse_date(f"{self.path}, line {line}", cells[column], None, remedy)

        columns = list(range(self.width) if columns is None else columns)
        pieces = [np.empty((0, len(columns)))]
        for line, batch in line_batches(self.path, self.first_line, self.longest):
            plain = self._plain_numbers(batch) if dated is None else None
            if plain is not None:
                pieces.append(plain[:, columns])
                continue
            rows = ((n, self._cells(n, text)) for n, text in enumerate(batch, line))
            values = [[value(row, c, n) for c in columns] for n, row in rows if row]
            pieces.append(np.reshape(values, (len(values), len(columns))))
        return np.concatenate(pieces)

    def line_of(self, row: int) -> int:
        """The line that holds a row of `numbers()`."""
        return next(islice(self.rows(), row, None))[0]

    def _plain_numbers(self, batch: list[str]) -> np.ndarray | None:
        """Parse a batch in compiled code, or return None if it needs care."""
        text = "\n".join(batch)
        if self.margin or not text.strip():
            return None
        if self.decimal == ",":
            if self.delimiter == "," or "." in text:
                return None
            text = text.replace(",", ".")
        lines = text.replace("D", "e").replace("d", "e").split("\n")
        try:
            values = np.loadtxt(lines, delimiter=self.delimiter, comments=None, ndmin=2)
        except ValueError:
            return None
        return values if values.shape[1] == self.width else None

    def _cells(self, line: int, text: str) -> list[str]:
        cells = split_cells(text, self.delimiter)
        if not any(cells) or (is_comment(text) and cells[0] not in self.marked):
            return []
        end = self.margin + self.width
        if len(cells) < end or any(cells[end:]) or any(cells[: self.margin]):
            found = len(cells) - self.margin if len(cells) < end else sum(map(bool, cells))
            is_cut = len(cells) < end and self._is_last(line)
            remedy = f"Correct the line, or {_SKIP}."
            raise InputError(
                f"{self.path}, line {line}: found {found} of {self.width} columns in "
                f"{text.strip()[:60]!r}. "
                + (f"Is the file cut short? {remedy}" if is_cut else f"{remedy} {NOT_A_TABLE}")
            )
        return cells[self.margin : end]

    def _is_last(self, line: int) -> bool:
        later = numbered_lines(self.path, line + 1, self.longest)
        return not any(text.strip() for _, text in later)


def open_table(
    path: str | Path,
    *,
    decimal: str | None = None,
    header: bool | None = None,
    longest: int = LONG_LINE,
) -> Table:
    """Work out how a table is written, from its first lines. It may be compressed.

    `decimal` is "." or ",", and is needed only where every number is like 1,234. `header` says
    whether a first line of numbers names the columns.
    """
    path = Path(path)
    batches = partial(line_batches, path, longest=longest)
    sample, marked = _sample(batches)
    layout = find_layout(sample, marked, header)
    if all_marked := layout is None:  # every row may have a name such as #12
        named = [item for item in marked if not is_set_apart(item[1])]
        layout = find_layout(sorted(sample + named), sorted({*marked} - {*named}), header)
    if layout is None or (all_marked and not layout.shape.named):
        only = " but for comments" if marked else ""
        raise InputError(f"{path} has no rows of numbers{only}. It may be empty. {NOT_A_TABLE}")
    comments = find_comments(batches, layout.shape, layout.top, layout.header_line)
    skipped = {
        "title": layout.titles,
        "header": layout.header_line and _header_lines(layout.header_line, len(layout.headers)),
        "comment": comments.others,
        "commented out": comments.like_rows,
    }
    doubts = [
        f"{path}, {lines}: {doubt}"
        for lines, doubt in (
            (
                layout.like_rows,
                "skipped as a title or header despite its numbers. If it is a row, correct it: "
                "two of its numbers may touch. If not, start it with '# '.",
            ),
            (
                comments.like_rows,
                "skipped as a comment, though it reads as a row. If it is one, remove the mark "
                "at its start; if not, delete it.",
            ),
            (
                None if all_marked else comments.rows,
                "read as a row whose name starts as comments do. If it is a comment, put a blank "
                "after the mark.",
            ),
        )
        if lines
    ]
    start, delimiter = min([layout.first_line, *comments.rows.first]), layout.shape.delimiter
    names = frozenset(comments.names)
    return Table(
        path,
        delimiter,
        _decimal(path, partial(batches, start), delimiter, decimal, names),
        decimal is not None,
        start,
        layout.margin,
        layout.shape.end - layout.margin,
        [[uncommented(first) if all_marked else first, *rest] for first, *rest in layout.headers],
        longest,
        names,
        [f"{lines} ({what})" for what, lines in skipped.items() if lines],
        doubts,
    )


def known_table(path: Path, first_line: int, width: int, decimal: str | None = None) -> Table:
    """A table whose format says where it starts, and that blanks separate its `width` columns."""
    mark = _decimal(path, partial(line_batches, path, first_line), None, decimal, frozenset())
    return Table(path, None, mark, decimal is not None, first_line, 0, width, [])


def _header_lines(last: int, count: int) -> str:
    return f"line {last}" if count == 1 else f"{count} lines up to line {last}"


def _sample(batches: Batches) -> tuple[Sample, Sample]:
    """The first lines that do not start as comments do, and some of those among them that do."""
    samples: tuple[Sample, Sample] = [], []
    sizes = [0, 0]

    def is_full(marked: bool) -> bool:
        count, long = len(samples[marked]), sizes[marked] > _SAMPLE_CHARACTERS
        return count >= (SAMPLED_LONG_LINES if long else _SAMPLE_LINES)

    last_marked = []  # however many came before it, it may be the header
    for line, text in (item for first, batch in batches() for item in enumerate(batch, first)):
        if not text.strip(" \t,;"):
            continue
        marked = is_comment(text)
        if marked and is_full(True):
            last_marked = [(line, text)]
            continue
        samples[1].extend(last_marked)
        samples[marked].append((line, text))
        sizes[marked], last_marked = sizes[marked] + len(text), []
        if is_full(False):
            break
    return samples


def _decimal(
    path: Path, batches: Batches, delimiter: str | None, given: str | None, marked: frozenset[str]
) -> str:
    """The decimal mark that was given, or else the first that some number proves."""
    if given in (".", ","):
        return given
    if given is not None:
        raise InputError(f"decimal must be '.' or ',', not {given!r}.")
    doubtful = None
    # Between commas, a decimal comma needs quotes.
    sign = '"' if delimiter == "," else ","
    for start, batch in batches():
        for line, text in enumerate(batch, start):
            if "." not in text and sign not in text:
                continue
            cells = split_cells(text, delimiter)
            for cell in [] if is_comment(text) and cells[0] not in marked else cells:
                mark = decimal_mark(cell)
                if mark in (".", ","):
                    return mark
                if mark == "?" and "," in cell:
                    doubtful = doubtful or (line, cell)
    if doubtful:
        raise InputError(
            f"{path}, line {doubtful[0]}: the comma in {doubtful[1]!r} could be a decimal mark or "
            "a thousands separator. Say which mark is the decimal one, with --decimal."
        )
    return "."
