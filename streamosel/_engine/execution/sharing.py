"""Whether threads should share the steps of a walk, found by trying both ways.

Sharing moves the vectors between the cores' caches at every step. What that costs depends on the
processor, and on a virtual machine it changes by the minute. Either way gives the same bits.
"""

import contextlib
import time
from collections.abc import Iterator

_HEAVY_SECONDS = 2e-3  # a shared step that takes this long dwarfs the cost of sharing
_RETRY_FACTOR = 20  # the slower way is tried again for one part in so many of the time


class Sharing:
    """For steps of one kind."""

    def __init__(self) -> None:
        self._seconds = {True: 0.0, False: 0.0}  # of a step, by whether it is shared; 0 if untried
        self._retry_at = 0.0

    @contextlib.contextmanager
    def timed(self, steps: int) -> Iterator[bool]:
        """Say whether to share so many steps, and note how long they take."""
        seconds, began = self._seconds, time.perf_counter()
        is_heavy = seconds[True] > _HEAVY_SECONDS
        is_retry = not is_heavy and all(seconds.values()) and began > self._retry_at
        is_shared = is_heavy or (seconds[True] <= seconds[False]) != is_retry
        yield is_shared
        took = time.perf_counter() - began
        if is_retry or not seconds[is_shared]:
            self._retry_at = began + _RETRY_FACTOR * took
        # A delay may be chance, so it is only half believed.
        each = took / steps
        seconds[is_shared] = min(each, (each + (seconds[is_shared] or each)) / 2)
