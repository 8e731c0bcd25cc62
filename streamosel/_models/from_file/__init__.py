"""The cocycle of a model in a file of the user's.

A store never holds code. So it gets the matrices if they are small, and then needs the file no
more; or else only the orbit, and the user names the file again.
"""

import contextlib
import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from streamosel._building.build import build_cocycle
from streamosel._building.memory import check_memory
from streamosel._building.recipe import Recipe
from streamosel._cocycle.cocycle import Cocycle, closure_record, description_of
from streamosel._cocycle.hashing import snapshot
from streamosel._cocycle.inputs import open_cocycle
from streamosel._errors import InputError, StreamoselWarning, warn
from streamosel._filesystems.location import Location, PathLike
from streamosel._filesystems.paths import locate
from streamosel._models.from_file import notes
from streamosel._models.from_file.matrices import StepMatrices
from streamosel._models.from_file.model import ModelFile, read_model
from streamosel._models.from_file.running import blamed_on
from streamosel._models.tangent import tangent_cocycle
from streamosel._store import layout
from streamosel._store.outputs.claims import MadeOtherwiseError
from streamosel._store.outputs.guard import check_store_path, spare_foreign_files
from streamosel._store.outputs.lock import locked

_STATES_HELD = 40  # while an orbit is followed and checked
_KEPT_BYTES = 64 << 20


def from_file(
    file: PathLike,
    out: PathLike,
    length: int | None,
    seed: int,
    parameters: Mapping[str, Any],
    overwrite: bool,
    memory: str | float,
    progress: bool | None,
) -> Cocycle:
    path, place = _absolute(file), locate(out)
    check_store_path(place, [path])
    model = read_model(path, length, seed, parameters)
    if seed and model.identity["seed"] is None:
        warn(f"The seed does not change the orbit of {path}. For that, define `x0(rng)` there.")
    orbit_bytes = _KEPT_BYTES + 8 * _STATES_HELD * model.dim
    check_memory(orbit_bytes, memory)
    held = None if overwrite else _agreed(place, model)
    kind = held["kind"] if held else None
    if held and kind == "orbit":
        cocycle = _along_orbit(model, place, progress)
        if held["length"] < model.length:
            notes.write_note(place, model)
        return cocycle
    if held:
        _warn_of_unseen_data(place, model)
    done = held["length"] if held and kind == "matrices" else 0
    if done == model.length:
        return open_cocycle(place.path)

    with _workplace(place, model) as orbit:
        cocycle = _along_orbit(model, orbit, progress)
        steps = StepMatrices(model, cocycle)
        with blamed_on(path):
            if held or model.keep == "matrices" or (model.keep is None and steps.are_small):
                recipe = _recipe(steps, place, done, orbit_bytes)
                how: dict[str, Any] = {"append": bool(done), "overwrite": overwrite}
                return build_cocycle(place.path, recipe, memory=memory, progress=progress, **how)
        notes.write_note(orbit, model)
        _replace(place, orbit)
    with warnings.catch_warnings(action="ignore", category=StreamoselWarning):  # given already
        return _along_orbit(model, place)


def _warn_of_unseen_data(place: Location, model: ModelFile) -> None:
    """Stored matrices are known by the model's file, and not by what its functions read."""
    functions = {name: each for name, each in model.arguments.items() if callable(each)}
    if unseen := snapshot(functions).unseen:
        warn(
            f"{place} is reused because {model.path} is unchanged. The model also uses "
            f"{', '.join(unseen)}, which is assumed to give what it gave before. If it does not, "
            "make the store again with --overwrite (overwrite=True)."
        )


