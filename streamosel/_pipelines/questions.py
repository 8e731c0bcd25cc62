"""The tables of transport, whose places may be files or the pipeline's own tracks."""

from typing import Any

from streamosel._errors import InputError
from streamosel._filesystems.paths import locate
from streamosel._pipelines.paths import Folders, resolved
from streamosel._pipelines.stages import QUESTIONS, Stage, solver_options

_PLACE_KEYS = ("sources", "regions", "region", "source", "target")


def question_stage(name: str, table: Any, base: str, folders: Folders, sets: Stage | None) -> Stage:
    from streamosel._transport.dates import parse_dated_steps
    from streamosel._transport.places import is_file_name
    from streamosel._transport.tracks import track_in

    options, repeat = solver_options(table, QUESTIONS[name])
    if name == "origin" and not options.setdefault("backward", True):
        raise InputError("An origin is traced backward. For a release, use a table [transport].")
    if isinstance(options.get("steps"), str):
        options["steps"] = parse_dated_steps(options["steps"])
    files: list[str] = []

    def located(place: Any) -> Any:
        if isinstance(place, list):
            return [located(each) for each in place]
        if isinstance(place, dict) and "coordinates" not in place:
            return {key: located(each) for key, each in place.items()}
        if not is_file_name(place):
            return place
        path, track = track_in(place) or (place, None)
        if path == "sets" and sets:
            files.append(sets.out.path)
        else:
            files.append(resolved("A place", path, base))
            if not locate(files[-1]).exists():
                raise InputError(
                    f"There is no file {files[-1]}. A place is a list of numbers, a file, or with "
                    'a table [sets] one of its tracks, as in "sets:7".'
                )
        return files[-1] if track is None else f"{files[-1]}:{track}"

    options |= {key: located(options[key]) for key in _PLACE_KEYS if key in options}
    own = sets.out.path if sets else None
    return Stage(
        name,
        f"[{name}]",
        QUESTIONS[name],
        folders.store(options.pop("out", f"{name}.zarr")),
        options=options,
        after="source",
        repeat=repeat,
        inputs=tuple(file for file in files if file != own),
        uses_sets=own in files,
    )
