"""The decorators that compile a function with Numba."""

import contextlib
from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any

import numba
from numba.extending import register_jitable

from streamosel._compiler import settings
from streamosel._compiler.sources import digest_of_sources
from streamosel._errors import InputError, inform


def kernel(
    function: Callable[..., Any] | None = None, allocates: bool = True, **options: Any
) -> Any:
    """Compile without the GIL, and cache the machine code wherever a folder is writable.

    With `allocates=False` it counts no references, which is faster to compile and to run. It may
    then neither make an array nor return one.
    """
    if function is None:
        return partial(kernel, allocates=allocates, **options)
    if not settings.is_numba_on():
        return function
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        from streamosel._compiler import internals

        made = numba.njit(function, **options, **internals.options(allocates))
        internals.cache_safely(made, digest_of_sources(function.__code__.co_filename))
    except Exception as error:  # a change within Numba can raise anything
        _tell_of_no_cache(settings.summary(error))
        return numba.njit(function, **options)
    return made


@cache
def _tell_of_no_cache(reason: str) -> None:
    inform(
        f"Compiled code cannot be cached with numba {numba.__version__} ({reason}), so each "
        "process compiles it afresh. Another version of numba may mend that."
    )


def inner(function: Callable[..., Any] | None = None, fastmath: Any = False) -> Any:
    """Compile only into the kernels that call it. Called from Python, it is the plain function."""
    if function is None:
        return partial(inner, fastmath=fastmath)
    return register_jitable(error_model="numpy", fastmath=fastmath)(function)


def needs_numba(task: str) -> Callable[[Any], Any]:
    """For a kernel that Python cannot run, or only hopelessly slowly: refuse if Numba is off."""

    def decorate(function: Any) -> Any:
        @wraps(function)
        def refuse(*_: Any) -> None:
            raise InputError(f"{task} needs Numba. Unset NUMBA_DISABLE_JIT, and run again.")

        return function if settings.is_numba_on() else refuse

    return decorate


def caching_only(may_cache: Callable[[Any], bool]) -> contextlib.AbstractContextManager[None]:
    """Meanwhile, `cache=True` is ignored for the Python functions that fail this test."""
    try:
        from streamosel._compiler import internals
    except Exception as error:
        inform(
            f"With numba {numba.__version__} ({settings.summary(error)}), a function that has "
            "cache=True may keep old values of its global variables. Remove cache=True from it."
        )
        return contextlib.nullcontext()
    return internals.caching_only(may_cache)
