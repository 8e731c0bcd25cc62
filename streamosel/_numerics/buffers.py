"""Large scratch arrays whose memory is used again.

Fresh pages from the operating system cost more than the arithmetic that fills them.
"""

import contextlib
import math
import mmap
import threading
import weakref
from collections import deque
from typing import Any

import numpy as np

_SMALL, _HUGE_PAGE, _LARGE = 1 << 17, 2 << 20, 16 << 20
_MOST_IDLE = 48


class _Memory(mmap.mmap):
    thread: int


# Only atomic operations touch this, as a finaliser may run at any point of any thread.
_idle: deque[_Memory] = deque(maxlen=_MOST_IDLE)


def recycled(*shape: int, dtype: Any = np.float64) -> np.ndarray:
    """Like `np.empty`, and aligned to a page if large. It is reused once no view of it is left."""
    count = math.prod(shape)
    size = count * np.dtype(dtype).itemsize
    if size < _SMALL:
        return np.empty(shape, dtype)
    memory = _take(size)
    array = np.frombuffer(memory, dtype, count)
    weakref.finalize(array, _idle.append, memory)
    return array.reshape(shape)


def release() -> None:
    """Give idle memory back."""
    _idle.clear()


def _take(size: int) -> _Memory:
    # Few distinct sizes make for many matches.
    size += -size % (_HUGE_PAGE if size >= _HUGE_PAGE else 1 << (size - 1).bit_length())
    thread = threading.get_ident()
    fitting = [memory for memory in _idle.copy() if size <= len(memory) <= size * 1.25]
    # What this thread used last may still be in its core's cache.
    for memory in sorted(fitting, key=lambda memory: memory.thread == thread)[::-1]:
        with contextlib.suppress(ValueError, IndexError):  # another thread was quicker
            _idle.remove(memory)
            memory.thread = thread
            return memory
    # Idle memory makes way for a large newcomer, so that keeping it hardly raises the peak.
    freed = 0
    with contextlib.suppress(IndexError):
        while size >= _LARGE and freed < size:
            freed += len(_idle.popleft())
    memory = _Memory(-1, size, flags=mmap.MAP_PRIVATE)
    memory.thread = thread
    if size >= _HUGE_PAGE and hasattr(mmap, "MADV_HUGEPAGE"):
        with contextlib.suppress(OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
    return memory
