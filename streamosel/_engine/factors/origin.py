"""Finding the cocycle of a stored result again, and confirming that it is the same."""

import contextlib
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from streamosel._cocycle.cocycle import Cocycle, store_of
from streamosel._cocycle.inputs import as_cocycle, open_cocycle
from streamosel._engine.requests import Request
from streamosel._errors import InputError, inform
from streamosel._filesystems.location import Location
from streamosel._store import layout
from streamosel._store.results import factors
from streamosel._store.results.result import stored_arrays

_OF_THE_INPUT = ("cocycle", "length", "function", "key")  # the rest of a request is its options


def is_stored(cocycle: Cocycle) -> bool:
    """Whether a store holds its matrices, and so vouches for every one of them."""
    return store_of(cocycle) is not None and not cocycle._source.has_states


def describe_origin(cocycle: Cocycle, result: Location | None) -> dict[str, Any]:
    """Where its store is, and the views that lead from that to it, each as [start, stop, count]."""
    source: Any = cocycle._source
    views = [[cocycle._steps.start, cocycle._steps.stop, 1]]
    while hasattr(source, "period"):
        views.insert(0, [source.period.start, source.period.stop, source.count])
        source = source.source
    paths = []
    if is_stored(cocycle) and (store := store_of(cocycle)):
        paths = [store.path]
        if result and result.is_local and store.is_local:  # the two may be moved together
            paths.append(os.path.relpath(store.path, result.path))
    return {"paths": paths, "views": views}


@dataclass
class Origin:
    """The cocycle is looked for only when it is needed, since errors and angles do without."""

    result: Location | None
    described: dict[str, Any]
    request: dict[str, Any]
    known: Cocycle | None = None

    @classmethod
    def of(cls, result: Location) -> "Origin":
        described = stored_arrays(result)[factors.BASES].attributes
        return cls(result, described, layout.read_record(result)["request"])

    @cached_property
    def cocycle(self) -> Cocycle:
        return self.known or self.find()

    def accept(self, c: Any) -> None:
        """Take the user's cocycle, which is either the very view or the whole of which it is."""
        assert self.result
        if isinstance(c, Cocycle | str | os.PathLike):
            given = as_cocycle(c)
        else:  # bare matrices or a function, which say nothing of their times or their number
            length = None if hasattr(c, "__len__") else self.described["views"][0][1]
            dt = layout.read_record(self.result)["attributes"]["dt"]
            given = as_cocycle(c, length=length, dt=dt)
        self.known = self._same(given, [[0, self.request["length"], 1]]) or self._same(given)
        if self.known is None:
            raise InputError(
                f"{self.result} was not computed from this cocycle, so its vectors cannot be "
                "recomputed from it. Give the same matrices, with the same times, grid and key."
            )

    def find(self) -> Cocycle:
        assert self.result
        start = f"{self.result} keeps factors, and its vectors are recomputed from its cocycle"
        if not (paths := self.described["paths"]):
            raise InputError(
                f"{start}, which was a function or matrices in memory. Give it again, as in "
                "open_result(path, c)."
            )
        places, state = paths[:1], "is missing or cannot be read"
        if self.result.is_local:
            places += [os.path.normpath(f"{self.result.path}/{path}") for path in paths[1:]]
        for place in places:
            with contextlib.suppress(InputError):
                if found := self._same(open_cocycle(place)):
                    return found
                state = "has changed since"
        raise InputError(
            f"{start}, {paths[0]}, which {state}. If the original is elsewhere, name it, as in "
            "open_result(path, c). Otherwise restore it, or compute the result again."
        )

    def _same(self, cocycle: Cocycle, views: list[list[int]] | None = None) -> Cocycle | None:
        """Its view, if that is what the result was computed from. It may have grown since."""
        assert self.result
        for start, stop, count in views or self.described["views"]:
            if len(cocycle) < stop:
                return None
            cocycle = cocycle[start:stop].repeat(count)
        options = {key: value for key, value in self.request.items() if key not in _OF_THE_INPUT}
        request = Request(cocycle, options, self.result)
        if not request.matches(self.request, True):
            return None
        request.warn_of_assumptions(self.request, None)
        return cocycle


def tell_of_lost_cocycle(store: Location) -> None:
    """A result that keeps factors may be intact, and yet be unable to give its vectors."""
    if "cocycle" in layout.read_record(store).get("attributes", {}):
        try:
            Origin.of(store).find()
        except InputError as error:
            inform(str(error))
