"""Writing a recipe's matrices as blocks, in order or in parallel, so that a kill loses little."""

import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from streamosel._building.recipe import Recipe, WithVorticity
from streamosel._building.tally import Tally
from streamosel._engine.checkpoints.workspace import checkpoint_seconds
from streamosel._engine.execution import budget
from streamosel._engine.execution.executors import Executor, executing
from streamosel._engine.execution.progress import Progress
from streamosel._engine.execution.schedule import next_size
from streamosel._errors import InputError, inform
from streamosel._filesystems.location import Location
from streamosel._store.matrices import blocks, vorticity
from streamosel._store.matrices.slabs import SLAB_BYTES, Slab, describe_step, to_slabs
from streamosel._store.matrices.validation import check_shape
from streamosel._store.outputs.claims import Journal
from streamosel._store.sampling import Sampling


class _Written(NamedTuple):
    dim: int
    block: blocks.Block
    tallies: list[Tally]  # of the matrices that end in the block, if they are measured
    turning: int | None  # the checksum of its vorticity, if it has any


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
    turnings: dict[int, np.ndarray] = {}

    def matrices() -> Iterator[Any]:
        for step, matrix in enumerate(recipe.matrices(start, stop), offset + start):
            if recipe.measured:
                tallies[step] = Tally.of(matrix)
            if isinstance(matrix, WithVorticity) and matrix.turning is not None:
                turnings[step] = vorticity.narrowed(matrix.turning)
            yield matrix

    def write(d: int) -> _Written:
        block = blocks.write_block(store, slabs, d)
        ended = [step for step in tallies if (step + 1) * d <= block.extent.stop]
        return _Written(d, block, [tallies.pop(step) for step in ended], write_turning(block, d))

    def write_turning(block: blocks.Block, d: int) -> int | None:
        if not turnings:
            return None
        rows, parts = block.extent, []
        for step in range(rows.start // d, -(-rows.stop // d)):
            parts.append(turnings[step][max(rows.start - step * d, 0) : rows.stop - step * d])
            if (step + 1) * d <= rows.stop:
                del turnings[step]
        return vorticity.write_turning(store, block, parts)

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
class Writer:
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
            inform(
                f"{self.store} was begun by version 0.1, whose matrices must not be mixed with "
                "this version's. It is begun again."
            )
            self.journal.progress = {}
        self.tally = Tally(**self.journal.progress.get("tally", {}))
        self.dim = self.journal.progress.get("dim", self.dim)
        self.written = [blocks.Block(*line) for line in self.journal.progress.get("blocks", [])]
        self.turnings: vorticity.Checksums = dict(self.journal.progress.get("turnings", {}))
        self._saved = 0.0

    @property
    def done(self) -> int:
        return sum(block.rows for block in self.written) // (self.dim or 1)

    def finish(self) -> tuple[int, list[blocks.Block], vorticity.Checksums, Sampling]:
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
        self.tally.warn_of_doubts()
        sampling = self.tally.sampling(self.dim) if recipe.measured else recipe.description.sampling
        return self.dim, self.written, self.turnings, sampling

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
        for dim, block, tallies, turning in items:
            check_shape((dim, dim), self.dim, describe_step(block.first_row // dim))
            self.dim = dim
            self.written.append(block)
            if turning is not None:
                self.turnings[block.name] = turning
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
        if self.turnings:
            self.journal.progress["turnings"] = dict(self.turnings)
        self.journal.save()
        self._saved = time.monotonic()
        if self.recipe.length and rows:
            last = self.written[-1]
            narrowed = blocks.BlockReader(self.store, last, self.dim).stored_bytes / last.nbytes
            per_step = narrowed * sum(block.nbytes for block in self.written) / self.done
            budget.check_disk(self.store, per_step * (self.recipe.length - self.done))
