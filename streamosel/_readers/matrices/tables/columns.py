"""Which column of triplets is which: as the user says, else by name, else by position."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from streamosel._errors import InputError
from streamosel._readers.text import Table
from streamosel._readers.text.cells import is_number, is_whole

NAME_THEM = "Say which is which with --columns ROW,COLUMN,VALUE or ROW,COLUMN,VALUE,STEP."

# For each role, the names that can mean little else, and those that often do.
_NAMES = {
    "row": ("i?rows?", "i[iar]?|r"),
    "column": ("[ij]?cols?|columns?", "j[jac]?|i?c"),
    "source": ("from|source|src|origin|release", ""),
    "sink": ("to|sink|target|dest|destination|dst", ""),
    "value": ("val|values?|data|weight|p|prob|probability|entry", "x|v"),
    "step": (
        "step|matrix|timestep",
        "[tnk]|time(stamp)?|date(time)?|day|week|month|year|iter(ation)?|frame|period",
    ),
}
_SURE, _LIKELY, _PART = 3, 2, 1
_SUFFIX = re.compile(r"[\W_]*(index|idx|ind|id|no|nr|number|box|cell)$|[\W_]")
_ROW_LABELS = re.compile(r"|unnamed: \d+|index|id|x|\.\.\.1", re.I)
_PARTNERS = {"x": "y", "v": "u"}  # beside which they are a position and a velocity
_MAX_NAMES = 200  # beyond which a header names states


@dataclass(frozen=True)
class Columns:
    """Places in a table. A step that is not `certain` has a name that could mean something else."""

    row: int
    column: int
    value: int
    step: int | None = None
    certain: bool = True

    @property
    def places(self) -> list[int]:
        return [self.row, self.column, self.value] + ([] if self.step is None else [self.step])


def names_of(table: Table) -> list[str]:
    """The header that says the most, since another may hold units."""

    def roles(names: list[str]) -> int:
        return sum(any(_claim(role, name) for name in names[:_MAX_NAMES]) for role in _NAMES)

    return max(table.headers or [[""] * table.width], key=roles)


def names_above(table: Table) -> list[str] | None:
    """The names of triplets in a title or a comment, such as "# format: col row value"."""
    if _index_pair(names_of(table)):
        return None
    for _, text in reversed(table.lines_above()):
        words = re.findall(r"\w+", re.sub(r"\(.*?\)|\[.*?\]", "", text).rpartition(":")[2])
        names = [word for word in words if not _SUFFIX.fullmatch(word.lower())]
        pair = _index_pair(names) if len(names) == table.width else None
        # Prose such as "columns then rows" names both indices too, but not side by side.
        if pair and abs(pair[0] - pair[1]) == 1:
            return names
    return None


def title(table: Table, place: int) -> str:
    name = names_of(table)[place]
    return repr(name) if name and not is_number(name) else f"column {place + 1}"


def direction(table: Table, columns: Columns) -> str | None:
    """Whether the header calls the rows "source" or "sink"."""
    row, column = (names_of(table)[place] for place in (columns.row, columns.column))
    for role, other in (("source", "sink"), ("sink", "source")):
        if _claim(role, row) or _claim(other, column):
            return role
    return None


def given_columns(table: Table, given: Sequence[str]) -> Columns:
    """Each is a name in the header, or else a position counted from 1."""
    places = []
    for name in given:
        found = {n for names in table.headers for n, cell in enumerate(names) if cell == name}
        if name.isdecimal():
            found = {n for n in range(table.width) if str(n + 1) == name}
        if len(found) != 1:
            names = f": {', '.join(names_of(table)[:20])}" if table.headers else ""
            raise InputError(
                f"{table.path} has no single column {name!r}. Give --columns names, or positions "
                f"from 1, among its {table.width} columns{names}."
            )
        places.append(found.pop())
    if len(set(places)) < len(places):
        raise InputError(f"--columns names a column of {table.path} twice.")
    return Columns(places[0], places[1], places[2], places[3] if len(places) == 4 else None)


def named_columns(table: Table) -> Columns | None:
    """The columns of triplets, if the header names both indices. Any others are remarks."""
    names = names_of(table)
    if table.width > _MAX_NAMES or not (pair := _index_pair(names)):
        return None
    top = [cells for _, cells in islice(table.rows(), 20)]
    if not top or (top[0][0] == names[1] and not is_number(names[1])):
        return None  # a matrix whose states happen to have such names
    row, column, claim = pair
    rest = [n for n in range(table.width) if n not in (row, column)]
    timely = [n for n in rest if _claim("step", names[n]) >= _LIKELY]
    values = [n for n in rest if _claim("value", names[n]) >= _LIKELY]
    lower = [name.lower() for name in names]
    values = [n for n in values if _PARTNERS.get(lower[n]) not in lower]
    values = [n for n in values if names[n].lower().startswith("val")] or values
    if not values:
        numeric = [n for n in rest if any(is_number(cells[n]) for cells in top)]
        numeric = [n for n in numeric if not is_row_label(names[n], n)]
        unsure = [n for n in numeric if _claim("step", names[n]) == _LIKELY]
        counts = [n for n in unsure if names[n].lower() == "n"]
        values = [n for n in numeric if n not in timely] or counts or unsure
    steps = [n for n in timely if n not in values]
    sure = [n for n in steps if _claim("step", names[n]) == _SURE]
    steps = sure or [n for n in steps if names[n].lower() != "n"] or steps
    if len(values) == 1 and len(steps) <= 1:
        return Columns(row, column, values[0], steps[0] if steps else None, bool(sure))
    if claim < _SURE and not all(is_whole(cells[n]) for cells in top for n in (row, column)):
        return None
    role, rivals = ("step", steps) if len(values) == 1 else ("value", values)
    if not rivals:
        raise InputError(f"{table.path} names rows and columns, but has no values. Add them.")
    listed = " or ".join(title(table, n) for n in rivals)
    raise InputError(f"In {table.path}, the {role} could be {listed}. {NAME_THEM}")


def placed_columns(table: Table, used: list[int]) -> Columns:
    """Three or four columns in the usual order, but for those whose names say otherwise."""
    names, free = names_of(table), list(used)

    def take(role: str, claims: tuple[int, ...]) -> int | None:
        found = [n for n in free if _claim(role, names[n]) in claims]
        if len(found) == len(used):  # as in col_a, col_b, col_c
            return None
        if len(found) > 1:
            listed = " or ".join(title(table, n) for n in found)
            raise InputError(f"In {table.path}, the {role} could be {listed}. {NAME_THEM}")
        return free.pop(free.index(found[0])) if found else None

    row, column = take("row", (_SURE, _PART)), take("column", (_SURE, _PART))
    ends = [n for role in ("source", "sink") if (n := take(role, (_SURE, _PART))) is not None]
    step = take("step", (_SURE, _LIKELY)) if len(used) == 4 else None
    value = take("value", (_SURE, _PART))
    certain = step is None or _claim("step", names[step]) == _SURE
    if value is None and free:
        value = free.pop()
    if step is None and len(used) == 4 and free:
        step = free.pop(0)
    indices = sorted(free + ends)
    if value is None or len(indices) != (row, column).count(None):
        raise InputError(f"The names in {table.path} are not those of triplets. {NAME_THEM}")
    if len(indices) == 2 and _claim("row", names[indices[1]]):
        raise InputError(f"In {table.path}, either index could be the row. {NAME_THEM}")
    row = indices.pop(0) if row is None else row
    return Columns(row, indices.pop() if column is None else column, value, step, certain)


def names_a_step(table: Table) -> bool:
    return any(_claim("step", name) >= _LIKELY for name in names_of(table))


def is_row_label(name: str, place: int) -> bool:
    """Whether pandas or R would give this name to the numbers of a table's lines."""
    return place == 0 and _ROW_LABELS.fullmatch(name) is not None


def _index_pair(names: list[str]) -> tuple[int, int, int] | None:
    """The row, the column and how clearly they are named. Sources and sinks keep their order."""
    for least in (_SURE, _LIKELY, _PART):
        rows, columns, sources, sinks = (
            [n for n, name in enumerate(names) if _claim(role, name) >= least]
            for role in ("row", "column", "source", "sink")
        )
        pairs = [(row, column) for row in rows for column in columns]
        pairs += [(min(a, b), max(a, b)) for a in sources for b in sinks]
        if pairs := [pair for pair in pairs if pair[0] != pair[1]]:
            return (*pairs[0], least) if len(pairs) == 1 else None
    return None


def _claim(role: str, name: str) -> int:
    """How clearly a name asks for a role: 0 if not at all."""
    sure, likely = _NAMES[role]
    name = re.sub(r"[(\[].*", "", name[:100]).strip()  # units
    plain = _SUFFIX.sub("", name.lower())
    if plain and re.fullmatch(f"{sure}|{likely}", plain):
        return _SURE if re.fullmatch(sure, plain) else _LIKELY
    # Names such as Column1 and col_2 only count the columns.
    words = [] if name[-1:].isdigit() else re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)
    return _PART * any(re.fullmatch(sure, word.lower()) for word in words)
