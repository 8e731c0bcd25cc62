"""From a table's first lines to its delimiter, its header and where its rows begin."""

import re
from collections import Counter
from dataclasses import dataclass

from streamosel._readers.text.cells import (
    MISSING,
    counting,
    filled_cells,
    is_number,
    is_whole,
    split_cells,
)
from streamosel._readers.text.comments import Lines, RowShape, uncommented

_DECLARED = re.compile(r'"?sep=(.)"?\s*', re.I)  # Excel's first line
_DATE = re.compile(r"\d+[-/.:]\w+[-/.:]\d|\d{4}-\d\d$")
# What a line is made of, whatever its delimiters are. A date with its time is one number.
_TOKEN = re.compile(
    r"(?P<number>\d{1,4}([-/])\w{1,3}\2\d{1,4}(?:[T _]\d+:[\d:.]+Z?)?|\d\d?:\d\d[\d:.]*"
    r"|\d[\d.]*(?:[ed][-+]?\d+)?[ij]?|(?:nan|inf(?:inity)?)\b|\*{3,})"
    r"|(?P<word>[^\W\d]\w*)",
    re.I,
)
_STARTS_A_NUMBER = re.compile(r"[-+.]*\d|np\.\w+\([-+.]*\d[^)]*\)$")  # or is like np.float64(0.5)
_MAX_TAIL = 20
_MAX_CHARACTERS = 2000  # of a long row, enough to tell its delimiter
_MAX_CELLS = 500  # and enough to tell it from a header

Sample = list[tuple[int, str]]


@dataclass(frozen=True)
class Layout:
    shape: RowShape
    first_line: int
    margin: int
    headers: list[list[str]]
    header_line: int  # of the last header, or 0
    top: int  # the last line of the titles and headers
    titles: Lines
    like_rows: Lines  # titles and headers that have some of a row's numbers


def find_delimiter(lines: list[str]) -> str | None:
    """The delimiter, or None for runs of blanks."""
    if lines and (declared := _DECLARED.fullmatch(lines[0])) and declared[1] != '"':
        return None if declared[1] == " " else declared[1]
    rows = _tail([text[:_MAX_CHARACTERS] for text in lines if re.search(r"\d", text)])

    def share_of_numbers(delimiter: str | None) -> float:
        cells = [cell for text in rows for cell in split_cells(text, delimiter) if cell]
        return sum(map(is_number, cells)) / max(len(cells), 1)

    present = [mark for mark in ";\t|," if 2 * sum(mark in text for text in rows) > len(rows)]
    best = max([*present, None], key=share_of_numbers)
    if best == "\t" and share_of_numbers(None) == 1:
        # Tabs that line columns up may be doubled, or mixed with spaces.
        if not any("\t\t" in text or " " in text or text[0] == "\t" for text in rows):
            return best
        return None if len({len(text.split()) for text in rows}) == 1 else best
    # Blanks inside dates and names must not outvote a delimiter that is on every row.
    if best is None and present and share_of_numbers(present[0]) > 0 and present[0] != ",":
        return best if share_of_numbers(None) == 1 else present[0]
    return best


def find_layout(sample: Sample, comments: Sample, header: bool | None) -> Layout | None:
    """`header` says whether a first line of numbers names the columns, if that is known."""
    delimiter = find_delimiter([text for _, text in sample])
    split = [(line, text, filled_cells(text, delimiter)) for line, text in sample]
    split = [row for row in split if row[2]]
    lines, rows = [line for line, _, _ in split], [cells for _, _, cells in split]
    typical = _tail([cells for cells in rows if any(map(is_number, cells[:_MAX_CELLS]))])
    if not typical:
        return None
    counts = Counter(
        i for cells in typical for i, cell in enumerate(cells[:_MAX_CELLS]) if is_number(cell)
    )
    numeric = {column for column, count in counts.items() if 2 * count >= len(typical)}
    usual = Counter(map(len, typical[::-1])).most_common(1)[0][0]
    start = next((i for i, row in enumerate(rows) if not _is_text(row, numeric, usual)), None)
    if start is None:
        return None
    while start < len(rows) and start and not any(map(is_number, rows[start])):  # units: -,-,-
        start += 1
    if start == len(rows):
        return None
    words = start
    if start + 1 < len(rows) and header is not False:
        asked = header and not any(len(cells) >= usual - 1 > 0 for cells in rows[:start])
        quoted = _quotes(split[start][1]) >= len(rows[start]) > _quotes(split[-1][1])
        if asked or quoted or _labels_the_columns(rows[start], rows[start + 1 :], numeric):
            start += 1

    body, above = rows[start:], dict(zip(lines, rows[:start], strict=False))
    margin = min(next(i for i, cell in enumerate(cells) if cell) for cells in body)
    end = _last_column(sample, lines[start], delimiter, usual, rows[:start])
    named = not (0 in numeric or margin or _DATE.match(body[-1][0]))
    shape = RowShape(delimiter, end, frozenset(numeric), named)
    headers = {line: cells for line, cells in above.items() if len(cells) == end}
    if not headers and start and len(last := rows[start - 1]) == end - 1 > 1:
        # R names every column but that of the row names, and so does pandas between blanks.
        unnamed = start > words or _quotes(split[start - 1][1]) or split[start - 1][1][0] == " "
        if _distinct_labels(body, bool(unnamed)):
            headers = {lines[start - 1]: ["", *last]}
    if not headers:
        before = [(n, uncommented(text)) for n, text in comments if n < lines[start]]
        nearest = [(n, filled_cells(t, delimiter)) for n, t in before if not shape.fits(t)][-1:]
        headers = {line: cells for line, cells in nearest if len(cells) == end}
    if any(any(cells[:margin]) for cells in headers.values()):
        margin = 0

    titles, like_rows = Lines(), Lines()
    for line, cells in list(above.items())[:words]:
        if line not in headers:
            titles.add(line)
        # pandas calls a nameless column 0.
        has_numbers = line in headers and any(
            is_number(c) and (c != "0" or not n) for n, c in enumerate(cells) if n in numeric
        )
        is_confirmed = line in headers and (header or _names_the_rows(cells, body))
        if has_numbers or (_could_be_a_row(cells, typical[-1], numeric) and not is_confirmed):
            like_rows.add(line)
    if start > words and lines[words] not in headers:
        like_rows.add(lines[words])
    cut = [cells[margin:] for cells in headers.values()]
    top = max([0, *above, *headers])
    return Layout(shape, lines[start], margin, cut, max(headers, default=0), top, titles, like_rows)


