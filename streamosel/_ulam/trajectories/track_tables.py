"""Trajectories as tables, one observation a row in any order: Parquet and CSV."""

import math
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from streamosel._errors import InputError, install
from streamosel._readers.cf import names, units
from streamosel._readers.cf.arrays import Arrays, Variable
from streamosel._readers.cf.clock import Clock
from streamosel._readers.cf.time_axis import scale_of
from streamosel._readers.other_formats import other_format
from streamosel._readers.text import NOT_A_TABLE, Table, open_table
from streamosel._readers.text.cells import MISSING, is_number
from streamosel._readers.text.dates import parse_date, parse_elapsed
from streamosel._ulam.options import Options
from streamosel._ulam.trajectories.observations import (
    BATCH,
    Account,
    Columns,
    Observations,
    find_columns,
    text_key,
    track_keys,
    with_vertical,
)

_DATES = Clock(has_unit=True, calendar="proleptic_gregorian")
_TITLE = re.compile(r"(.+?)\s*[(\[](.*)[)\]]")  # "x (km)"
_PACKED_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d)?([0-5]\d){0,2}")
_WHOLE_AS_FLOAT = re.compile(r"^(\d+)[.,]0$")
_ROLES = ("lon", "lat", "x", "y", "time", "id")
_CELLS_AT_ONCE = 2**17
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d.*")


def _columns(
    path: str,
    titles: dict[str, dict[str, str]],
    attrs: dict[str, str],
    options: Options,
    alone: bool,
) -> tuple[Columns, str | None]:
    """The columns of the observations, and the name of the one that says which track."""
    variables = {
        title: Variable(path, title, ("row",), (1,), described, np.asarray)
        for title, described in titles.items()
    }
    table = Arrays(path, variables, attrs)
    columns = find_columns(table, options)
    if columns is None:
        raise InputError(
            f"{path}: found no columns for position and time. Name them with --x, --y and "
            f"--time. {names.contents(table)}"
        )
    columns = with_vertical(table, columns, options)
    if options.id:
        return columns, names.named(table, "--id", options.id).name
    if label := names.best("id", variables.values()):
        return columns, label.name
    if alone:
        raise InputError(
            f"{path}: no column says which track each row belongs to. Name it with --id NAME. "
            f"{names.contents(table)}"
        )
    return columns, None


def _refuse_rivals(
    path: str, taken: dict[str, str | None], top: dict[str, list[Any]], options: Options
) -> None:
    """Refuse a table in which two different columns are both named as, say, the time.

    `taken` has the column for each flag, and `top` the first values of those still in question.
    """
    for flag, name in taken.items():
        roles = {"x": ("lon", "x"), "y": ("lat", "y")}.get(flag, (flag,))
        role = next((role for role in roles if name and names.is_named(role, name)), None)
        if not (role and name) or getattr(options, flag) or (name.lower() == role != "id"):
            continue
        for other in top.keys() - {name}:
            # Two names for the same tracks are no rivals.
            pairs = set(zip(top[name], top[other], strict=True))
            alike = len(pairs) == len(set(top[name])) == len(set(top[other]))
            same = alike if role == "id" else top[name] == top[other]
            if names.is_named(role, other) and not same:
                raise InputError(
                    f"In {path}, the {role} could be {name!r} or {other!r}. "
                    f"Choose one with --{flag} NAME."
                )


def _refuse_packed_date(first: str, time: Variable, options: Options) -> None:
    stated = options.date_format or options.time_units or time.units
    if not stated and _PACKED_DATE.fullmatch(first):
        raise InputError(
            f"{time.path}: {first} could be a date or a number. Say which, as in "
            "--date-format %Y%m%d, or --time-units 1."
        )


def _taken(columns: Columns, label: str | None) -> dict[str, str | None]:
    return {"x": columns.x.name, "y": columns.y.name, "time": columns.time.name, "id": label}


