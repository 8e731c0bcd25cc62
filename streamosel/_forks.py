"""What a forked process must not inherit.

A fork copies pools and locks, but not the threads that serve or hold them. Zarr and fsspec renew
their own event loops, and our own pools last only as long as one call.
"""

import os
import sys
import threading
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

_locks: "weakref.WeakSet[Any]" = weakref.WeakSet()


def fork_safe_lock() -> AbstractContextManager[Any]:
    """A re-entrant lock that is free in a forked child, whichever thread held it in the parent."""
    lock = threading.RLock()
    _locks.add(lock)
    return lock


class Turns:
    """A `fork_safe_lock` for an object that is sent to workers, where it gets a new one."""

    def __init__(self) -> None:
        self.lock = fork_safe_lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Turns, ()


def only_in_this_process(action: Callable[[], object]) -> Callable[[], object]:
    """For cleaning up: a child that lets go of its copy of an object must leave the files."""
    owner = os.getpid()
    return lambda: action() if os.getpid() == owner else None


def _renew_in_child() -> None:
    for lock in _locks:
        lock._at_fork_reinit()  # as the standard library does for its own locks
    # Lazy results and orbits are read on dask's default pools. It makes new ones when it has none.
    threaded: Any = sys.modules.get("dask.threaded")
    if hasattr(threaded, "pools"):
        threaded.default_pool, threaded.pools_lock = None, threading.Lock()
        threaded.pools.clear()


os.register_at_fork(after_in_child=_renew_in_child)
