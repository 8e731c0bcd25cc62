"""The verbs in which a method is written. They bring threads, clusters, checkpoints and progress.

To resume, a method is called again from the top, and each piece of work that the journal lists as
done is skipped. A piece is known by the function that asks for it and by how often that has, so a
method must ask in the same order each time. Tasks may run twice, anywhere.
"""

import contextlib
import itertools
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from streamosel._backends.interface import Backend
from streamosel._engine.checkpoints.tables import Long, Table
from streamosel._engine.checkpoints.workspace import Workspace
from streamosel._engine.execution.schedule import Chain, Scheduler
from streamosel._engine.stream import Stream
from streamosel._numerics.buffers import recycled
from streamosel._store.grid import Grid
from streamosel._store.results.arrays import Array

S = TypeVar("S")
T = TypeVar("T")


@dataclass
class _Names:
    prefix: str = ""
    asked: Counter[str] = field(default_factory=Counter)

    def new(self) -> str:
        frame: Any = sys._getframe()
        while frame.f_globals is globals():
            frame = frame.f_back
        caller = frame.f_code.co_qualname.replace("<", "").replace(">", "")
        self.asked[caller] += 1
        return f"{self.prefix}{caller}-{self.asked[caller]}"

    @contextlib.contextmanager
    def under(self, name: str) -> Iterator[None]:
        outer, self.prefix, self.asked = (self.prefix, self.asked), f"{name}/", Counter()
        try:
            yield
        finally:
            self.prefix, self.asked = outer