def parquet_observations(
    path: str, options: Options, alone: bool, account: Account
) -> Iterator[Observations]:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise InputError(f"{path} is Parquet: {install('parquet')}.") from None

    def decoded(metadata: dict[bytes, bytes] | None) -> dict[str, str]:
        pairs = (metadata or {}).items()
        return {k.decode(errors="replace").lower(): v.decode(errors="replace") for k, v in pairs}

    def floats(column: Any) -> np.ndarray:
        return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)

    try:
        with pq.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
            schema = file.schema_arrow
            titles = {field.name: decoded(field.metadata) for field in schema}
            columns, label = _columns(path, titles, decoded(schema.metadata), options, alone)
            wanted = [v.name for v in (*columns.positions, columns.time)] + [*filter(None, [label])]
            plain = [f.name for f in schema if not (f.metadata or pa.types.is_nested(f.type))]
            plain = [n for n in plain if any(names.is_named(role, n) for role in _ROLES)]
            for top in islice(file.iter_batches(1000, columns=[*{*plain, *wanted}]), 1):
                values = {name: np.asarray(top[name]).tolist() for name in top.schema.names}
                _refuse_rivals(path, _taken(columns, label), values, options)
                if pa.types.is_integer(top[columns.time.name].type):
                    _refuse_packed_date(str(top[columns.time.name][0]), columns.time, options)
            account.read = columns.describe(label)
            for batch in file.iter_batches(BATCH // 4, columns=wanted, use_threads=False):
                if label and batch[label].null_count:
                    raise InputError(f"{path}: some rows have no {label}. Remove them.")
                track = track_keys(np.asarray(batch[label] if label else path))
                clock, t = _parquet_times(
                    np.asarray(batch[columns.time.name]), columns.time, options
                )
                positions = [floats(batch[v.name]) for v in columns.positions]
                yield columns.observations(options, clock, track, t, positions)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} cannot be read as a Parquet table of fixes ({error}).") from error


