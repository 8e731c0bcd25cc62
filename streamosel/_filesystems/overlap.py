"""Keeping many requests in flight, so that a server's bandwidth is the limit and not its delay."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from functools import partial
from typing import Any, TypeVar

from streamosel._filesystems.waiting import started

T = TypeVar("T")

# With round trips of 30 ms, this many keep the processor that signs the requests busy.
AT_ONCE = 32
# What arrives is held twice for a moment, while its pieces are joined and while it is copied.
COPIES = 2
# A reader may stop at any time, and what is ahead of it is then fetched in vain. On a slow network
# that would take long, so beyond a first allowance it is only what the reader takes in this time.
_AHEAD_SECONDS, _FIRST_BYTES = 0.25, 48 << 20


def overlapped(
    work: Callable[[Any], T],
    items: Iterable[Any],
    at_once: int = AT_ONCE,
    size_of: Callable[[Any], int] = lambda item: 0,
    most_bytes: int = 0,
) -> Iterator[T]:
    """`work` for each item in order, begun early. An error is raised only when its turn comes.

    The items that are under way take `most_bytes` or less between them; a larger one goes alone.
    This is for reading: nothing waits for the work that a reader leaves behind.
    """
    running: deque[tuple[Future[T], int]] = deque()
    held, taken, began = 0, 0, time.monotonic()

    def room() -> float:
        rate = taken / max(time.monotonic() - began, _AHEAD_SECONDS)
        return min(max(rate * _AHEAD_SECONDS, _FIRST_BYTES), most_bytes)

    def take() -> T:
        nonlocal held, taken
        answer, size = running.popleft()
        held, taken = held - size, taken + size
        return answer.result()

    for item in items:
        size = size_of(item)
        while running and (len(running) >= at_once or held + size > room()):
            yield take()
        running.append((started(partial(work, item)), size))
        held += size
    while running:
        yield take()


def all_together(work: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """`work` for each item. A failure is raised once the rest has ended, so no write lands late."""
    answers: list[Future[T]] = []
    for item in items:
        if len(answers) >= AT_ONCE and answers[-AT_ONCE].exception():
            break
        answers.append(started(partial(work, item)))
    wait(answers)
    return [answer.result() for answer in answers]
