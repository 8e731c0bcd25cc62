"""Spare threads, and the signal that ends a run's tasks."""

import contextlib
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from streamosel._engine.execution.budget import READ_AHEAD, Plan
from streamosel._engine.execution.sharing import Sharing
from streamosel._store.matrices.slabs import SLAB_BYTES

T = TypeVar("T")


class StoppedError(Exception):
    """The run is ending, so this task need not finish."""


class SpareThreads:
    """The spare threads that read ahead for a task, or share a heavy step with it.

    `fetching` is the run's plan, if its matrices come from a server.
    """

    def __init__(
        self, size: int = 0, slow_reads: bool = False, fetching: Plan | None = None
    ) -> None:
        self.slow_reads, self.size = slow_reads, max(size, READ_AHEAD * slow_reads)
        # A thread for each spare core, so that one reads ahead first and then helps.
        self.pool = ThreadPoolExecutor(max(self.size + slow_reads, 1), "streamosel-read")
        self._cores, self.fetching = size, fetching
        self.crowded = self.stopped = False
        self._sharing: dict[Hashable, Sharing] = defaultdict(Sharing)

    def __reduce__(self) -> tuple[Any, ...]:
        return SpareThreads, (0, self.slow_reads, self.fetching)

    @property
    def helpers(self) -> int:
        """When every core has a task, a further thread would only compete, unless it waits."""
        return 0 if self.crowded and not self.slow_reads else self.size

    @property
    def idle_cores(self) -> int:
        return 0 if self.crowded else self._cores

    @property
    def fetching_bytes(self) -> int:
        """What one task may hold of matrices that are on their way from a server."""
        assert self.fetching
        # A worker has no spare cores, and cannot tell how many of its tasks are running.
        is_alone = self._cores and not self.crowded
        sharers = 1 if is_alone else self.fetching.tasks
        return READ_AHEAD * SLAB_BYTES + self.fetching.fetching_bytes // sharers

    @contextlib.contextmanager
    def for_steps(self, count: int, kind: Hashable) -> Iterator[int]:
        """How many threads should share so many steps, judged by earlier steps of this kind."""
        if not self.idle_cores:
            yield 1
            return
        with self._sharing[kind].timed(count) as is_shared:
            yield 1 + self.idle_cores * is_shared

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

    def ahead(self, work: Callable[[Any], T], batches: Iterable[list[Any]]) -> Iterator[T]:
        """`work` for each item in order, done by the spare threads a few batches early."""
        running: deque[Future[list[T]]] = deque()
        for batch in batches:
            running.append(self.pool.submit(list, map(work, batch)))
            if len(running) >= READ_AHEAD:
                yield from running.popleft().result()
        while running:
            yield from running.popleft().result()