def _tail(rows: list) -> list:
    """The later rows of a sample, which are the least likely to be titles."""
    return rows[len(rows) // 2 :][-_MAX_TAIL:]


def _quotes(text: str) -> int:
    return text.count('"') // 2


def _is_text(cells: list[str], numeric: set[int], width: int) -> bool:
    """Whether a leading line is a title or header, and not just a row with one bad cell."""
    full, cells = len(cells) == width, cells[:_MAX_CELLS]
    # Names and dates are expected in their own columns, on any line that also has its numbers.
    if full or any(is_number(c) for i, c in enumerate(cells) if i in numeric):
        cells = [cell for column, cell in enumerate(cells) if column in numeric or column >= width]
    numbers = sum(map(is_number, cells))
    words = sum(cell.lower() not in MISSING for cell in cells) - numbers
    return words > 0 and words >= numbers


def _could_be_a_row(cells: list[str], row: list[str], numeric: set[int]) -> bool:
    """Whether a line that does not parse has numbers where a row has, or has little else.

    It may be one whose fields touch, as Fortran's do, or that has other delimiters or stray marks.
    """
    if numeric and all(n < len(cells) and _STARTS_A_NUMBER.match(cells[n]) for n in numeric):
        return True
    if _ends_with_a_row(cells, row, numeric):
        return True
    numbers, words = _numbers_and_words(cells)
    row_numbers, row_words = _numbers_and_words(row)
    return numbers > max(0, words - row_words) and (not words or 2 * numbers > row_numbers)


def _ends_with_a_row(cells: list[str], row: list[str], numeric: set[int]) -> bool:
    """A header that was written without a line end runs into the first cell of a row."""
    tail, columns = cells[-len(row) :], numeric - {0}
    if len(cells) < 2 * len(row) - 1 or not columns or max(columns) >= len(row):
        return False
    return all(is_number(tail[n]) and is_whole(tail[n]) == is_whole(row[n]) for n in columns)


def _numbers_and_words(cells: list[str]) -> tuple[int, int]:
    text = " ".join(cells[:_MAX_CELLS])[:_MAX_CHARACTERS]
    kinds = Counter("word" if found["word"] else "number" for found in _TOKEN.finditer(text))
    return kinds["number"], kinds["word"]


def _names_the_rows(header: list[str], body: list[list[str]]) -> bool:
    """Whether a header repeats the labels of the rows, as with the age classes 0-4 and 5-9."""
    return len(body) > 1 and [cells[0] for cells in body] == header[1 : len(body) + 1]


def _labels_the_columns(first: list[str], body: list[list[str]], numeric: set[int]) -> bool:
    """Whether a line of numbers is a header, going by the corner above the rows' labels."""
    down = [cells[0] for cells in body]
    if len(first) == len(body[0]) - 1 > 1:  # no corner at all
        counted = first == counting(len(first)) and len(set(filter(is_whole, down))) == len(down)
        return counted or (len(down) > 1 and down == first[: len(down)] and len(set(down)) > 1)
    corner, *across = first
    if is_number(corner) or not all(down) or len(first) != len(body[0]):
        return False
    if len(down) > 1 and down == across[: len(down)]:
        return True
    if corner:
        return 0 in numeric and len(across) > 1 and across == counting(len(across))
    series = across[-1:] == ["0"] and not any(across[:-1])  # under several levels of labels
    return series or (all(map(is_whole, across)) and len(set(across)) == len(across) > 1)


def _distinct_labels(body: list[list[str]], expected: bool) -> bool:
    """Whether the first column could be row names: different words, or 1, 2, 3, ..."""
    labels = [cells[0] for cells in body]
    if any(map(is_number, labels)) and not expected:
        return labels == counting(len(labels), 1)
    return len(set(labels)) == len(labels)


def _last_column(
    sample: Sample, first_line: int, delimiter: str | None, usual: int, above: list[list[str]]
) -> int:
    """Count the columns, with those on the right that are named but mostly empty."""
    if all(len(cells) <= usual for cells in above):
        return usual
    delimited = Counter(len(split_cells(t, delimiter)) for n, t in sample if n >= first_line)
    room = delimited.most_common(1)[0][0]
    return max([usual, *(len(cells) for cells in above if len(cells) <= room)])
