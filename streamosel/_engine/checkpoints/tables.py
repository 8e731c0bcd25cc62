"""What grows with the orbit, and so is kept in the workspace a segment at a time."""

import bisect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from streamosel._engine.checkpoints.workspace import Workspace

T = TypeVar("T")


@dataclass(frozen=True)
class Table(Generic[T]):
    """A record for each of some ascending segments. Nobody may change a record once it is in."""

    workspace: Workspace
    name: str
    segments: list[range]

    def __getitem__(self, segment: range) -> T:
        return self.workspace.load(f"{self.name}/{segment.start}")

    def __setitem__(self, segment: range, record: T) -> None:
        self.workspace.save(f"{self.name}/{segment.start}", record)

    def __iter__(self) -> Iterator[T]:
        return (self[segment] for segment in self.segments)

    def unlisted(self) -> "Table[T]":
        """To be named in a record, which would else grow with the orbit."""
        return Table(self.workspace, self.name, [])

    def split(self, steps: np.ndarray) -> Iterator[tuple[range, slice]]:
        """The segments that hold ascending `steps`, each with its share. The last has its end."""
        start = 0
        while start < len(steps):
            index = bisect.bisect_right(self.segments, steps[start], key=lambda s: s.start) - 1
            segment, last = self.segments[index], index == len(self.segments) - 1
            stop = len(steps) if last else int(np.searchsorted(steps, segment.stop))
            yield segment, slice(start, stop)
            start = stop

    def at(self, steps: Any, part: Callable[[T], Any] = lambda record: record) -> np.ndarray:
        """The rows for ascending `steps`, where `part` of each record has one for each step."""
        steps = np.asarray(steps)
        found = [rows(part(self[s]), steps[share] - s.start) for s, share in self.split(steps)]
        return found[0] if len(found) == 1 else np.concatenate(found)


def rows(array: np.ndarray, at: np.ndarray) -> np.ndarray:
    """array[at] for ascending rows, without a copy if they are adjacent."""
    return array[at[0] : at[-1] + 1] if at[-1] - at[0] < len(at) else array[at]


@dataclass(frozen=True)
class Long:
    """Vectors with a state for each step, side by side: (step, state, column) in each segment.

    Arithmetic is lazy, until `Run.keep`. A scalar may have a value for each column.
    """

    segments: list[range]
    terms: tuple[tuple[Any, Any], ...]  # each a scalar and a table, or a function of the segment
    __array_ufunc__ = None  # so that an array times this comes here

    @classmethod
    def of(cls, segments: list[range], source: Table | Callable[[range], np.ndarray]) -> "Long":
        return cls(segments, ((None, source),))

    def __getitem__(self, key: Any) -> np.ndarray:
        """x[segment], or x[segment, ...] for only some of that."""
        (segment, *index), total = key if isinstance(key, tuple) else [key], None
        for scalar, source in self.terms:
            term = (source(segment) if callable(source) else source[segment])[tuple(index)]
            term = term if scalar is None else scalar * term
            total = term if total is None else total + term
        return np.ascontiguousarray(total)

    def __rmul__(self, scalar: Any) -> "Long":
        terms = ((scalar if own is None else scalar * own, source) for own, source in self.terms)
        return Long(self.segments, tuple(terms))

    def __add__(self, other: "Long") -> "Long":
        return Long(self.segments, self.terms + other.terms)

    def __sub__(self, other: "Long") -> "Long":
        return self + -1.0 * other
