"""Runs a pipeline's stages in order. Stores know when they are finished; pictures get a stamp."""

import contextlib
import inspect
import os
import sys
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from streamosel import __version__
from streamosel._building.recipe import file_identities
from streamosel._engine.execution.budget import TooLittleMemoryError, memory_bytes
from streamosel._engine.execution.clusters import connected, deferred
from streamosel._engine.execution.interruptions import stopping_on_signals
from streamosel._errors import InputError
from streamosel._filesystems.location import Location
from streamosel._pipelines.memory import check_memory
from streamosel._pipelines.memory_projection import CARRIED_BYTES
from streamosel._pipelines.plan import Pipeline
from streamosel._pipelines.stages import Stage, public
from streamosel._pipelines.table import blaming, nearest
from streamosel._store import layout
from streamosel._store.outputs.claims import MadeOtherwiseError


@dataclass(frozen=True)
class Outcome:
    stage: Stage
    value: Any
    skipped: bool


def run_stages(
    pipeline: Pipeline,
    redo: str | Iterable[str],
    overwrite: bool,
    client: Any,
    progress: bool | None,
) -> Generator[Outcome, None, None]:
    check_memory(pipeline)
    # Jobs are queued between the stages too, and while pictures are drawn.
    with stopping_on_signals(), contextlib.ExitStack() as stack:
        with blaming(pipeline.file):
            again = _stages_to_redo(pipeline, redo)
            if client is None:
                client = stack.enter_context(_cluster(pipeline, progress))
        shared: dict[str, Any] = {"memory": pipeline.memory, "seed": pipeline.seed}
        shared |= {"client": client, "progress": progress}
        done: dict[str, Outcome] = {}
        for stage in pipeline.stages:
            afresh = overwrite or stage.name in again
            with blaming(f"{pipeline.file}: {stage.table}"):
                if stage.function == "plot":
                    outcome = _draw(stage, done, afresh)
                else:
                    given = done[stage.after].value if stage.after else stage.argument
                    given = given.repeat(stage.repeat) if stage.repeat > 1 else given
                    outcome = _store(stage, given, {**shared, "overwrite": afresh})
            done[stage.name] = outcome
            yield outcome
            if stage.name == "source":
                check_memory(pipeline, outcome.value)
                shared["memory"] = memory_bytes(pipeline.memory) - CARRIED_BYTES


def _stages_to_redo(pipeline: Pipeline, redo: str | Iterable[str]) -> set[str]:
    again = {redo} if isinstance(redo, str) else set(redo)
    names = [stage.name for stage in pipeline.stages]
    for name in again.difference(names):
        raise InputError(f"There is no stage {name!r} to redo. {nearest(name, names)}")
    for stage in pipeline.stages:
        if stage.after in again or (stage.uses_sets and "sets" in again):
            again.add(stage.name)
    return again


def _cluster(pipeline: Pipeline, progress: bool | None) -> contextlib.AbstractContextManager[Any]:
    if not (slurm := pipeline.slurm):
        return connected(pipeline.workers, pipeline.scheduler)
    from streamosel._pipelines.slurm.jobs import check_machine, slurm_client

    with blaming("[slurm]"):
        script = slurm.sample_script(pipeline.memory, pipeline.logs)
        check_machine(slurm, script)
    announce = sys.stderr.isatty() if progress is None else progress
    return deferred(slurm.jobs * slurm.cores, partial(slurm_client, slurm, pipeline.logs, announce))


def _seal(store: Location) -> str | None:
    """Equal for finished stores that were made from the same input and options."""
    return (layout.committed_attributes(store) or {}).get("streamosel_sha256")


def _store(stage: Stage, given: Any, shared: dict[str, Any]) -> Outcome:
    function = public(stage.function)
    if stage.function == "open_cocycle":
        return Outcome(stage, function(given), True)
    accepted = inspect.signature(function).parameters
    keywords = {key: value for key, value in shared.items() if key in accepted}
    before = _seal(stage.out)
    try:
        value = function(given, out=stage.out.path, **stage.options, **keywords)
    except TooLittleMemoryError as error:
        if stage.after is None:
            error.args = (f"{error} The later stages are projected once the files are read.",)
        raise
    except MadeOtherwiseError as error:
        raise InputError(
            f"{str(error).removesuffix(error.REMEDY)}Replace it, and what depends on it, with "
            f"--redo {stage.name}; or choose another folder with -o."
        ) from None
    return Outcome(stage, value, not shared["overwrite"] and before == _seal(stage.out))


def _draw(stage: Stage, done: dict[str, Outcome], afresh: bool) -> Outcome:
    inputs, options = [done[str(stage.after)]], dict(stage.options)
    if options.pop("sets", False):
        inputs.append(done["sets"])
        options["sets"] = done["sets"].value
    draw = partial(public("plot"), inputs[0].value, stage.out.path, **options)
    request: list[Any] = [stage.options, *(_seal(drawn.stage.out) for drawn in inputs)]
    if "field" in options:
        from streamosel._plots.maps.field_files import field_paths

        request.append(file_identities(field_paths(options["field"])))
    made = _make_file(stage.out, request, draw, afresh or not all(i.skipped for i in inputs))
    return Outcome(stage, Path(stage.out.path), not made)


def _make_file(file: Location, request: Any, make: Callable[[], Any], afresh: bool) -> bool:
    """Call `make` unless the file is just as it left it for this request. True if it was called."""
    stamp = file.beside(".{}.made")

    def state() -> str:
        found = os.stat(file.path)
        facts = [__version__, request, found.st_size, found.st_mtime_ns]
        return layout.sha256(layout.canonical(facts))

    if not afresh and file.is_file() and stamp.is_file() and stamp.read() == state().encode():
        return False
    make()
    stamp.write([state().encode()])
    return True
