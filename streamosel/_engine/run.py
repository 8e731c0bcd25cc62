"""What a method is written against: chains, maps and loops that checkpoint themselves.

A method is an ordinary function of a `Run`. To resume, it is called again from the top, and each
named piece of work that the journal lists as done is skipped. Tasks may run twice, anywhere: they
get a `Run` of their own, exchange data only through records, and never change what they load.
"""

import contextlib
import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from streamosel._engine.budget import READ_AHEAD
from streamosel._engine.executors import Cluster, Inline
from streamosel._engine.progress import Progress
from streamosel._engine.stream import Piece, Stream
from streamosel._engine.workspace import Record, Workspace, checkpoint_seconds
from streamosel._kernels.buffers import recycled
from streamosel._store.arrays import Array
from streamosel._store.remote import RemoteLocation
from streamosel._store.sources import Operators, StoredMatrices

# A segment, the unit of checkpoints and of replay, is bounded in vectors, in matrices and in steps.
SEGMENT_BYTES = 32 << 20
_SEGMENT_READ = 64 << 20
_SEGMENT_STEPS = 8192
_MOST_ITEMS = 512  # in one graph

Stage = Callable[["Run", Any, Record], Record]
Start = Callable[["Run"], Record]
Chain = tuple[Stage, Start, Sequence[Any]]


def given(*arrays: np.ndarray) -> Start:
    return lambda _: arrays


