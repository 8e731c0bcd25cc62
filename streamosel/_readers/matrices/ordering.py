"""Which files, in which order, and whether any is missing."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Any

from streamosel._errors import InputError, warn
from streamosel._readers.paths import expand
from streamosel._store.outputs.guard import is_zarr

_ENDING = re.compile(
    r"(\.(npy|npz|mtx|mm|mat|h5|hdf5|h5ad|zarr|csv|tsv|txt|dat|gz|bz2|xz))+$", re.IGNORECASE
)
_WHOLE = r"[0-9]+"
_DECIMAL = r"(?<![0-9.])[0-9]+\.[0-9]+(?:[eE][+-][0-9]+)?(?!\.?[0-9])|[0-9]+"
_MINUS_AFTER_SEPARATOR = r"(?:(?<![^_=/\\ ])-)?"
_DATE = re.compile(
    r"(?<!\d)([12]\d{3})[-_./]?(\d\d)"
    r"(?:[-_./]?(\d\d)(?:[-_T ]?(\d\d)[-:]?(\d\d)?[-:]?(\d\d)?)?)?(?!\d)"
)
_YEAR_LAST = re.compile(r"(?<!\d)\d\d?([-_.])\d\d?\1(19|20)\d\d(?!\d)")


def input_paths(files: Any, out: Any) -> list[Path]:
    """Expand patterns and folders, each in natural order."""
    single = isinstance(files, str | os.PathLike) or not isinstance(files, Iterable)
    paths: list[Path] = []
    for given in [files] if single else files:
        if not isinstance(given, str | os.PathLike):
            raise InputError(
                f"Expected the paths of files, not a {type(given).__name__}. "
                "Matrices in memory are stored with write_cocycle."
            )
        path = Path(given).expanduser()
        if path.is_file() or is_zarr(path):
            paths.append(path)
            continue
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a pipe or a device. Save it to a file first.")
        output = Path(str(out)).resolve()
        listed = [p for p in expand(path) if p.resolve() != output]
        if not listed:
            raise InputError(f"There is no file at {path}. Check the path.")
        paths += [listed[i] for i in natural_positions([str(p) for p in listed])]
    if not paths:
        raise InputError("Give at least one file to import.")
    return paths


def natural_order(paths: list[Path]) -> list[Path]:
    """Sort the files, and warn of whatever suggests that the result is not the user's series."""
    names = [str(path) for path in paths]
    order = natural_positions(names)
    report_numbering([names[i] for i in order], "files")
    return [paths[i] for i in order]


def natural_positions(names: Sequence[str]) -> list[int]:
    """The order of the names, with the numbers in them compared by value."""
    pieces = _split(names, _DECIMAL)
    return sorted(range(len(names)), key=pieces.__getitem__)


def report_numbering(names: Sequence[str], noun: str) -> None:
    """Warn of gaps, repeats and doubtful order in names that are already sorted."""
    if len(names) < 2:
        return
    pieces = _split(names, _DECIMAL)
    shown = ", ".join(names if len(names) <= 6 else [*names[:4], "...", names[-1]])
    remedy = "list them in order with --keep-order" if noun == "files" else "rename them"
    whole = _split(names, _WHOLE)
    if (
        not _alike(pieces)
        or (_alike(whole) and whole != sorted(whole))  # is 1.10 before 1.2, or after?
        or (_YEAR_LAST.search(names[0]) and len(_varying(pieces)) > 1)
    ):
        warn(
            f"The names of the {noun} leave their order in doubt. They were taken as: {shown}. "
            f"If that is wrong, {remedy}."
        )
        return
    for (name, key), (twin, twin_key) in pairwise(zip(names, pieces, strict=True)):
        if key == twin_key:
            warn(f"{name} and {twin} have the same number. Both were imported, as two steps.")
            return
    if gaps := _gaps(names, pieces):
        more = f", and {len(gaps) - 1} more" if len(gaps) > 1 else ""
        warn(
            f"There is a gap in the numbering of the {noun} between {names[gaps[0]]} and "
            f"{names[gaps[0] + 1]}{more}. They were taken as successive steps: "
            "check that none is missing."
        )


def uneven_places(values: Sequence[float]) -> list[int]:
    """The places after which ascending values jump by more than their least spacing."""
    spacings = [later - earlier for earlier, later in pairwise(values)]
    least = min(spacings, default=0)
    return [place for place, spacing in enumerate(spacings) if spacing > 1.5 * least]


def _split(names: Sequence[str], number: str) -> list[list[Any]]:
    """Each name as text, number, text, ... A hyphen is a minus only where it must be one."""

    def by(pattern: str) -> list[list[Any]]:
        parts = [re.split(f"({pattern})", _ENDING.sub("", name)) for name in names]
        return [[_value(p) if i % 2 else p.lower() for i, p in enumerate(part)] for part in parts]

    cautious = by(f"{_MINUS_AFTER_SEPARATOR}(?:{number})")
    if not _alike(cautious) and _alike(signed := by(f"[+-]?(?:{number})")):
        return signed
    return cautious


def _value(digits: str) -> float:
    return float(digits) if "." in digits else int(digits)


def _alike(pieces: list[list[Any]]) -> bool:
    return all(piece[::2] == pieces[0][::2] for piece in pieces)


def _varying(pieces: list[list[Any]]) -> list[int]:
    return [i for i in range(1, len(pieces[0]), 2) if len({piece[i] for piece in pieces}) > 1]


def _gaps(names: Sequence[str], pieces: list[list[Any]]) -> list[int]:
    *outer, inner = _varying(pieces)
    runs = defaultdict(list)
    for place, piece in enumerate(pieces):
        runs[tuple(piece[i] for i in outer)].append(place)
    if len(runs) == len(pieces):  # as in from_3_to_4, where the first number is the count
        runs, inner = defaultdict(list, {(): list(range(len(pieces)))}), outer[0]
    if dates := _dates(names):
        return uneven_places(dates)
    return [
        run[place]
        for run in runs.values()
        for place in uneven_places([pieces[i][inner] for i in run])
    ]


def _dates(names: Sequence[str]) -> list[float] | None:
    """The names' dates in months or seconds, if each has one and they ascend."""
    try:
        stamps = [_DATE.findall(name)[-1] for name in names]
        dates = [
            datetime(
                int(y), int(m), int(d or 1), int(hour or 0), int(minute or 0), int(second or 0)
            )
            for y, m, d, hour, minute, second in stamps
        ]
    except (IndexError, ValueError):
        return None
    if any(earlier >= later for earlier, later in pairwise(dates)):
        return None
    if len({(date.day, date.time()) for date in dates}) == 1:
        return [12 * date.year + date.month for date in dates]
    return [(date - dates[0]).total_seconds() for date in dates]