@dataclass(frozen=True)
class Run:
    stream: Stream
    scheduler: Scheduler
    seed: int = 0
    notes: list[str] = field(default_factory=list)
    names: _Names = field(default_factory=_Names)

    @property
    def length(self) -> int:
        return len(self.stream.extent)

    @property
    def dim(self) -> int:
        return self.stream.source.dim

    @property
    def dt(self) -> float:
        return self.stream.source.description.dt

    @property
    def grid(self) -> Grid | None:
        return self.stream.source.description.grid

    @property
    def has_adjoint(self) -> bool:
        return self.stream.source.has_adjoint

    @property
    def backend(self) -> Backend:
        return self.stream.backend

    @property
    def workspace(self) -> Workspace:
        return self.scheduler.workspace

    def warn(self, *messages: str) -> None:
        self.notes.extend(message for message in messages if message not in self.notes)

    def random(self, purpose: int, *shape: int) -> np.ndarray:
        """Columns of about unit length, which depend on the seed and the purpose alone."""
        values = np.random.default_rng([self.seed, purpose]).random(out=recycled(*shape))
        values -= 0.5
        values *= np.sqrt(12 / shape[0])
        return values

    def part(self, steps: range) -> "Run":
        """The run on some of the steps, counted from 0."""
        return replace(self, stream=self.stream.part(steps))

    def adjoint(self) -> "Run":
        """The run on the transposed matrices in reverse order: its step n is our `length` - n."""
        return replace(self, stream=self.stream.adjoint())

    def holding(self) -> "Run":
        """For many passes: keeps the matrices in memory if the budget has room to spare."""
        room = 0 if self.scheduler.executor.is_remote else self.workspace.cache_bytes
        return replace(self, stream=self.stream.holding(room))

    def here(self) -> "Run":
        """For work too light to send to another process."""
        return replace(self, scheduler=self.scheduler.here())

    def segments(self, width: int, cuts: Iterable[int] = ()) -> list[range]:
        """All the steps, in stretches over which a task can hold `width` vectors."""
        ends = {*range(0, self.length, self.stream.segment_length(width)), *cuts, self.length}
        return [range(*pair) for pair in itertools.pairwise(sorted(ends | self.stream.restarts()))]

    def table(self, segments: Sequence[range]) -> Table:
        """An empty table, for tasks to fill."""
        return Table(self.workspace, self.names.new(), sorted(segments, key=lambda s: s.start))

    def write(self, array: Array, chunk: range, values: np.ndarray) -> None:
        """Write one chunk of a result's array."""
        self.workspace.wrote(array.write(chunk.start // array.rows, values))

    def once(self, make: Callable[[], T]) -> T:
        """`make()`, which a resumed run does not repeat. Tables that it makes do not outlast it."""
        name, before = self.names.new(), len(self.notes)
        if name not in self.workspace.progress:
            with self.names.under(f"{name}/work"):
                self.workspace.save(f"{name}/answer", (make(), self.notes[before:]))
            self.workspace.finish(name, 1, discarding=f"{name}/work")
        answer, notes = self.workspace.load(f"{name}/answer")
        self.warn(*notes)
        return answer

    def fold(
        self, step: Callable[[S, range], S], state: S, segments: Sequence[range], label: str = ""
    ) -> S:
        """state = step(state, segment), for each segment in turn."""
        return self.folds([Chain(step, lambda: state, segments)], label)[0]()

    def folds(self, chains: Sequence[Chain], label: str = "") -> list[Callable[[], Any]]:
        """Several folds at once. Returns what loads the last state of each."""
        return self.scheduler.chains({self.names.new(): chain for chain in chains}, label)

    def scan(
        self,
        step: Callable[[S, range], tuple[S, T]],
        state: S,
        segments: Sequence[range],
        label: str = "",
    ) -> tuple[S, Table[T]]:
        """A fold whose steps also give a record each."""
        ((last, table),) = self.scans([Chain(step, lambda: state, segments)], label)
        return last(), table

    def scans(self, chains: Sequence[Chain], label: str = "") -> list[tuple[Callable, Table]]:
        """Several scans at once. Returns for each what loads its last state, and its table."""

        def recording(step: Callable, table: Table, state: S, segment: range) -> S:
            state, table[segment] = step(state, segment)
            return state

        tables = [self.table(chain.items) for chain in chains]
        chains = [
            chain._replace(step=partial(recording, chain.step, table))
            for chain, table in zip(chains, tables, strict=True)
        ]
        return list(zip(self.folds(chains, label), tables, strict=True))

    def each(self, work: Callable[[range], Any], items: Sequence[range], label: str = "") -> None:
        """Call `work(item)` for every item, many at a time."""
        self.scheduler.each(self.names.new(), work, items, label)

    def map(self, work: Callable[[range], T], items: Sequence[range], label: str = "") -> Table[T]:
        table = self.table(items)
        self.each(lambda item: table.__setitem__(item, work(item)), items, label)
        return table

    def apart(
        self, solve: Callable[["Run", range], T], items: Sequence[range], heavy: bool, label: str
    ) -> Table[T]:
        """A map of whole computations, each with a run of its own.

        They are a task each; or if `heavy` they take turns, with checkpoints and all the workers.
        """
        table = self.table(items)

        def fill(run: Run, item: range) -> None:
            table[item] = solve(run, item)

        def task(item: range) -> list[str]:
            with contextlib.closing(Workspace(None, self.workspace.cache_bytes)) as workspace:
                fill(own := Run(self.stream, Scheduler(workspace), self.seed), item)
            return own.notes

        if self.once(lambda: heavy):  # a resumed run keeps to this, whatever its resources
            with self.scheduler.progress.phase(label, sum(map(len, items))) as count:
                for item in items:
                    self.once(partial(fill, self, item))
                    count(len(item))
        else:
            self.warn(*dict.fromkeys(itertools.chain(*self.map(task, items, label))))
        return table

    def iterate(
        self, start: Callable[[], S], step: Callable[[S], S], until: Callable[[S], Any], label: str
    ) -> S:
        """state = step(state), from `start()`. Tables last until the following round has ended."""
        name = self.names.new()
        done = self.workspace.progress.get(name, 0)
        state: Any = self.workspace.load(f"{name}/{done - 1}/state") if done else None
        with self.scheduler.progress.phase(label, None, done, "iteration") as count:
            while not (done and until(state)):
                with self.names.under(f"{name}/{done}"):
                    state = step(state) if done else start()
                self.workspace.save(f"{name}/{done}/state", state)
                self.workspace.finish(name, done + 1, discarding=f"{name}/{done - 1}")
                done += 1
                count(1)
        return state

    def keep(self, x: Long) -> tuple[Long, np.ndarray]:
        """Work out a long vector and store it. Also returns the norms of its columns."""
        table = self.table(x.segments)

        def work(segment: range) -> np.ndarray:
            table[segment] = X = x[segment]
            return np.einsum("nij,nij->j", X, X)

        squares = (self if len(x.segments) > 1 else self.here()).map(work, x.segments)
        return Long.of(x.segments, table), np.sqrt(sum(squares))
