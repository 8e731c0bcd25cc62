"""Tell velocities from trajectories, and build."""

from typing import Any

from streamosel._building.build import build_cocycle
from streamosel._building.recipe import Recipe
from streamosel._cocycle.cocycle import Cocycle
from streamosel._cocycle.inputs import open_cocycle
from streamosel._engine.execution.interruptions import clean_endings
from streamosel._errors import InputError, keeping_warnings, warn
from streamosel._filesystems.location import PathLike
from streamosel._filesystems.paths import locate
from streamosel._readers.cf.datasets import DatasetPath, has_dates, sources_of
from streamosel._store import layout
from streamosel._store.outputs.guard import check_store_path, spare_inputs
from streamosel._ulam.files import Files, find_input, holds_trajectories
from streamosel._ulam.options import LATER, Options
from streamosel._ulam.revisions import misreading
from streamosel._ulam.trajectories.recipe import trajectory_identity, trajectory_recipe
from streamosel._ulam.velocities.recipe import velocity_recipe


@keeping_warnings()
def build_from_files(
    files: Files,
    out: PathLike,
    options: Options,
    overwrite: bool,
    memory: str | float,
    client: Any,
    progress: bool | None,
) -> Cocycle:
    paths, left_out = _find_input(files, out, options)
    check_store_path(out, _sources(paths, options))
    if not holds_trajectories(paths[0], options):
        recipe = velocity_recipe(paths, options, memory)
        if not overwrite and (fault := _earlier_fault(out, recipe)):
            warn(
                f"{out} was built by {fault}. It is kept as it is. Add --overwrite to build it "
                "again."
            )
            return open_cocycle(out)
    elif not overwrite and _is_finished(out, trajectory_identity(paths, options)):
        return open_cocycle(out)
    else:
        with clean_endings():
            recipe = trajectory_recipe(paths, options, memory)
    recipe.description.provenance["read"] += left_out
    return build_cocycle(
        out, recipe, overwrite=overwrite, memory=memory, client=client, progress=progress
    )


def read_velocities(
    files: Files, picture: PathLike, out: PathLike | None, options: Options, memory: str | float
) -> Recipe:
    """All that comes before a build, for the sake of a picture."""
    paths, left_out = _find_input(files, out, options)
    spare_inputs([picture], _sources(paths, options))
    if holds_trajectories(paths[0], options):
        raise InputError(f"--preview does not apply: {paths[0]} holds trajectories. Leave it out.")
    recipe = velocity_recipe(paths, options, memory)
    recipe.description.provenance["read"] += left_out
    return recipe


def _find_input(
    files: Files, out: PathLike | None, options: Options
) -> tuple[list[str], list[str]]:
    paths, left_out = find_input(files, out)
    if options.time_units and isinstance(paths[0], DatasetPath) and has_dates(paths[0].dataset):
        raise InputError("time_units does not apply: the Dataset's times are decoded already.")
    return paths, left_out


def _sources(paths: list[str], options: Options) -> list[str]:
    return sources_of([*paths, *([options.grid] if options.grid else [])])


def _earlier_fault(out: PathLike, recipe: Recipe) -> str:
    """If an earlier version finished this same request and misread the files, how; or else ""."""
    if _is_unscaled(out, recipe):
        return (
            "version 0.1, which took distances on the map for true ones, so its speeds are off by "
            "the map's scale, and its directions may be off too"
        )
    if not _is_finished(out, {**(recipe.identity or {}), "length": recipe.length}):
        return ""
    then, now = open_cocycle(out).provenance, recipe.description.provenance
    fault = misreading(then.get("read", []), now["read"])
    return fault and f"an earlier version, which {fault}"


def _is_unscaled(out: PathLike, recipe: Recipe) -> bool:
    """Whether version 0.1 finished this same request, on a map projection."""
    read = recipe.description.provenance["read"]
    on_map = any(line.startswith("Grid:") and ", placed by " in line for line in read)
    other_pair = any(line.startswith("Velocities not used") for line in read)
    request = {**(recipe.identity or {}), "length": recipe.length, "read": None}
    if not on_map or other_pair or not _is_finished(out, request):
        return False
    made = open_cocycle(out)
    return made.sampling_error is None and len(made) == recipe.length


def _is_finished(out: PathLike, identity: dict[str, Any]) -> bool:
    """The engine asks this too, but only once the trajectories have all been read."""
    place = locate(out)
    if not layout.committed_attributes(place) or (place / layout.JOURNAL).exists():
        return False
    request = layout.read_record(place)["request"] or {}
    identity = {**dict.fromkeys(LATER), **identity}  # which are recorded only where they are given
    held = {key: request.get(key) for key in identity}
    return layout.canonical(held) == layout.canonical(identity)
