"""Moving large buffers to and from a local disk without the page cache, where that is allowed.

It takes a fraction of the processor time, and leaves the cache to what is read again. Whatever is
not moved this way, for any reason, is left for an ordinary read or write, where a real fault shows.
"""

import contextlib
import fcntl
import os
import time
from collections.abc import Iterator
from mmap import PAGESIZE
from typing import Any, BinaryIO

import numpy as np

from streamosel._numerics.buffers import recycled

_LEAST_BYTES = 1 << 18
_SLOW = 4e8  # bytes a second for one reader, below which a disk is better read through the cache
_MOST_CREDIT = 0.25  # seconds
_credit: dict[int, float] = {}  # by device: how far its reads are ahead of that rate


@contextlib.contextmanager
def _uncached(descriptor: int) -> Iterator[None]:
    flags = fcntl.fcntl(descriptor, fcntl.F_GETFL)
    with contextlib.suppress(OSError):
        fcntl.fcntl(descriptor, fcntl.F_SETFL, flags | os.O_DIRECT)
    with contextlib.suppress(OSError):
        yield
    fcntl.fcntl(descriptor, fcntl.F_SETFL, flags)


def write_directly(file: BinaryIO, part: Any) -> memoryview:
    """Append what can be of a run of bytes, and return the rest."""
    view, written = memoryview(part), 0
    large = len(view) >= 4 * _LEAST_BYTES and hasattr(os, "O_DIRECT")
    if large and not (np.frombuffer(view, np.uint8).ctypes.data | file.tell()) % PAGESIZE:
        file.flush()
        with _uncached(file.fileno()):
            written = os.write(file.fileno(), view[: len(view) - len(view) % PAGESIZE])
        file.seek(0, os.SEEK_END)
    return view[written:]


def read_directly(descriptor: int, offset: int, count: int) -> np.ndarray | None:
    """All of these bytes, if they are not cached and the disk is fast.

    Asking whether they are cached brings in the page that is asked about. So what is wanted a
    second time, by any process, is read through the cache and stays there.
    """
    if count < _LEAST_BYTES or is_cached(descriptor, offset + count // 2):
        return None
    if (credit := _credit.get(device := os.fstat(descriptor).st_dev, _MOST_CREDIT)) < 0:
        return None
    before = offset % PAGESIZE
    pages = recycled(before + count + -(before + count) % PAGESIZE, dtype=np.uint8)
    got, began = 0, time.monotonic()
    with contextlib.suppress(OSError):
        # A descriptor of its own, as other threads may be reading through the cache.
        own = os.open(f"/proc/self/fd/{descriptor}", os.O_RDONLY | os.O_DIRECT)
        try:
            got = os.preadv(own, [pages.data], offset - before)
        finally:
            os.close(own)
    _credit[device] = min(credit + got / _SLOW - (time.monotonic() - began), _MOST_CREDIT)
    return pages[before : before + count] if got >= before + count else None


def is_cached(descriptor: int, offset: int) -> bool:
    """True also where the system does not say."""
    try:
        os.preadv(descriptor, [bytearray(1)], offset, os.RWF_NOWAIT)
    except (OSError, AttributeError, NotImplementedError) as error:
        return not isinstance(error, BlockingIOError)
    return True