def segment_length(stream: Stream, width: int) -> int:
    """How many steps' blocks of `width` vectors a task may hold."""
    most = 64 if isinstance(stream.source, Operators) else _SEGMENT_STEPS
    vectors = SEGMENT_BYTES // (8 * stream.source.dim * width)
    length = max(1, min(vectors, _SEGMENT_READ // stream.step_bytes, most))
    return length - length % (1 << max(length.bit_length() - 2, 0))  # round, as slabs are


@dataclass(frozen=True)
class Run:
    stream: Stream
    workspace: Workspace
    executor: Inline = field(default_factory=Inline)
    progress: Progress = field(default_factory=lambda: Progress(False))
    seed: int = 0
    prefix: str = ""
    notes: list[str] = field(default_factory=list)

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
    def has_adjoint(self) -> bool:
        return not isinstance(self.stream.source, Operators) or self.stream.source.has_adjoint

    def warn(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def random(self, purpose: int, *shape: int) -> np.ndarray:
        """Columns of about unit length, which depend on the seed and the purpose alone."""
        values = np.random.default_rng([self.seed, purpose]).random(out=recycled(*shape))
        values -= 0.5
        values *= np.sqrt(12 / shape[0])
        return values

    def part(self, name: str, steps: range | None = None) -> "Run":
        """A run on some of the steps, counted from 0. Given a name, its records are its own."""
        stream = self.stream if steps is None else self.stream.part(steps)
        return replace(self, stream=stream, prefix=f"{self.prefix}{name}/" if name else self.prefix)

    def adjoint(self) -> "Run":
        """The run on the transposed matrices in reverse order: its step n is our `length` - n."""
        return replace(self, stream=replace(self.stream, mirrored=not self.stream.mirrored))

    def holding(self) -> "Run":
        """For many passes: keeps the matrices in memory if the budget has room to spare."""
        if isinstance(self.executor, Cluster):
            return self
        return replace(self, stream=self.stream.holding(self.workspace.cache_bytes))

    def here(self) -> "Run":
        """For work too light to send anywhere."""
        return replace(self, executor=Inline())

    @contextlib.contextmanager
    def detached(self, steps: range) -> Iterator["Run"]:
        """A whole computation inside one task, with no checkpoints of its own."""
        workspace = Workspace(None, self.workspace.cache_bytes)
        with contextlib.closing(workspace):
            yield Run(self.stream.part(steps), workspace, seed=self.seed)

    def segments(self, width: int, cuts: Iterable[int] = ()) -> list[range]:
        regular = range(0, self.length, segment_length(self.stream, width))
        return [range(*ends) for ends in itertools.pairwise(sorted({*regular, *cuts, self.length}))]

    def pieces(self, steps: range) -> Iterator[Piece]:
        return self.stream.pieces(steps)

    def save(self, name: str, key: int, *arrays: Any) -> None:
        self.workspace.save(f"{self.prefix}{name}/{key}", tuple(map(np.asarray, arrays)))

    def load(self, name: str, key: int) -> Record:
        return self.workspace.load(f"{self.prefix}{name}/{key}")

    def discard(self, name: str) -> None:
        self.workspace.discard(self.prefix + name)

    def write(self, array: Array, index: int, block: np.ndarray) -> None:
        """Write the `index`-th chunk of a result's array."""
        self.workspace.wrote(array.write(index, block))

    def remember(self, name: str, make: Callable[["Run"], Sequence[Any]]) -> Record:
        """`make(part)`, once. All but its answer is then discarded."""
        if self.prefix + name not in self.workspace.progress:
            self.save(name, 0, *make(self.part(f"{name}/work")))
            self.workspace.progress[self.prefix + name] = 1
            self.discard(f"{name}/work")
            self.workspace.checkpoint()
        return self.load(name, 0)

    def iterate(self, name: str, body: Callable[[int], bool], label: str = "") -> int:
        """Call `body(i)` for i = 0, 1, ... until it returns true; return that i.

        Round i keeps its records under f"{name}/{i}", and may load those of round i - 1.
        """
        key = f"{self.prefix}{name}/round"
        i, finished = self.workspace.progress.get(key, (0, False))
        with self.progress.phase("" if finished else label, None, i, "iteration") as count:
            while not finished:
                finished = bool(body(i))
                self.workspace.progress[key] = (i + 1, finished)
                self.discard(f"{name}/{i - 1}")
                self.workspace.checkpoint()
                i += 1
                count(1)
        return i - 1

    def chain(
        self, name: str, stage: Stage, start: Start, items: Sequence[Any], label: str = ""
    ) -> Record:
        """Pass a state through `stage(run, item, state)` for each item, and return the last."""
        if not items:
            return start(self)
        self.chains({name: (stage, start, items)}, label)
        return self.load(f"{name}/state", len(items))

    def chains(self, lanes: dict[str, Chain], label: str = "") -> None:
        """Several chains at once. Each graph advances each of them by one timed leg."""
        progress = self.workspace.progress
        done = {name: progress.get(self.prefix + name, 0) for name in lanes}
        total = sum(_size(items) for _, _, items in lanes.values())
        before = sum(_size(lanes[name][2][:count]) for name, count in done.items())
        with self.progress.phase(label, total, before) as count:
            while todo := [name for name, lane in lanes.items() if done[name] < len(lane[2])]:
                legs = []
                for name in todo:
                    stage, start, items = lanes[name]
                    ahead = items[done[name] : done[name] + _MOST_ITEMS]
                    legs.append(
                        partial(_leg, name, stage, start, ahead, done[name], checkpoint_seconds())
                    )
                for name, taken in zip(todo, self._graph(legs, label, count), strict=True):
                    progress[self.prefix + name] = done[name] + taken
                    if done[name]:
                        self.discard(f"{name}/state/{done[name]}")
                    done[name] += taken

    def map(
        self, name: str, work: Callable[["Run", Any], None], items: Sequence[Any], label: str = ""
    ) -> None:
        """Call `work(run, item)` for every item, many at a time."""
        done = self.workspace.progress.get(self.prefix + name, 0)
        waves = 1
        with self.progress.phase(label, _size(items), _size(items[:done])) as count:
            while done < len(items):
                slots, began = min(self.executor.slots, len(items) - done), time.monotonic()
                if isinstance(self.executor, Cluster):
                    batch = items[done : done + waves * slots]
                    shares = [partial(_each, work, batch[i::slots], math.inf) for i in range(slots)]
                else:  # threads help themselves, so none waits for another until the time is up
                    queue = iter(list(items[done : done + _MOST_ITEMS]))
                    shares = [partial(_each, work, queue, checkpoint_seconds())] * slots
                done += sum(self._graph(shares, label, count))
                self.workspace.progress[self.prefix + name] = done
                waves = next_size(waves, time.monotonic() - began, _MOST_ITEMS // slots)

    def _graph(
        self, tasks: Sequence[Callable[..., Any]], label: str, count: Callable[[int], Any]
    ) -> list[Any]:
        # Before work and not after it, since the last work of a run needs no checkpoint.
        self.workspace.checkpoint()
        if isinstance(self.executor, Cluster):
            self.workspace.flush()  # workers see only what is on disk
            stream = replace(self.stream, readers=None, stop=None, held=())
            place = (
                stream,
                self.workspace.folder,
                self.workspace.cache_bytes,
                self.seed,
                self.prefix,
            )
            answers = self.executor.run([partial(_remotely, task, *place) for task in tasks])
            count(sum(steps for _, steps in answers))
            return [answer for answer, _ in answers]
        # When every core has a task, reading ahead on a further thread would only compete.
        crowded = len(tasks) > 1 and self.executor.slots > 1 and not is_remote(self.stream)
        stream = replace(self.stream, readers=None) if crowded else self.stream
        site = Run(stream, self.workspace, seed=self.seed, prefix=self.prefix)
        executor = self.executor if label or len(tasks) > 1 else site.executor
        return executor.run([partial(task, site, count) for task in tasks])


def is_remote(stream: Stream) -> bool:
    source = stream.source
    return isinstance(source, StoredMatrices) and isinstance(source.location, RemoteLocation)


def next_size(size: int, seconds: float, most: int) -> int:
    """How much to put in the next graph, so that it takes about one checkpoint interval."""
    return max(1, min(int(size * checkpoint_seconds() / max(seconds, 1e-6)), 16 * size, most))


def _size(items: Sequence[Any]) -> int:
    return sum(len(item) if isinstance(item, range) else 1 for item in items)


def _each(
    work: Callable[[Run, Any], None],
    items: Iterable[Any],
    seconds: float,
    site: Run,
    count: Callable[[int], Any],
) -> int:
    deadline, taken = time.monotonic() + seconds, 0
    for item in items:
        site.stream.raise_if_stopped()
        work(site, item)
        taken += 1
        count(_size([item]))
        if time.monotonic() > deadline:
            break
    return taken


def _leg(
    name: str,
    stage: Stage,
    start: Start,
    items: Sequence[Any],
    done: int,
    seconds: float,
    site: Run,
    count: Callable[[int], Any],
) -> int:
    deadline = time.monotonic() + seconds
    state = site.load(f"{name}/state", done) if done else start(site)
    taken = 0
    for item in items:
        state = stage(site, item, state)
        taken += 1
        count(_size([item]))
        if time.monotonic() > deadline:
            break
    site.save(f"{name}/state", done + taken, *state)
    return taken


def _remotely(
    task: Callable[..., Any], stream: Stream, folder: Any, cache_bytes: int, seed: int, prefix: str
) -> tuple[Any, int]:
    """On a worker, all that a task wrote is durable before it reports back."""
    workspace = Workspace(folder, cache_bytes)
    counts: list[int] = []
    with ThreadPoolExecutor(READ_AHEAD) as readers:
        if is_remote(stream):  # otherwise a further thread would only compete with other tasks
            stream = replace(stream, readers=readers, helpers=READ_AHEAD)
        answer = task(Run(stream, workspace, seed=seed, prefix=prefix), counts.append)
    workspace.flush()
    return answer, sum(counts)
