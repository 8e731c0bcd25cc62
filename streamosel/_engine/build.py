"""Writing cocycle stores: from a recipe, from an iterable, or onto the end of one."""

import datetime
import json
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from streamosel import __version__
from streamosel._engine import budget
from streamosel._engine.endings import clean_endings
from streamosel._engine.executors import Executor, executing, worker_threads
from streamosel._engine.progress import Progress
from streamosel._engine.recipe import Recipe
from streamosel._engine.schedule import next_size
from streamosel._engine.tally import Tally
from streamosel._engine.workspace import checkpoint_seconds
from streamosel._errors import InputError, warn
from streamosel._store import blocks, layout
from streamosel._store.cocycle import Cocycle, description_of, store_of
from streamosel._store.commit import APPEND_JOURNAL, cocycle_root, tidy
from streamosel._store.description import Description
from streamosel._store.guard import spare_inputs
from streamosel._store.inputs import open_cocycle, refuse_lone_matrix
from streamosel._store.joining import with_tail_joined
from streamosel._store.location import Location, PathLike
from streamosel._store.lock import locked
from streamosel._store.output import Journal, claim
from streamosel._store.paths import locate
from streamosel._store.sampling import Sampling
from streamosel._store.slabs import SLAB_BYTES, Slab, describe_step, to_slabs
from streamosel._store.sources import StoredMatrices
from streamosel._store.validation import check_shape, looks_row_stochastic


def write_cocycle(
    path: PathLike,
    matrices: Iterable[Any],
    dt: float | None = None,
    *,
    t0: float | str | datetime.date | np.datetime64 | None = None,
    overwrite: bool = False,
    memory: str | float = "2GB",
    progress: bool | None = None,
) -> Cocycle:
    """Store a cocycle, taking its matrices one at a time.

    Parameters
    ----------
    path
        The Zarr store to make: a path or an `s3://` URL.
    matrices
        Any iterable of square sparse or dense matrices. A `Cocycle` keeps its times and grid.
    dt
        The time between steps; 1 by default.
    t0
        The time of step 0; 0 by default. If it is a date, `dt` is in days.
    overwrite
        Replace an existing store. That one stays whole until the new one is complete.
    memory
        The most memory that each process may use, such as "500MB", or a number of bytes.
    progress
        Whether to show progress bars on stderr. By default they show on a terminal.

    Returns
    -------
    Cocycle
        The stored cocycle, read on demand.

    Examples
    --------
    >>> import numpy as np, streamosel as so
    >>> shears = (np.array([[1.0, n], [0.0, 1.0]]) for n in range(100))
    >>> so.write_cocycle("shears.zarr", shears, dt=0.5)
    <Cocycle of 100 matrices, 2 x 2, dt=0.5>
    """
    described = Description()
    if isinstance(matrices, Cocycle):
        spare_inputs([path], [store_of(matrices)])
        described = description_of(matrices)
    changes: dict[str, Any] = {"provenance": {"source": "write_cocycle"}}
    if dt is not None:
        changes["dt"] = dt
    if isinstance(t0, str | datetime.date | np.datetime64):
        changes.update(t0=0.0, epoch=_epoch(t0), calendar="proleptic_gregorian")
    elif t0 is not None:
        changes["t0"] = t0
    recipe = _recipe_of(matrices, replace(described, **changes))
    return build_cocycle(path, recipe, overwrite=overwrite, memory=memory, progress=progress)


def append_cocycle(
    path: PathLike,
    matrices: Iterable[Any],
    *,
    memory: str | float = "2GB",
    progress: bool | None = None,
) -> Cocycle:
    """Add matrices to the end of a store: all of them or, if one is refused, none.

    Parameters
    ----------
    path
        A finished cocycle store: a path or an `s3://` URL.
    matrices
        Any iterable of sparse or dense matrices, of the size that the store holds.
    memory
        The most memory that each process may use, such as "500MB", or a number of bytes.
    progress
        Whether to show progress bars on stderr. By default they show on a terminal.

    Returns
    -------
    Cocycle
        The whole, longer cocycle.

    Examples
    --------
    >>> import numpy as np, streamosel as so
    >>> c = so.write_cocycle("growing.zarr", [np.eye(2)] * 10)
    >>> so.append_cocycle("growing.zarr", [2 * np.eye(2)] * 5)
    <Cocycle of 15 matrices, 2 x 2, dt=1>
    """
    own = description_of(matrices) if isinstance(matrices, Cocycle) else Description()
    recipe = _recipe_of(matrices, Description(transfer=own.transfer, sampling=own.sampling))
    return build_cocycle(path, recipe, append=True, memory=memory, progress=progress)