def open_with_model(store: PathLike, file: PathLike | None) -> Cocycle:
    """Any store's cocycle. The only code that is run is that of `file`."""
    place = locate(store)
    note = (notes.read_note(place) if layout.committed_attributes(place) else None) or {}
    if "model_file" not in note:
        cocycle = open_cocycle(store)
        if file is not None:
            raise InputError(f"{place} was not made from a model's file. Leave out --model.")
        return cocycle
    if file is not None:
        model = read_model(_absolute(file), note["length"], note["seed"] or 0, note["parameters"])
        if changed := notes.differences(note, model):
            raise InputError(
                f"{place} was not made from {model.path} as it is now (differing in: "
                f"{', '.join(changed)}). Name the file that made it, or generate it again."
            )
        if note["kind"] == "orbit":
            return _along_orbit(model, place)
    elif note["kind"] == "orbit":
        raise InputError(
            f"{place} holds a model's orbit, and a store never holds code. Name the model's file "
            f"again: add --model {note['model']}."
        )
    return open_cocycle(store)


def _absolute(file: PathLike) -> Path:
    return Path(os.path.abspath(os.path.expanduser(file)))


def _along_orbit(model: ModelFile, store: Location, progress: bool | None = None) -> Cocycle:
    with blamed_on(model.path):
        return tangent_cocycle(
            length=model.length, out=store.path, progress=progress, **model.arguments
        )


def _agreed(place: Location, model: ModelFile) -> dict[str, Any] | None:
    """The note of a store that this model may resume or extend."""
    if (note := notes.read_note(place)) is None:
        return None
    changed, unfinished = notes.differences(note, model), note["kind"] == "unfinished"
    if not changed and (
        note["length"] != model.length if unfinished else note["length"] > model.length
    ):
        changed.append("length")
    if model.keep not in (None, "matrices" if unfinished else note["kind"]):
        changed.append("keep")
    if changed:
        raise MadeOtherwiseError(
            f"{place} exists, and was made from other input or options (differing in: "
            f"{', '.join(changed)}). {MadeOtherwiseError.REMEDY}"
        )
    return note


@contextlib.contextmanager
def _workplace(place: Location, model: ModelFile) -> Iterator[Location]:
    """Where the orbit is followed, so that `place` never holds a part of one."""
    _check_ours(place)
    folder, name = place.beside(".{}.orbit"), layout.sha256(layout.canonical(model.identity))[:16]
    with locked(folder):
        for other in set(folder.names()) - {name}:  # of a model that has since been changed
            (folder / other).remove()
        try:
            yield folder / name
        except InputError:
            if not layout.committed_attributes(folder / name):
                folder.remove()
            raise
        folder.remove()


def _check_ours(place: Location) -> None:
    ours = layout.committed_attributes(place) or (place / layout.JOURNAL).exists()
    if place.is_file() or (not ours and place.names()):
        raise InputError(
            f"{place} exists and is not a streamosel store, so it is never overwritten. "
            "Choose another output, or remove it yourself."
        )


def _replace(place: Location, orbit: Location) -> None:
    with locked(place):
        _check_ours(place)
        spare_foreign_files(place)
        if not place.is_local:
            place.remove()
        elif place.exists():  # at once, so that a kill leaves no ruin
            place.move(orbit.beside("{}.replaced"))
        orbit.move(place)


def _recipe(steps: StepMatrices, place: Location, done: int, orbit_bytes: int) -> Recipe:
    """Of the matrices that follow the `done` that a finished store has."""
    model, cocycle = steps.model, steps.cocycle
    if done:
        (again,) = steps.between(done - 1, done)
        last = open_cocycle(place.path)[-1]
        if abs(last - again).max() > 1e-9 * abs(last).max():
            raise MadeOtherwiseError(
                f"{place} cannot be extended, since the longer orbit departs from it. Another "
                f"machine may round otherwise. {MadeOtherwiseError.REMEDY}"
            )
    provenance = {**cocycle.provenance, "source": "generate", **notes.choices_of(model)}
    provenance |= closure_record(cocycle)
    return Recipe(
        notes.note_of(model),
        lambda start, stop: steps.between(done + start, done + stop),
        replace(description_of(cocycle[done:]), provenance=provenance),
        model.length - done,
        working_bytes=orbit_bytes + steps.working_bytes,
    )
