"""Claiming an output: begin, resume, return at once, or refuse.

An unfinished store has a journal and no root `zarr.json`, so nothing can open it. A finished
store is replaced only by another finished one, which is built beside it.
"""

import contextlib
import json
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from streamosel._errors import DamageError, InputError
from streamosel._filesystems.location import TEMPORARY, Location
from streamosel._store import layout
from streamosel._store.outputs.guard import check_store_path, foreign_file, spare_foreign_files
from streamosel._store.outputs.lock import locked, remove_dead_lock

WORK = "checkpoints"
_NEXT, _OLD = "{}.replacement", ".{}.replaced"


@dataclass
class Journal:
    """What an unfinished store was asked to be, and how far it has come."""

    file: Location
    request: Any
    progress: dict[str, Any] = field(default_factory=dict)
    failed: bool = False  # on bad input, so that corrected input may take its place
    basis: Any = None  # what else the meaning of `progress` rests on
    confirm_lock: Callable[[], None] = lambda: None

    def save(self) -> None:
        self.confirm_lock()
        record = {name: getattr(self, name) for name in ("request", "progress", "failed", "basis")}
        self.file.write([json.dumps(layout.sealed(record)).encode()])

    @classmethod
    def load(cls, file: Location) -> "Journal | None":
        content = layout.read_json(file)
        if not isinstance(content, dict) or "streamosel_format" not in content:
            return None
        try:
            return cls(file, **layout.unsealed(content, file))
        except DamageError:
            return cls(file, None, failed=True)


@dataclass
class Output:
    final: Location
    building: Location
    journal: Journal
    predecessor: dict[str, Any] | None = None  # the record of a result that this one extends

    def commit(self, root: dict[str, Any]) -> None:
        self.journal.confirm_lock()
        layout.write_metadata(self.building, root, durable=True)
        _settle(self.final)

    def give_up(self, keep: bool = True) -> None:
        """After an error: keep committed work for the same request, and yield to any other."""
        self.journal.confirm_lock()
        worth_keeping = keep and self.journal.progress and self.building == self.final
        if worth_keeping or foreign_file(self.building):
            self.journal.failed = True
            self.journal.save()
        else:
            _clear(self.building)
            self.building.remove()


def successor_of(final: Location) -> Location:
    """Where what replaces a finished store is built."""
    return final.beside(_NEXT)


def _settle(final: Location) -> None:
    """Finish whatever follows a commit. A kill may interrupt this anywhere."""
    successor, old = final.beside(_NEXT), final.beside(_OLD)
    successor_is_unsettled, is_unsettled = final.together(_is_unsettled, [successor, final])
    if successor_is_unsettled:
        spare_foreign_files(final)
        old.remove()
        if not final.is_local:
            (successor / WORK).remove()  # or it would be copied
            final.remove()
        elif final.exists():
            final.move(old)
        successor.move(final)
    if successor_is_unsettled or is_unsettled:
        final.together(lambda place: place.remove(), [old, final / WORK])
        remove_temporaries(final)
        (final / layout.JOURNAL).remove()


def _is_unsettled(store: Location) -> bool:
    """Whether it is committed, and still has its journal."""
    return bool(layout.committed_attributes(store)) and (store / layout.JOURNAL).exists()


def remove_temporaries(store: Location) -> None:
    """Remove what killed writers left half written."""
    for folder, _, names in os.walk(store.path):
        for name in names:
            if name.endswith(TEMPORARY):
                Location(f"{folder}/{name}").remove()


def _clear(store: Location) -> None:
    """Empty an unfinished store. The journal stays, as the proof that the folder is ours."""
    spare_foreign_files(store)
    Journal(store / layout.JOURNAL, None, failed=True).save()
    for name in store.names():
        if name != layout.JOURNAL:
            (store / name).remove()


class MadeOtherwiseError(InputError):
    REMEDY = "Choose another output, or replace it with --overwrite (overwrite=True)."


def _made_otherwise(store: Location, old: Any, new: Any) -> InputError:
    if new is None:
        return MadeOtherwiseError(
            f"{store} exists, and matrices from Python cannot be compared with it. "
            f"{MadeOtherwiseError.REMEDY}"
        )
    changed = []
    if isinstance(old, dict) and isinstance(new, dict):
        changed = sorted(key for key in {*old, *new} if old.get(key) != new.get(key))
    detail = f" (differing in: {', '.join(changed)})" if changed else ""
    return MadeOtherwiseError(
        f"{store} exists, and was made from other input or options{detail}. "
        f"{MadeOtherwiseError.REMEDY}"
    )


def _finished_record(store: Location, overwrite: bool) -> dict[str, Any] | None:
    if not layout.committed_attributes(store):
        return None
    try:
        return layout.read_record(store)
    except DamageError:
        if overwrite:
            return {}
        raise


@contextlib.contextmanager
def claim(
    final: Location,
    request: dict[str, Any] | None,
    overwrite: bool,
    extends: Callable[[dict[str, Any]], bool] = lambda record: False,
) -> Iterator[Output | None]:
    """Lock an output and yield where to build it, or None if it is already what was asked for.

    A request of None matches nothing. `extends` says whether a finished store may give way to
    this request without `overwrite`.
    """
    request = json.loads(layout.canonical(request))
    check_store_path(final)

    def is_done(record: dict[str, Any] | None) -> bool:
        return bool(record and request and not overwrite and record["request"] == request)

    # Before locking, which a folder that has become read-only would not allow.
    if is_done(_finished_record(final, overwrite)) and not (final / layout.JOURNAL).exists():
        remove_dead_lock(final)
        yield None
        return
    with locked(final) as confirm_lock:
        _settle(final)
        record = _finished_record(final, overwrite)
        if is_done(record):
            yield None
            return
        predecessor = record if record and not overwrite and extends(record) else None
        if record is not None and not (overwrite or predecessor):
            raise _made_otherwise(final, record["request"], request)
        if record is not None:
            spare_foreign_files(final)
        building = final if record is None else final.beside(_NEXT)
        journal = _journal_for(building, request, overwrite or record is not None)
        journal.confirm_lock = confirm_lock
        yield Output(final, building, journal, predecessor)


def _journal_for(building: Location, request: Any, overwrite: bool) -> Journal:
    journal = Journal.load(building / layout.JOURNAL)
    if journal is None:
        questions: list[Callable[[], Any]] = [building.is_file, building.names]
        is_file, names = building.together(lambda ask: ask(), questions)
        if is_file or any(not name.endswith(TEMPORARY) for name in names):
            raise InputError(
                f"{building} exists and is not a streamosel store, so it is never overwritten. "
                "Choose another output, or remove it yourself."
            )
    elif request is not None and journal.request == request:
        journal.failed = False
        return journal
    elif overwrite or journal.failed or journal.request is None or not journal.progress:
        _clear(building)
    else:
        raise _made_otherwise(building, journal.request, request)
    journal = Journal(building / layout.JOURNAL, request)
    journal.save()
    return journal
