"""What a result's store records of its input, and whether a cocycle is that input."""

from collections.abc import Iterator
from typing import Any

from streamosel._errors import DamageError
from streamosel._store import identity, layout
from streamosel._store.cocycle import Cocycle, fingerprint
from streamosel._store.location import Location
from streamosel._store.output import Journal, successor_of


class Request:
    """A cocycle is known by all its matrices; or if a function makes them, by that and a few."""

    def __init__(self, cocycle: Cocycle, options: dict[str, Any], place: Location) -> None:
        self.cocycle, self.options, self.place = cocycle, options, place
        self.ingredients = cocycle._source.ingredients()

    def to_claim(self, overwrite: bool) -> dict[str, Any]:
        """In the very words of the store's own request, if that asks the same."""
        for old, finished in self._earlier() if self.ingredients else ():
            same_length = old.get("length") == len(self.cocycle)
            if same_length and self._matches(old, finished, quietly=overwrite):
                return old
        return self._worded(len(self.cocycle), False, bool(self.ingredients))

    def to_commit(self, claimed: dict[str, Any]) -> dict[str, Any]:
        return self._worded(len(self.cocycle), True, True) if self.ingredients else claimed

    def extends(self, record: dict[str, Any]) -> bool:
        """Whether this result answers the same question about our cocycle before it grew."""
        old = record["request"] or {}
        shorter = record["kind"] != "cocycle" and old.get("length", 1e99) < len(self.cocycle)
        return shorter and self._matches(old, True)

    def _worded(self, length: int, finished: bool, by_function: bool) -> dict[str, Any]:
        part = self.cocycle[:length]
        if not by_function:
            return {**self.options, "cocycle": fingerprint(part), "length": length}
        # Until the end only early steps are tried, since later ones may fail or not exist yet.
        tried = part._steps if finished else part._steps[: length // 8 + 1]
        marks = {name: [mark, ""] for name, mark in self.cocycle._source.marks(tried).items()}
        known = {"cocycle": fingerprint(part[:1]), "function": {**self.ingredients, **marks}}
        return {**self.options, **known, "length": length}

    def _matches(self, old: dict[str, Any], finished: bool, quietly: bool = False) -> bool:
        new = self._worded(old["length"], finished, bool(self.ingredients) and "function" in old)
        before, now = old.get("function", {}), new.get("function", {})
        rest = [layout.canonical({**each, "function": None}) for each in (old, new)]
        if rest[0] != rest[1] or identity.changes(before, now):
            return False
        if not quietly:
            identity.warn_of_doubts(before, now, self.place)
        return True

    def _earlier(self) -> Iterator[tuple[dict[str, Any], bool]]:
        """The requests that lie at the output, and whether each is finished."""
        if layout.committed_attributes(self.place):
            try:
                yield layout.read_record(self.place)["request"] or {}, True
            except DamageError:  # which the claim reports
                return
        for store in (self.place, successor_of(self.place)):
            if (journal := Journal.load(store / layout.JOURNAL)) and journal.progress:
                yield journal.request or {}, False
