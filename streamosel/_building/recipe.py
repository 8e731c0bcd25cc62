"""How a source tells the engine to make a cocycle."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from streamosel._errors import InputError
from streamosel._store.description import Description


class WithVorticity(csr_array):
    """A matrix whose `turning` is each box's mean vorticity times the length of the step.

    A recipe gives that for all of its matrices, or for none.
    """

    turning: np.ndarray | None = None


@dataclass(frozen=True)
class Recipe:
    """A repeatable way to make matrices, from which a build can resume at any step.

    Attributes
    ----------
    identity
        JSON that is equal exactly when the matrices are: the options, and each input file's name,
        size and time of change. It decides between resuming, returning at once and refusing.
    matrices
        `matrices(start, stop)` lazily yields the sparse or dense matrices of those steps; `stop`
        is None when the length is unknown. It must pickle, and give the same matrices however
        the range is cut.
    length
        The number of matrices, if it is known in advance.
    independent
        Whether any range is cheap to start, so that ranges may be built at once, on threads or
        on workers. It needs a `length`. Otherwise `matrices` is called once.
    working_bytes
        The peak memory of one call of `matrices`.
    measured
        Whether each matrix is a `Measured`, from which the store learns its sampling error.
    origin
        Names where a step came from, such as its file, for error messages.
    skipped
        How many steps of their source come before the matrices, if they are a view of it.
    """

    identity: dict[str, Any] | None
    matrices: Callable[[int, Any], Iterable[Any]]
    description: Description
    length: int | None = None
    independent: bool = False
    working_bytes: int = 0
    origin: Callable[[int], str] | None = None
    measured: bool = False
    skipped: int = 0


def file_identities(paths: Iterable[str | os.PathLike[str]]) -> list[list[Any]]:
    """Each input's name, size and time of change; for a folder, those of all that it holds."""
    identities = []
    for path in paths:
        inside = [os.path.join(top, name) for top, _, names in os.walk(path) for name in names]
        try:
            found = [os.stat(file) for file in inside or [os.fspath(path)]]
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        size, changed = sum(s.st_size for s in found), max(s.st_mtime_ns for s in found)
        identities.append([os.path.basename(os.path.normpath(path)), size, changed])
    return identities
