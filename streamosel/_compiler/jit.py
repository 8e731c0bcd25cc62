"""The two ways in which code is compiled: as a kernel, or as a part of the kernels that call it."""

import contextlib
import gc
import hashlib
import os
import pickle
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.core import compiler, serialize
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.imputils import impl_ret_borrowed, lower_builtin
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global

# A child that was forked while another thread compiled would wait for this lock for ever.
os.register_at_fork(
    before=global_compiler_lock.acquire,
    after_in_parent=global_compiler_lock.release,
    after_in_child=global_compiler_lock.release,
)


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile without the GIL, and cache the machine code wherever a folder is writable.

    With `allocates=False` it counts no references, which is faster to compile and to run. It may
    then neither make an array nor return one.
    """
    if function is None:
        return partial(kernel, **options)
    options["_nrt"] = options.pop("allocates", True)
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    made: Any = numba.njit(function, **options)
    if hasattr(made, "compile"):  # not with NUMBA_DISABLE_JIT
        made.compile = partial(_uncollected, made.compile)
        # There is no cache if no folder is writable, or if Numba's internals have changed.
        with contextlib.suppress(RuntimeError, OSError, AttributeError):
            made._cache = _Cache(function)
    return made


class _Cache(FunctionCache):
    """The cache only saves time, so a fault in it must not stop a run."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Numba notices a change to a kernel's own file, but not to the kernels that it calls.
        stamp = self._impl.locator.get_source_stamp(), _all_sources()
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


@cache
def _all_sources() -> bytes:
    package = Path(__file__).parents[1]
    shared = ("_compiler/*.py", "_numerics/*.py", "_backends/**/*.py", "**/*_kernels.py")
    files = sorted(file for pattern in shared for file in package.glob(pattern))
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).digest()


def _uncollected(work: Callable[..., Any], *arguments: Any) -> Any:
    """The compiler makes millions of objects, which the collector would search again and again."""
    was = gc.isenabled()
    gc.disable()
    try:
        return work(*arguments)
    finally:
        if was:
            gc.enable()


class _Unfinished(JITCodeLibrary):
    """Code that is only linked into other code, and optimised there."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def part(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile only into the callers. A kernel is also turned into machine code by itself.

    A part takes positional arguments, makes no array, and returns views only in a tuple. Called
    from Python, it is the plain function.
    """
    if function is None:
        return partial(part, **options)
    options = {"nopython": True, "error_model": "numpy", "fastmath": False, **options}
    options |= {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

    @cache
    def compiled(*kinds: Any) -> Any:
        flags = cpu_target.options.parse_as_flags(compiler.Flags(), options)
        flags.no_compile = True
        typing, target = cpu_target.typing_context, cpu_target.target_context
        library = _Unfinished(target.codegen(), function.__name__)
        return compiler.compile_extra(typing, target, function, kinds, None, flags, {}, library)

    class Typing(AbstractTemplate):
        key = function

        def generic(self, kinds: Any, keywords: Any) -> Any:
            return None if keywords else compiled(*map(types.unliteral, kinds)).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        made = compiled(*signature.args)
        context.add_linking_libs([made.library])
        value = context.call_internal(builder, made.fndesc, signature, arguments)
        return impl_ret_borrowed(context, builder, signature.return_type, value)

    infer_global(function, types.Function(Typing))
    return function
