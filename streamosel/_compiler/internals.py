"""All that we use of Numba's private interfaces, each for a reason that its public ones leave open.

Nothing imports this file without being ready for it to fail. Kernels are then compiled without a
cache, and the solvers use the plain back end.
"""

import contextlib
import os
import pickle
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import serialize
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from numba.core.registry import cpu_target

# A child that was forked while another thread compiled would wait for this lock for ever.
os.register_at_fork(
    before=global_compiler_lock.acquire,
    after_in_parent=global_compiler_lock.release,
    after_in_child=global_compiler_lock.release,
)

_libraries: list[Any] = []  # which own the machine code


def options(allocates: bool) -> dict[str, bool]:
    """For `njit`. Counting references to arrays costs as much as a small matrix's step."""
    return {"_nrt": allocates, "no_cfunc_wrapper": True}


def machine_code(stem: str, write: Callable[[Any, str], None]) -> int:
    """The address of the function that `write(module, name)` adds to an LLVM module."""
    with global_compiler_lock:
        name = f"{stem}_{len(_libraries)}"
        library = cpu_target.target_context.codegen().create_library(name)
        module = library.create_ir_module(name)
        write(module, name)
        library.add_ir_module(module)
        _libraries.append(library)
        return library.get_pointer_to_function(name)


def cache_safely(kernel: Any, sources: bytes) -> None:
    """Give a kernel a cache that is stale once `sources` changes.

    Numba's own cache stops a run if the disk is full, loads damaged machine code, and notices a
    change to a kernel's own file but not to the kernels that it calls.
    """
    with contextlib.suppress(RuntimeError, OSError):  # no folder is writable
        kernel._cache = _Cache(kernel.py_func, sources)


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any], sources: bytes) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), sources
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # a full disk, or a damaged index that must stay
            super().save_overload(sig, data)


class _CheckedFiles(IndexDataCacheFile):
    """Each entry has a checksum, because damaged machine code would crash or give wrong numbers.

    It also says what it is for. Numba writes the index first, so after a failed write the index
    can point to an older file with other code in it.
    """

    def save(self, key: Any, data: Any) -> None:
        packed = serialize.dumps(((self._version, self._source_stamp, key), data))
        super().save(key, (zlib.crc32(packed), packed))

    def load(self, key: Any) -> Any:
        """None makes Numba compile the kernel and save it again, which heals the cache."""
        try:
            if (entry := super().load(key)) and entry[0] == zlib.crc32(entry[1]):
                purpose, data = pickle.loads(entry[1])
                if purpose == (self._version, self._source_stamp, key):
                    return data
        except Exception:  # unpickling garbage can raise anything
            with contextlib.suppress(OSError):
                self.flush()
        return None


@contextlib.contextmanager
def caching_only(may_cache: Callable[[Any], bool]) -> Iterator[None]:
    """Meanwhile, `cache=True` is ignored for the Python functions that fail this test."""
    enable = Dispatcher.enable_caching

    def if_allowed(self: Any) -> None:
        if may_cache(self.py_func):
            enable(self)

    Dispatcher.enable_caching = if_allowed  # type: ignore[method-assign]
    try:
        yield
    finally:
        Dispatcher.enable_caching = enable  # type: ignore[method-assign]
