"""What a file holds, and which of it is the cocycle."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from streamosel._errors import InputError, StreamoselError
from streamosel._readers.matrices.ordering import natural_positions, report_numbering

_MAX_LISTED = 12
# Names that only count, as numpy.savez gives to its positional arguments.
_COUNTER = re.compile(r"(.*/)?(arr_)?\d+")


@dataclass(frozen=True)
class Variable:
    """An array, or a list of matrices, that has been described but not yet read.

    `load()` gives a sparse matrix or anything that slices like an array; for a list, whose shape
    is (count, rows, columns), it gives a function from position to matrix.
    """

    shape: tuple[int, ...]
    load: Callable[[], Any]
    is_list: bool = False
    entries: int | None = None  # of a sparse variable
    held_bytes: int = 0  # what reading it keeps in memory, besides the matrix at hand
    time_last: bool = False  # whether it follows MATLAB's habits, d x d x T and [A1 | A2 | ...]

    def __str__(self) -> str:
        if self.is_list:
            return f"a list of {self.shape[0]}, each {self.shape[1]} x {self.shape[2]}"
        return " x ".join(map(str, self.shape)) or "a number"


# By name. What cannot be matrices is there as a description, to be listed in messages.
Contents = dict[str, Variable | str]


def arrangement_of(variable: Variable, layout: str | None) -> tuple[str, int, int] | None:
    """How a variable is cut into square matrices, how many there are, and their size."""
    shape = variable.shape
    if 0 in shape:
        return None
    if variable.is_list:
        return ("list", shape[0], shape[1]) if shape[1] == shape[2] else None
    if len(shape) == 2:
        rows, columns = shape
        if rows == columns:
            return "single", 1, rows
        if columns % rows == 0 and (layout == "blocks" or variable.time_last):
            return "wide", columns // rows, rows
        if rows % columns == 0 and layout == "blocks":
            return "tall", rows // columns, columns
    if len(shape) == 3 and variable.entries is None:
        orders = [("time-first", shape[0], shape[1:]), ("time-last", shape[2], shape[:2])]
        for name, count, (rows, columns) in orders[:: -1 if variable.time_last else 1]:
            if rows == columns and (layout == name or layout not in ("time-first", "time-last")):
                return name, count, rows
    return None


def choose(path: Path, contents: Contents, wanted: str | None, layout: str | None) -> list[str]:
    """The names of the variables to read, in order."""
    arranged = {
        name: arrangement
        for name, variable in contents.items()
        if isinstance(variable, Variable) and (arrangement := arrangement_of(variable, layout))
    }
    if wanted is None:
        # Scalars and vectors beside the matrices are parameters, not 1 x 1 cocycles.
        names = [name for name, (_, _, dim) in arranged.items() if dim > 1]
        if not names and len(contents) == 1:
            names = [name for name, (how, _, _) in arranged.items() if how != "wide" or layout]
        if len(names) > 1 and not _only_counted(names):
            raise InputError(
                f"Several variables in {path} could be the cocycle: "
                f"{_listed(contents, names)}. "
                "Choose one with --variable NAME, or a numbered series with a pattern, "
                "as in --variable 'A*'."
            )
    else:
        names = _matching(path, contents, wanted)
    unusable = [name for name in names if name not in arranged] if names else list(contents)
    if unusable or not names:
        raise InputError(_no_cocycle(path, contents, unusable))
    names = [names[i] for i in natural_positions(names)]
    report_numbering(names, f"variables in {path}")
    return names


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Blame the file for whatever a library raises on it: they raise all sorts."""
    try:
        yield
    except StreamoselError:
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path} cannot be read as {kind} ({detail}). If it is cut short, copy it again. If "
            "the program that wrote it can open it, save it there with no special compression or "
            "types, or in another format."
        ) from error


def _matching(path: Path, contents: Contents, wanted: str) -> list[str]:
    if "" in contents:
        raise InputError(f"{path} holds one unnamed array, so leave out --variable.")
    wanted = wanted.strip("/")
    if wanted in contents:
        return [wanted]
    names = [n for n in contents if fnmatchcase(n, wanted) or n.startswith(f"{wanted}/")]
    if not names:
        raise InputError(
            f"{path} has no variable {wanted!r}. It has: {_listed(contents, list(contents))}."
        )
    return names


def _only_counted(names: list[str]) -> bool:
    matches = [_COUNTER.fullmatch(name) for name in names]
    return all(matches) and len({match.groups() for match in matches if match}) == 1


def _no_cocycle(path: Path, contents: Contents, names: list[str]) -> str:
    if not names:
        return f"{path} is empty: it holds no variables."
    found = f"it is {contents['']}" if names == [""] else f"it has {_listed(contents, names)}"
    blocks = [v for n in names if isinstance(v := contents[n], Variable) and len(v.shape) == 2]
    remedy = "Save square matrices, singly or as a T x d x d or d x d x T array."
    if any(arrangement_of(variable, "blocks") for variable in blocks):
        remedy = "If that is square matrices side by side or stacked, give --layout blocks."
    return f"{path} does not hold square matrices: {found}. {remedy}"


def _listed(contents: Contents, names: list[str]) -> str:
    shown = [f"{name} ({contents[name]})" for name in names[:_MAX_LISTED]]
    more = f" and {len(names) - _MAX_LISTED} more" if len(names) > _MAX_LISTED else ""
    return (", ".join(shown) or "nothing") + more
