"""From a line to its cells, and from a cell to its number."""

import csv
import re

MISSING = frozenset({"", "na", "n/a", "#n/a", "null", "none", "missing", "-", "--"})

_NUMBER = re.compile(r"[+-]?(?:(?:\d++\.?\d*+|\.\d+)(?:e[+-]?\d+)?|nan|inf|infinity)", re.I | re.A)
# Fortran leaves out the letter to make room for a three-digit exponent: 0.1234-105.
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(\.\d+)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(,\d+)?"),
}
_QUOTED_OR_BARE = re.compile(r'"((?:[^"]|"")*+)"|(\S+)')
_WHOLE = re.compile(r"[+-]?[0-9]+")
_SPELLINGS = str.maketrans({"d": "e", "D": "e", "\N{MINUS SIGN}": "-"})


def split_cells(text: str, delimiter: str | None) -> list[str]:
    if '"' not in text:
        return [cell.strip() for cell in text.split(delimiter)]
    if delimiter is None:
        found = _QUOTED_OR_BARE.findall(text)
        return [(quoted.replace('""', '"') or bare).strip() for quoted, bare in found]
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = text.split(delimiter)
    return [cell.strip() for cell in cells]


def filled_cells(text: str, delimiter: str | None) -> list[str]:
    """A line's cells, without the empty ones at its end."""
    cells = split_cells(text, delimiter)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def parse_number(cell: str, decimal: str, grouped: bool = False) -> float | None:
    """A cell's value, or None. Thousands may be grouped if `grouped`, or before a decimal mark."""
    cell = cell.translate(_SPELLINGS)
    thousands = "," if decimal == "." else "."
    if thousands in cell:
        match = _GROUPED[decimal].fullmatch(cell)
        if not match or not (grouped or match[1]):
            return None
        cell = cell.replace(thousands, "")
    cell = cell.replace(",", ".")
    if _NUMBER.fullmatch(cell):
        return float(cell)
    match = _BARE_EXPONENT.fullmatch(cell)
    return float(f"{match[1]}e{match[2]}") if match else None


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return any(parse_number(cell, mark, grouped=True) is not None for mark in ".,")


def is_whole(cell: str) -> bool:
    """Whether the cell is written as an integer, as labels and indices are and 2.0 is not."""
    return _WHOLE.fullmatch(cell) is not None


def counting(count: int, first: int = 0) -> list[str]:
    """The labels that pandas gives by default, or from 1, R."""
    return [str(first + n) for n in range(count)]


def decimal_mark(cell: str) -> str | None:
    """The decimal mark that a cell proves, "?" for one like 1,234, or None if it has no mark."""
    if "." not in cell and "," not in cell:
        return None
    marks = [mark for mark in ".," if parse_number(cell, mark, grouped=True) is not None]
    return "?" if len(marks) == 2 else marks[0] if marks else None
