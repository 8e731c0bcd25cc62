"""Cuts work into tasks of a few seconds, runs them a graph at a time, and notes what is done."""

import contextlib
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from streamosel._engine.checkpoints.workspace import Workspace, checkpoint_seconds
from streamosel._engine.execution.executors import Executor, Inline
from streamosel._engine.execution.progress import Progress
from streamosel._engine.execution.spare_threads import SpareThreads
from streamosel._engine.stream import reading_on

_MOST_ITEMS = 512  # in one graph

Count = Callable[[int], Any]


class Chain(NamedTuple):
    step: Callable[[Any, range], Any]
    start: Callable[[], Any]
    items: Sequence[range]


@dataclass(frozen=True)
class Scheduler:
    workspace: Workspace
    executor: Executor = field(default_factory=Inline)
    progress: Progress = field(default_factory=lambda: Progress(False))
    spare_threads: SpareThreads = field(default_factory=SpareThreads)

    def __reduce__(self) -> tuple[Any, ...]:
        """On a worker, a task does its own work."""
        return Scheduler, (self.workspace,)

    def here(self) -> "Scheduler":
        return replace(self, executor=Inline()) if self.executor.is_remote else self

    def chains(self, chains: dict[str, Chain], label: str) -> list[Callable[[], Any]]:
        """Each graph advances each of them by one task."""
        workspace = self.workspace
        done = {name: workspace.progress.get(name, 0) for name in chains}

        def state(name: str) -> Callable[[], Any]:
            saved = partial(workspace.load, f"{name}/{done[name]}")
            return saved if done[name] else chains[name].start

        total = sum(_size(chain.items) for chain in chains.values())
        before = sum(_size(chains[name].items[:count]) for name, count in done.items())
        with self.progress.phase(label, total, before) as count:
            while todo := [name for name in chains if done[name] < len(chains[name].items)]:
                tasks = []
                for name in todo:
                    (step, _, items), at = chains[name], done[name]
                    ahead = Chain(step, state(name), items[at : at + _MOST_ITEMS])
                    tasks.append(
                        partial(_advance, ahead, workspace, name, at, checkpoint_seconds())
                    )
                for name, taken in zip(todo, self._graph(tasks, label, count), strict=True):
                    workspace.progress[name] = done[name] + taken
                    if done[name]:
                        workspace.discard(f"{name}/{done[name]}")
                    done[name] += taken
        return [state(name) for name in chains]

    def each(
        self, name: str, work: Callable[[range], Any], items: Sequence[range], label: str
    ) -> None:
        done, waves = self.workspace.progress.get(name, 0), 1
        with self.progress.phase(label, _size(items), _size(items[:done])) as count:
            while done < len(items):
                slots, began = min(self.executor.slots, len(items) - done), time.monotonic()
                if self.executor.is_remote:
                    batch = items[done : done + waves * slots]
                    tasks = [partial(_take, work, batch[i::slots], math.inf) for i in range(slots)]
                else:  # threads help themselves, so none waits for another until the time is up
                    queue = iter(list(items[done : done + _MOST_ITEMS]))
                    tasks = [partial(_take, work, queue, checkpoint_seconds())] * slots
                done += sum(self._graph(tasks, label, count))
                self.workspace.progress[name] = done
                waves = next_size(waves, time.monotonic() - began, _MOST_ITEMS // slots)

    def _graph(
        self, tasks: Sequence[Callable[[Count], int]], label: str, count: Count
    ) -> list[int]:
        # Before work and not after it, since the last work of a run needs no checkpoint.
        self.workspace.checkpoint()
        if self.executor.is_remote:
            self.workspace.flush()  # workers see only what is on disk
            answers = self.executor.run([partial(_remotely, t, self.workspace) for t in tasks])
            count(sum(steps for _, steps in answers))
            return [taken for taken, _ in answers]

        def counted(steps: int) -> None:
            self.spare_threads.raise_if_stopped()
            count(steps)

        self.spare_threads.crowded = len(tasks) > 1 and self.executor.slots > 1
        executor = self.executor if label or len(tasks) > 1 else Inline()
        taken = executor.run([partial(task, counted) for task in tasks])
        self.spare_threads.crowded = False
        return taken


def next_size(size: int, seconds: float, most: int) -> int:
    """How much to put in the next graph, so that it takes about one checkpoint interval."""
    return max(1, min(int(size * checkpoint_seconds() / max(seconds, 1e-6)), 16 * size, most))


def _size(items: Sequence[range]) -> int:
    return sum(map(len, items))


def _within(seconds: float, items: Iterable[range], count: Count) -> Iterator[range]:
    deadline = time.monotonic() + seconds
    for item in items:
        yield item
        count(len(item))
        if time.monotonic() > deadline:
            return


def _take(
    work: Callable[[range], Any], items: Iterable[range], seconds: float, count: Count
) -> int:
    taken = 0
    for item in _within(seconds, items, count):
        work(item)
        taken += 1
    return taken


def _advance(
    chain: Chain, workspace: Workspace, name: str, done: int, seconds: float, count: Count
) -> int:
    state, taken = chain.start(), 0
    with contextlib.closing(reading_on(chain.items)) as items:
        for item in _within(seconds, items, count):
            state, taken = chain.step(state, item), taken + 1
    workspace.save(f"{name}/{done + taken}", state)
    return taken


def _remotely(task: Callable[[Count], int], workspace: Workspace) -> tuple[int, int]:
    """On a worker, all that a task wrote is durable before it reports back."""
    counts: list[int] = []
    taken = task(counts.append)
    workspace.flush()
    return taken, sum(counts)
