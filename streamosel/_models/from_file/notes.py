"""What a store records of the file that it came from: enough to recognise it, and no code."""

import json
from typing import Any

from streamosel._errors import DamageError
from streamosel._filesystems.location import Location
from streamosel._models.from_file.model import ModelFile
from streamosel._store import layout
from streamosel._store.outputs.claims import Journal

_GROUP = "model"  # of an orbit's store


def note_of(model: ModelFile) -> dict[str, Any]:
    return {"model_file": model.identity, "length": model.length}


def choices_of(model: ModelFile) -> dict[str, Any]:
    """With these and the file, the cocycle can be had again."""
    return {"model": model.path.name, "parameters": model.given, "seed": model.identity["seed"]}


def write_note(orbit: Location, model: ModelFile) -> None:
    note = layout.sealed({**note_of(model), **choices_of(model)})
    layout.write_metadata(orbit / _GROUP, layout.group_metadata(note), durable=True)


def read_note(store: Location) -> dict[str, Any] | None:
    """Of what a store holds or has begun, with its `kind`; None if there is nothing to lose."""
    if not layout.committed_attributes(store):
        journal = Journal.load(store / layout.JOURNAL)
        if journal and journal.progress and not journal.failed:
            return {**(journal.request or {}), "kind": "unfinished"}
        return None
    record = layout.read_record(store)
    if record["kind"] == "orbit":
        group = store / _GROUP
        attributes = layout.committed_attributes(group)
        if not attributes and group.exists():
            raise DamageError(f"{group} is damaged. Make the store again, with --overwrite.")
        return {**(layout.unsealed(attributes, group) if attributes else {}), "kind": "orbit"}
    request = record["request"] or {}
    if "appended" in request:
        request = json.loads(request["appended"]) or {}
    provenance = record.get("description", {}).get("provenance", {})
    return {**provenance, **request, "kind": "matrices"}


def differences(note: dict[str, Any], model: ModelFile) -> list[str]:
    if (held := note.get("model_file")) is None:
        return ["model"]
    changed = [key for key, value in model.identity.items() if held.get(key) != value]
    # The digest of the data covers the code too.
    return [key for key in changed if key != "data" or "code" not in changed]