def _parquet_times(
    values: np.ndarray, time: Variable, options: Options
) -> tuple[Clock, np.ndarray]:
    if values.dtype.kind == "M":
        return _DATES, (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    if values.dtype.kind == "m":
        return Clock(has_unit=True), values / np.timedelta64(1, "s")
    if values.dtype.kind not in "iuf" or options.date_format:
        seconds = {v: _date(time.path, str(v), options) for v in set(values.tolist())}
        return _DATES, np.array([seconds[value] for value in values.tolist()])
    scale = scale_of(time, options.time_units)
    return scale.clock, scale.decode(values.astype(np.float64))


def text_observations(
    path: str, options: Options, alone: bool, account: Account
) -> Iterator[Observations]:
    try:
        table = open_table(path, decimal=options.decimal)
        titles, columns, label = _text_columns(path, table, options, alone)
    except InputError as error:
        raise other_format(path, "ulam") or error from None
    *at_positions, at_time = (titles.index(v.name) for v in (*columns.positions, columns.time))
    at_label = titles.index(label) if label else None
    account.skipped, account.doubts = table.skipped, table.doubts
    first = next((cells for _, cells in table.rows() if not _is_blank(cells[at_time])), None)
    if first is None:
        return
    dated = bool(options.date_format) or not is_number(first[at_time])
    # The date and the time of day may be in two columns.
    timely = [n for n, title in enumerate(titles) if names.is_named("time", title) or n == at_time]
    hours = [n for n in timely if _TIME_OF_DAY.fullmatch(first[n])]
    days = [n for n in timely if ":" not in first[n] and not is_number(first[n])]
    parts = [days[0], hours[0]] if days and hours and at_time in days + hours else [at_time]
    elapsed = not options.date_format and parse_elapsed(first[at_time]) is not None
    if not dated:
        _refuse_packed_date(first[at_time], columns.time, options)
    size = max(1, _CELLS_AT_ONCE // table.width)
    head = [cells for _, cells in islice(table.rows(), min(size, 1000))]
    rivals = [n for n in range(table.width) if n == at_time or n not in parts]
    top = {titles[n]: [cells[n] for cells in head] for n in rivals}
    _refuse_rivals(path, _taken(columns, label), top, options)
    account.read = columns.describe(label, " ".join(titles[part] for part in parts))
    rows = ((line, tuple(cells)) for line, cells in table.rows())  # the collector skips tuples
    while batch := list(islice(rows, size)):
        if elapsed:
            clock, t = Clock(has_unit=True), _text_durations(path, batch, at_time)
        elif dated:
            clock, t = _DATES, _text_dates(path, batch, parts, options)
        else:
            scale = scale_of(columns.time, options.time_units)
            clock, t = scale.clock, scale.decode(_numbers(table, batch, at_time))
        track = np.array(text_key(path)) if at_label is None else _text_keys(path, batch, at_label)
        positions = [_numbers(table, batch, column) for column in at_positions]
        yield columns.observations(
            options, clock, track, t, positions, [line for line, _ in batch].__getitem__
        )


_Rows = list[tuple[int, tuple[str, ...]]]


def _text_columns(
    path: str, table: Table, options: Options, alone: bool
) -> tuple[list[str], Columns, str | None]:
    """Find the names in the last header that has them. Units may follow on the next line."""
    chosen = (options.x, options.y, options.z, options.time, options.id)
    refusal = InputError(
        f"{path} has no header with a name for each of its {table.width} columns. Add a first line "
        f"such as id,time,lon,lat. The rows seem to begin at line {table.first_line}: if that is a "
        "title, start it with '# '."
        + ("" if table.delimiter else " Between blanks, a date and a time of day are two columns.")
        + f" {NOT_A_TABLE}"
    )
    for n in reversed(range(len(table.headers))):
        below = table.headers[n + 1] if n + 1 < len(table.headers) else [""] * table.width
        titles, described = [], {}
        for cell, unit in zip(table.headers[n], below, strict=True):
            title, unit = _split_title(cell, "" if _is_blank(unit) else unit.strip("()[]"))
            titles.append(cell if cell in chosen else title)
            described[titles[-1]] = {"units": unit} if unit else {}
        try:
            columns, label = _columns(path, described, {}, options, alone)
        except InputError as error:
            refusal = error
            continue
        if any(
            re.search(r"\d", below[titles.index(v.name)]) for v in (columns.x, columns.y)
        ) or any(cell.startswith("#") for cell in below):
            raise InputError(
                f"{path}: the line below the header, {', '.join(below)[:60]!r}, holds neither "
                "units nor numbers. Correct it, or start it with '# ' to skip it."
            )
        for name in (*(v.name for v in columns.positions), columns.time.name, label):
            if name and titles.count(name) > 1:
                raise InputError(f"{path} has two columns named {name}. Rename one.")
        return titles, columns, label
    raise refusal


def _split_title(cell: str, unit: str) -> tuple[str, str]:
    """A name and its unit, from "x (km)" or "x_km"."""
    if found := _TITLE.fullmatch(cell):
        return found[1], found[2]
    stem, _, suffix = cell.rpartition("_")
    if stem and (units.metres(suffix) or units.seconds(suffix) or units.degrees(suffix)):
        return stem, suffix
    return cell, unit


def _is_blank(cell: str) -> bool:
    return cell.lower() in MISSING or cell.lower() in ("nan", "nat")


def _numbers(table: Table, batch: _Rows, column: int) -> np.ndarray:
    if table.decimal == ".":
        try:
            return np.array([cells[column] for _, cells in batch], dtype=np.float64)
        except ValueError:
            pass  # the careful way says which cell
    return np.array([table.number(cells[column], line, math.nan) for line, cells in batch])


def _text_keys(path: str, batch: _Rows, column: int) -> np.ndarray:
    for line, cells in batch:
        if not cells[column]:
            raise InputError(f"{path}, line {line}: the name of the track is missing. Fill it in.")
    # A spreadsheet may write track 7 as 7.0 on some rows.
    labels = [cells[column] for _, cells in batch]
    keys = {label: text_key(_WHOLE_AS_FLOAT.sub(r"\1", label)) for label in set(labels)}
    return np.array([keys[label] for label in labels], dtype=np.int64)


def _text_dates(path: str, batch: _Rows, parts: list[int], options: Options) -> np.ndarray:
    known: dict[str, float] = {}
    times = []
    for line, cells in batch:
        text = " ".join([cells[part] for part in parts]).strip()
        if text not in known:
            known[text] = _date(f"{path}, line {line}", text, options)
        times.append(known[text])
    return np.array(times)


def _text_durations(path: str, batch: _Rows, column: int) -> np.ndarray:
    times = []
    for line, cells in batch:
        text = cells[column]
        if (seconds := math.nan if _is_blank(text) else parse_elapsed(text)) is None:
            raise InputError(
                f"{path}, line {line}: {text[:40]!r} is not a time like '1 days 06:00:00', as "
                "those above it are. Correct it."
            )
        times.append(seconds)
    return np.array(times)


def _date(place: str, text: str, options: Options) -> float:
    remedy = "Correct it, or say how dates are written, as in --date-format '%d/%m/%Y %H:%M'."
    return math.nan if _is_blank(text) else parse_date(place, text, options.date_format, remedy)