def _epoch(date: Any) -> str:
    try:
        moment = np.datetime64(date, "s")
    except ValueError:
        moment = np.datetime64("NaT", "s")
    if np.isnat(moment):
        raise InputError(f"t0 must be a number or a date such as '2002-01-01', not {date!r}.")
    return str(moment).replace("T", " ")


def _recipe_of(matrices: Any, description: Description) -> Recipe:
    refuse_lone_matrix(matrices)
    if isinstance(matrices, str) or not (
        isinstance(matrices, Iterable) or hasattr(matrices, "__getitem__")
    ):
        raise InputError(f"Expected an iterable of matrices, not {type(matrices).__name__}.")
    length = len(matrices) if hasattr(matrices, "__len__") else None
    return Recipe(None, lambda start, stop: matrices, description, length)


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
    build = partial(_Build, recipe, plan, client, Progress(progress))
    with clean_endings():
        if append and overwrite:
            raise InputError("Choose either to append or to overwrite.")
        if append:
            _append(place, recipe, build)
        else:
            _create(place, recipe, build, overwrite)
    return open_cocycle(place.path)


def _create(
    place: Location, recipe: Recipe, build: Callable[..., "_Build"], overwrite: bool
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
    with claim(place, request, overwrite) as output:
        if output is None:
            return
        try:
            dim, written, sampling = build(output.building, output.journal, 0, None).finish()
        except InputError:
            output.give_up(keep=request is not None)
            raise
        provenance = {**recipe.description.provenance, "streamosel": __version__}
        description = replace(recipe.description, provenance=provenance, sampling=sampling)
        output.journal.confirm_lock()
        tidy(output.building, written)
        output.commit(cocycle_root(output.building, description, dim, written, request=request))
    _check_orientation(open_cocycle(place.path), recipe, 0)


def _append(place: Location, recipe: Recipe, build: Callable[..., "_Build"]) -> None:
    StoredMatrices(place)  # refuses what is no cocycle before a lock file is made
    with locked(place) as confirm:
        old = StoredMatrices(place)
        request = {"appended": layout.canonical(recipe.identity), "at": old.length}
        if recipe.identity and (old.record["request"] or {}).get("appended") == request["appended"]:
            warn(f"This input was the last to be appended to {place}, so it is not added again.")
            return
        _refuse_repeats(place, old.record["request"] or {}, recipe.identity or {})
        _warn_of_mixing(place, old.description, recipe.description)
        journal = Journal.load(place / APPEND_JOURNAL)
        if not (recipe.identity and journal and journal.request == request):
            journal = Journal(place / APPEND_JOURNAL, request)
        journal.confirm_lock = confirm
        journal.save()
        try:
            dim, written, sampling = build(place, journal, old.length, old.dim).finish()
        except InputError:
            confirm()
            tidy(place, old.blocks)
            raise
        listed = with_tail_joined(place, old.blocks + written, dim, old.joined_from)
        facts = {"request": request, "joined_from": old.joined_from}
        lengths = old.length, sum(block.rows for block in written) // dim
        sampling = old.description.sampling.followed_by(sampling, lengths, dim)
        root = cocycle_root(
            place, replace(old.description, sampling=sampling), dim, listed, **facts
        )
        confirm()
        layout.write_metadata(place, root, durable=True)
        confirm()
        tidy(place, listed)
    _check_orientation(open_cocycle(place.path), recipe, old.length)


def _warn_of_mixing(place: Location, old: Description, new: Description) -> None:
    if old.sampling.error is not None and new.sampling.error is None:
        warn(f"The new matrices have no sampling error, so that of {place} is no longer known.")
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


def _check_orientation(cocycle: Cocycle, recipe: Recipe, step: int) -> None:
    small = cocycle._source.entries_per_step < 10**7
    if small and not recipe.description.transfer and looks_row_stochastic(cocycle[step]):
        warn(
            "The rows of the first matrix look like probabilities, and its columns do not. "
            "streamosel needs A[i, j] = the share of j that lands in i. If rows are sources, "
            "import with --transpose (or store A.T)."
        )


class _Written(NamedTuple):
    dim: int
    block: blocks.Block
    tallies: list[Tally]  # of the matrices that end in the block, if they are measured


def _write_range(
    recipe: Recipe, store: Location, offset: int, dim: int | None, start: int, stop: int | None
) -> Iterator[_Written]:
    """Write a range of the recipe's steps, `offset` later in the store, and yield each block."""
    named = recipe.origin
    origin = (lambda step: named(step - offset)) if named else None
    slabs: list[Slab] = []
    began = time.monotonic()
    seconds = float("inf") if recipe.independent else checkpoint_seconds()

    def due() -> bool:
        return time.monotonic() - began > seconds

    tallies: dict[int, Tally] = {}

    def matrices() -> Iterator[Any]:
        for step, matrix in enumerate(recipe.matrices(start, stop), offset + start):
            if recipe.measured:
                tallies[step] = Tally.of(matrix)
            yield matrix

    def write(d: int) -> _Written:
        block = blocks.write_block(store, slabs, d)
        ended = [step for step in tallies if (step + 1) * d <= block.extent.stop]
        return _Written(d, block, [tallies.pop(step) for step in ended])

    for slab, d in to_slabs(matrices(), offset + start, dim, origin, due):
        if (grid := recipe.description.grid) and grid.dim != d:
            raise InputError(f"The matrices have {d} rows, but the grid has {grid.dim} boxes.")
        slabs.append(slab)
        if due() or sum(slab.nbytes for slab in slabs) > blocks.BLOCK_BYTES - SLAB_BYTES:
            yield write(d)
            slabs, began = [], time.monotonic()
    if slabs:
        yield write(d)


def _range_task(*arguments: Any) -> list[_Written]:
    return list(_write_range(*arguments))


@dataclass
class _Build:
    """Writes a recipe's matrices after the `offset` that a store has, keeping the journal."""

    recipe: Recipe
    plan: budget.Plan
    client: Any
    progress: Progress
    store: Location
    journal: Journal
    offset: int
    dim: int | None

    def __post_init__(self) -> None:
        if self.recipe.measured and self.journal.progress and "tally" not in self.journal.progress:
            warn(
                f"{self.store} was begun by version 0.1, whose matrices must not be mixed with "
                "this version's. It is begun again."
            )
            self.journal.progress = {}
        self.tally = Tally(**self.journal.progress.get("tally", {}))
        self.dim = self.journal.progress.get("dim", self.dim)
        self.written = [blocks.Block(*line) for line in self.journal.progress.get("blocks", [])]
        self._saved = 0.0

    @property
    def done(self) -> int:
        return sum(block.rows for block in self.written) // (self.dim or 1)

    def finish(self) -> tuple[int, list[blocks.Block], Sampling]:
        recipe = self.recipe
        with self.progress.phase("Writing", recipe.length, self.done, "matrix") as count:
            if recipe.independent:
                landmarks = [self.journal.file]
                with executing(self.client, self.plan.tasks, landmarks) as pool:
                    self._in_parallel(pool, count)
            elif self.done != recipe.length or not self.done:
                for item in _write_range(*self._range(self.done, recipe.length)):
                    self._accept([item], count)
        if not self.written:
            raise InputError("There are no matrices to write. Give at least one.")
        assert self.dim
        self.tally.warn_of_diffusion()
        sampling = self.tally.sampling(self.dim) if recipe.measured else recipe.description.sampling
        return self.dim, self.written, sampling

    def _range(self, start: int, stop: int | None) -> tuple[Any, ...]:
        return self.recipe, self.store, self.offset, self.dim, start, stop

    def _in_parallel(self, executor: Executor, count: Callable[[int], Any]) -> None:
        assert self.recipe.length is not None
        size = 1
        while (left := self.recipe.length - self.done) > 0:
            slots, began = executor.slots, time.monotonic()
            size = min(size, -(-left // slots))
            starts = range(self.done, self.recipe.length, size)[:slots]
            ranges = [self._range(a, min(a + size, self.recipe.length)) for a in starts]
            answers = executor.run([partial(_range_task, *arguments) for arguments in ranges])
            self._accept([item for answer in answers for item in answer], count)
            size = next_size(size, time.monotonic() - began, left)

    def _accept(self, items: list[_Written], count: Callable[[int], Any]) -> None:
        before = self.done
        for dim, block, tallies in items:
            check_shape((dim, dim), self.dim, describe_step(block.first_row // dim))
            self.dim = dim
            self.written.append(block)
            for tally in tallies:
                self.tally.add(tally)
        count(self.done - before)
        assert self.dim
        rows = sum(block.rows for block in self.written)
        if rows % self.dim or time.monotonic() - self._saved < checkpoint_seconds() / 4:
            return  # a matrix that spans blocks is committed whole
        self.journal.progress = {"dim": self.dim, "blocks": list(self.written)}
        if self.recipe.measured:
            self.journal.progress["tally"] = asdict(self.tally)
        self.journal.save()
        self._saved = time.monotonic()
        if self.recipe.length and rows:
            last = self.written[-1]
            narrowed = blocks.BlockReader(self.store, last, self.dim).stored_bytes / last.nbytes
            per_step = narrowed * sum(block.nbytes for block in self.written) / self.done
            budget.check_disk(self.store, per_step * (self.recipe.length - self.done))
