"""From a recipe to a finished store: claim or lock it, write the matrices, and commit."""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from streamosel import __version__
from streamosel._building.continuation import check_continuation
from streamosel._building.recipe import Recipe
from streamosel._building.writer import Writer
from streamosel._cocycle.cocycle import Cocycle
from streamosel._cocycle.inputs import open_cocycle
from streamosel._cocycle.stored import StoredMatrices
from streamosel._engine.execution import budget
from streamosel._engine.execution.executors import worker_threads
from streamosel._engine.execution.interruptions import handling_interruptions
from streamosel._engine.execution.progress import Progress
from streamosel._errors import InputError, inform, keeping_warnings, warn
from streamosel._filesystems.location import Location, PathLike
from streamosel._filesystems.paths import locate
from streamosel._store import layout
from streamosel._store.description import Description
from streamosel._store.matrices import blocks
from streamosel._store.matrices.commit import APPEND_JOURNAL, cocycle_root, tidy
from streamosel._store.matrices.joining import with_tail_joined
from streamosel._store.matrices.restart import write_restart
from streamosel._store.matrices.slabs import SLAB_BYTES, concatenated
from streamosel._store.matrices.validation import looks_row_stochastic
from streamosel._store.outputs.claims import Journal, claim
from streamosel._store.outputs.lock import locked

_MOST_CHECKED = 10**7  # entries that are held to see whether a matrix is transposed


def build_needs(working_bytes: int, advice: str = "") -> budget.Needs:
    """Of a whole build, so that a source that checks early names a figure that will do."""
    return budget.Needs(working_bytes + blocks.BLOCK_BYTES + 4 * SLAB_BYTES, advice=advice)


def build_cocycle(
    path: PathLike,
    recipe: Recipe,
    *,
    overwrite: bool = False,
    append: bool = False,
    memory: str | float = "2GB",
    client: Any = None,
    progress: bool | None = None,
) -> Cocycle:
    """Make the store that a recipe describes, or with `append` add its matrices to one."""
    place = locate(path)
    client = client if recipe.independent else None
    plan = budget.plan(build_needs(recipe.working_bytes), memory, worker_threads(client))
    writer = partial(Writer, recipe, plan, client, Progress(progress))
    with handling_interruptions():
        if append and overwrite:
            raise InputError("Choose either to append or to overwrite.")
        if append:
            _append(place, recipe, writer)
        else:
            _create(place, recipe, writer, overwrite)
    return open_cocycle(place.path)


def _create(
    place: Location, recipe: Recipe, writer: Callable[..., Writer], overwrite: bool
) -> None:
    request = None
    if recipe.identity is not None:
        described = recipe.description
        request = {
            **recipe.identity,
            "length": recipe.length,
            "dt": described.dt,
            "t0": described.t0,
        }
    with keeping_warnings() as warnings, claim(place, request, overwrite) as output:
        if output is None:
            return
        try:
            writing = writer(output.building, output.journal, 0, None)
            dim, written, turnings, sampling = writing.finish()
        except InputError:
            output.give_up(keep=request is not None)
            raise
        _check_orientation(output.building, written, dim, recipe)
        provenance = {**recipe.description.provenance, "streamosel": __version__}
        description = replace(recipe.description, provenance=provenance, sampling=sampling)
        description = description.with_warnings(warnings)
        output.journal.confirm_lock()
        restart = write_restart(output.building, recipe.restart)
        tidy(output.building, written, restart)
        contents = description, dim, written, turnings, restart
        output.commit(cocycle_root(output.building, *contents, request=request))


