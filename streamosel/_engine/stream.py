"""The matrices of a range of steps, forward or adjoint, a slab at a time and read ahead."""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from streamosel._engine.budget import READ_AHEAD
from streamosel._errors import InputError
from streamosel._kernels.products import Stack, applied, entry_size, longest_column, multiply_rows
from streamosel._store.cocycle import Cocycle
from streamosel._store.slabs import SLAB_BYTES, Narrow, Slab, banded_step, csr_bytes, in_batches
from streamosel._store.sources import Source, Unread

T = TypeVar("T")

# A segment, the unit of checkpoints and of replay, is bounded in vectors, in matrices and in steps.
SEGMENT_BYTES = 32 << 20
_SEGMENT_READ = 64 << 20
_SEGMENT_STEPS, _OPERATOR_STEPS = 8192, 64


class Piece(NamedTuple):
    """Consecutive steps that one call of a kernel can take.

    `operand(X, Y)` gives the kernel its matrices. An operator, or a matrix that has to be read in
    bands, is applied there and then, from X into Y.
    """

    steps: range
    operand: Callable[[np.ndarray, np.ndarray], Stack]


class StoppedError(Exception):
    """The run is ending, so this task need not finish."""


class Crew:
    """The spare threads that read ahead for a task, or share a heavy step with it."""

    def __init__(self, size: int = 0, slow_reads: bool = False) -> None:
        self.slow_reads, self.size = slow_reads, max(size, READ_AHEAD * slow_reads)
        # A thread for each spare core, so that one reads ahead first and then helps.
        self.pool = ThreadPoolExecutor(max(self.size + slow_reads, 1), "streamosel-read")
        self._cores = size
        self.crowded = self.stopped = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Crew, (0, self.slow_reads)

    @property
    def helpers(self) -> int:
        """When every core has a task, a further thread would only compete, unless it waits."""
        return 0 if self.crowded and not self.slow_reads else self.size

    @property
    def idle_cores(self) -> int:
        return 0 if self.crowded else self._cores

    def raise_if_stopped(self) -> None:
        if self.stopped:
            raise StoppedError

    def together(self, work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """`work` for each item, on this thread and the spare ones, which help themselves."""
        waiting, found = iter(list(enumerate(items))), {}

        def take() -> None:
            for i, item in waiting:
                found[i] = work(item)

        helping = [self.pool.submit(take) for _ in range(min(self.helpers, len(items) - 1))]
        try:
            take()
        finally:
            helping = [helper for helper in helping if not helper.cancel()]
            wait(helping)
        for helper in helping:
            helper.result()
        return [found[i] for i in range(len(items))]


@dataclass(frozen=True)
class Stream:
    """Steps `extent` of a source, counted from 0. If `mirrored`, the adjoint cocycle of those."""

    source: Source
    extent: range
    crew: Crew = field(default_factory=Crew)
    mirrored: bool = False
    held: tuple[Slab, ...] = ()

    @property
    def step_bytes(self) -> int:
        return csr_bytes(self.source.dim, self.source.entries_per_step)

    def segment_length(self, width: int) -> int:
        """Over how many steps a task may hold `width` vectors."""
        most = _SEGMENT_STEPS if self.source.has_matrices else _OPERATOR_STEPS
        vectors = SEGMENT_BYTES // (8 * self.source.dim * width)
        length = max(1, min(vectors, _SEGMENT_READ // self.step_bytes, most))
        return length - length % (1 << max(length.bit_length() - 2, 0))  # round, as slabs are

    def restarts(self) -> set[int]:
        """The steps at which a source that is read in order has its checkpoints."""
        every, n = self.source.checkpoint_every, len(self.extent)
        steps = range(-self.extent.start % every, n, every) if every else ()
        return {n - step if self.mirrored else step for step in steps}

    def adjoint(self) -> "Stream":
        return replace(self, mirrored=not self.mirrored)

    def part(self, steps: range) -> "Stream":
        return replace(self, extent=self._absolute(steps))

    def holding(self, allowance: int) -> "Stream":
        """The same stream from memory, if all of it fits in `allowance`."""
        too_large = len(self.extent) * self.step_bytes > allowance
        if self.held or too_large or not self.extent or not self.source.has_matrices:
            return self
        slabs = []
        for unread in self.source.slabs(self.extent):
            slabs.append(unread.read())
            if (allowance := allowance - slabs[-1].nbytes) < 0:
                return self
        return replace(self, held=tuple(slabs))

    def pieces(self, steps: range) -> Iterator[Piece]:
        wanted, position = self._absolute(steps), steps.start
        for count, operand in self._operands(wanted) if wanted else ():
            self.crew.raise_if_stopped()
            yield Piece(range(position, position + count), operand)
            position += count

    def matrices(self) -> list[sp.csr_array]:
        """All of them at once, for the one solver that works in memory."""
        if not self.source.has_matrices:
            raise InputError("The amg preconditioner needs matrices, not operators. Use sweep.")
        found = list(Cocycle(self.source, self.extent))
        return [A.T for A in found[::-1]] if self.mirrored else found

    def bands(self, step: int) -> Iterator[tuple[slice, sp.csr_array]]:
        """The rows of one step's matrix as it is stored, a slab at a time."""
        d, n = self.source.dim, self.source_step(step)
        for slab in self._read(self._unread(range(n, n + 1)), Unread.read):
            band = slab.matrix(range(n * d, (n + 1) * d), d)
            first = max(slab.first_row - n * d, 0)
            yield slice(first, first + band.shape[0]), band

    def least_entries(self, steps: range) -> np.ndarray:
        """Of each step's matrix, or 0 if none is negative. Those of operators are unknown."""
        least, d, wanted = np.zeros(len(steps)), self.source.dim, self._absolute(steps)
        unread = self._unread(wanted) if self.source.has_matrices else ()
        for slab in self._read(unread, Unread.read):
            (entries,) = np.nonzero(slab.data < 0)
            at = (slab.first_row + slab.indptr.searchsorted(entries, "right") - 1) // d
            own = (wanted.start <= at) & (at < wanted.stop)
            np.minimum.at(least, at[own] - wanted.start, slab.data[entries[own]])
        return least[::-1] if self.mirrored else least

    def source_step(self, step: int) -> int:
        """What the user's store or sequence calls this step's matrix."""
        return self._absolute(range(step, step + 1)).start

    def _absolute(self, steps: range) -> range:
        if self.mirrored:
            return self.extent[
                max(len(self.extent) - steps.stop, 0) : len(self.extent) - steps.start
            ]
        return self.extent[steps.start : steps.stop]

    def _unread(self, steps: range) -> Iterable[Unread]:
        if not self.held:
            return self.source.slabs(steps, self.mirrored)
        start, stop = steps.start * self.source.dim, steps.stop * self.source.dim
        return [
            Unread.held(slab)
            for slab in self.held[:: -1 if self.mirrored else 1]
            if slab.rows.start < stop and slab.rows.stop > start
        ]

    def _operands(self, steps: range) -> Iterator[tuple[int, Callable[..., Stack]]]:
        if not self.source.has_matrices:
            for step in steps[:: -1 if self.mirrored else 1]:
                yield 1, partial(self._apply_operator, step)
            return
        d = self.source.dim
        slabs = self._unread(steps)
        for banded, group in itertools.groupby(slabs, lambda unread: banded_step(unread.rows, d)):
            if banded is not None:
                yield 1, partial(self._apply_bands, list(group))
                continue
            for slab in self._read(group, _narrow):
                first = max(steps.start * d - slab.first_row, 0)
                indptr = slab.indptr[first : steps.stop * d - slab.first_row + 1]
                stack = self._stack(slab._replace(indptr=indptr))
                yield (len(indptr) - 1) // d, lambda X, Y, stack=stack: stack

    def _stack(self, slab: Narrow) -> Stack:
        return Stack(slab.indptr, slab.indices, slab.data, self.mirrored, slab.scale, slab.table)

    def _apply_operator(self, step: int, X: np.ndarray, Y: np.ndarray) -> Stack:
        Y[:] = self.source.apply(step, X, self.mirrored, self.crew.together)
        return applied(longest_column(Y), self.mirrored)

    def _apply_bands(self, bands: list[Unread], X: np.ndarray, Y: np.ndarray) -> Stack:
        def multiply(slab: Narrow) -> float:
            first = slab.first_row % len(X)
            rows = slice(first, first + len(slab.indptr) - 1)
            blocks = (X[rows], Y) if self.mirrored else (X, Y[rows])
            multiply_rows(A := self._stack(slab).ready(X.shape[1]), A.indptr, *blocks)
            return entry_size(A, A.indptr)

        if self.mirrored:  # every band adds to all of Y, so they take turns
            Y[:] = 0
            return applied(max(map(multiply, self._read(bands, _narrow))), True)
        return applied(max(self.crew.together(lambda band: multiply(_narrow(band)), bands)), False)

    def _read(self, slabs: Iterable[Unread], read: Callable[[Unread], T]) -> Iterator[T]:
        """In order, and ahead of their use if there are spare threads."""
        if self.held or not self.crew.helpers:
            yield from map(read, slabs)
            return
        running: deque[Future[list[T]]] = deque()
        # Waking a thread is dear, so it is given several.
        for batch in in_batches(slabs, lambda unread: unread.nbytes, SLAB_BYTES):
            running.append(self.crew.pool.submit(list, map(read, batch)))
            if len(running) >= READ_AHEAD:
                yield from running.popleft().result()
        while running:
            yield from running.popleft().result()


def _narrow(unread: Unread) -> Narrow:
    return Narrow(*unread.narrow())
