"""Which of the lines that start like comments are rows, and an account of the others."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from streamosel._readers.text.cells import MISSING, filled_cells, is_number, split_cells

_MARK = re.compile(r'\s*"?(?:#(?![A-Z/0]+[!?]|N/A)|%|//|!)')  # but not a spreadsheet's #N/A
_SET_APART = re.compile(r'\s*"?[#%/!]++(?![^\s"])')
_MARKS = "#%/! \t"
_MAX_LISTED = 4

Batches = Callable[[], Iterator[tuple[int, list[str]]]]


def is_comment(text: str) -> bool:
    return _MARK.match(text) is not None


def is_set_apart(text: str) -> bool:
    """Whether a blank follows the mark, as it does not in a name such as #12."""
    return _SET_APART.match(text) is not None


def uncommented(text: str) -> str:
    return text.lstrip(_MARKS)


@dataclass
class Lines:
    """A count of lines, and the first few."""

    count: int = 0
    first: list[int] = field(default_factory=list)

    def add(self, line: int) -> None:
        self.count += 1
        if len(self.first) < _MAX_LISTED:
            self.first.append(line)

    def __bool__(self) -> bool:
        return self.count > 0

    def __str__(self) -> str:
        more = f" and {self.count - len(self.first):,} more" if self.count > _MAX_LISTED else ""
        return f"line{'s' * (self.count > 1)} {', '.join(map(str, self.first))}{more}"


@dataclass(frozen=True)
class RowShape:
    """What the rows of a table look like."""

    delimiter: str | None
    end: int  # the number of columns, with any empty ones on the left
    numeric: frozenset[int]
    named: bool  # the first column holds names, and not numbers or dates

    def fits(self, text: str) -> bool:
        """Whether a line has a row's numbers, whatever its first cell is."""
        cells = split_cells(text, self.delimiter)
        if len(cells) <= max(self.numeric, default=0) or any(cells[self.end :]):
            return False
        present = [cells[n] for n in self.numeric if n and cells[n].lower() not in MISSING]
        return bool(present) and all(map(is_number, present))

    def name_in(self, text: str) -> str | None:
        """The first cell of a line with a comment's mark, if the line could be a row so named."""
        quoted = text.lstrip().startswith('"')
        if (quoted or (self.named and not is_set_apart(text))) and self.fits(text):
            return filled_cells(text, self.delimiter)[0]
        return None


@dataclass
class Comments:
    names: set[str] = field(default_factory=set)  # of rows, though they start with a mark
    rows: Lines = field(default_factory=Lines)  # that bear these names
    like_rows: Lines = field(default_factory=Lines)  # skipped, though they would fit
    others: Lines = field(default_factory=Lines)


def find_comments(batches: Batches, shape: RowShape, top: int, header_line: int) -> Comments:
    """Sort every line that starts with a mark. Rows can lie only below line `top`."""

    def marked() -> Iterator[tuple[int, str]]:
        for first, batch in batches():
            whole = "".join(batch)
            if any(mark in whole for mark in ("#", "%", "//", "!")):
                yield from (item for item in enumerate(batch, first) if is_comment(item[1]))

    if next(marked(), None) is None:
        return Comments()
    names = {name for line, text in marked() if line > top and (name := shape.name_in(text))}
    if names:
        # Beside rows that are named 7, a line that starts #7 is one of them, commented out.
        bare = {uncommented(name) for name in names}
        lines = (text for _, batch in batches() for text in batch if not is_comment(text))
        taken = {
            c[0] for text in lines if (c := filled_cells(text, shape.delimiter)) and c[0] in bare
        }
        names = {name for name in names if uncommented(name) not in taken}
    found = Comments(names)
    for line, text in marked():
        if line == header_line:
            continue
        if line > top and names and filled_cells(text, shape.delimiter)[0] in names:
            found.rows.add(line)
        elif line > top and (shape.fits(uncommented(text)) or shape.name_in(text)):
            found.like_rows.add(line)
        else:
            found.others.add(line)
    return found