def _append(place: Location, recipe: Recipe, writer: Callable[..., Writer]) -> None:
    StoredMatrices(place)  # refuses what is no cocycle before a lock file is made
    with keeping_warnings() as warnings, locked(place) as confirm:
        old = StoredMatrices(place)
        request = {"appended": layout.canonical(recipe.identity), "at": old.length}
        if recipe.identity and (old.record["request"] or {}).get("appended") == request["appended"]:
            inform(f"This input was the last to be appended to {place}, so it is not added again.")
            return
        _refuse_repeats(place, old.record["request"] or {}, recipe.identity or {})
        check_continuation(place, old.description, old.length, recipe)
        if recipe.length == 0 and recipe.restart:
            _renew_restart(old, recipe, confirm)
            return
        if not recipe.measured:
            _warn_of_mixing(place, old.description, recipe.description)
        journal = Journal.load(place / APPEND_JOURNAL)
        if not (recipe.identity and journal and journal.request == request):
            journal = Journal(place / APPEND_JOURNAL, request)
        journal.confirm_lock = confirm
        journal.save()
        try:
            dim, written, turnings, sampling = writer(place, journal, old.length, old.dim).finish()
        except InputError:
            confirm()
            tidy(place, old.blocks, old.record.get("restart"))
            raise
        _check_orientation(place, written, dim, recipe)
        listed, turnings = with_tail_joined(
            place, old.blocks + written, old.turnings | turnings, dim, old.joined_from
        )
        facts = {"request": request, "joined_from": old.joined_from}
        lengths = old.length, sum(block.rows for block in written) // dim
        sampling = old.description.sampling.followed_by(sampling, lengths, dim)
        described = replace(old.description.with_errors_of(recipe.description), sampling=sampling)
        described = described.with_warnings([*recipe.description.warnings, *warnings])
        described = replace(described, provenance=described.provenance | recipe.updates)
        confirm()
        restart = write_restart(place, recipe.restart)
        root = cocycle_root(place, described, dim, listed, turnings, restart, **facts)
        _recommit(place, root, confirm)
        tidy(place, listed, restart)


def _renew_restart(old: StoredMatrices, recipe: Recipe, confirm: Callable[[], None]) -> None:
    """Keep input that does not yet complete a step."""
    place = old.location
    facts = {"request": old.record["request"], "joined_from": old.joined_from}
    restart = write_restart(place, recipe.restart)
    if restart and restart["name"] != old.record.get("restart", {}).get("name"):
        contents = old.description, old.dim, old.blocks, old.turnings, restart
        _recommit(place, cocycle_root(place, *contents, **facts), confirm)
        tidy(place, old.blocks, restart)
    later = "It is kept for the next append." if restart else "Give it again with the next files."
    inform(f"The input does not complete another step of {place}. {later}")


def _recommit(place: Location, root: dict[str, Any], confirm: Callable[[], None]) -> None:
    confirm()
    layout.write_metadata(place, root, durable=True)
    confirm()


def _warn_of_mixing(place: Location, old: Description, new: Description) -> None:
    if old.sampling.error is not None and new.sampling.error is None:
        inform(f"The new matrices have no sampling error, so that of {place} is no longer known.")
    elif old.transfer and old.sampling.error is None and new.sampling.error is not None:
        warn(
            f"The matrices in {place} have no sampling error, so they were made otherwise than the "
            "new ones, as by version 0.1. For one kind throughout, build the whole store again."
        )


def _refuse_repeats(place: Location, last: dict[str, Any], identity: dict[str, Any]) -> None:
    """A pattern over a folder that has grown matches the files that went in last, too."""
    last = json.loads(last["appended"]) or {} if "appended" in last else last
    held = set(map(tuple, last.get("files", ())))
    if repeated := [file[0] for file in identity.get("files", ()) if tuple(file) in held]:
        raise InputError(
            f"{repeated[0]} is in {place} already, so nothing was appended. Name only the new "
            "files; to repeat a matrix on purpose, copy its file to a new name."
        )


def _check_orientation(
    store: Location, written: list[blocks.Block], dim: int, recipe: Recipe
) -> None:
    """Of the first new matrix."""
    rows = range(written[0].first_row, written[0].first_row + dim)
    holding = [block for block in written if block.first_row < rows.stop]
    if recipe.description.transfer or sum(block.entries for block in holding) > _MOST_CHECKED:
        return
    readers = [blocks.BlockReader(store, block, dim) for block in holding]
    slabs = [each.read(run).widened() for each in readers for run in each.reads(rows, SLAB_BYTES)]
    if looks_row_stochastic(concatenated([slab.part(rows) for slab in slabs]).matrix(rows, dim)):
        warn(
            "The rows of the first matrix look like probabilities, and its columns do not. "
            "streamosel needs A[i, j] = the share of j that lands in i. If rows are sources, "
            "import with --transpose (or store A.T)."
        )
