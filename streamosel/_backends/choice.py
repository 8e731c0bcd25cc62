"""Which back end a job runs on.

The choice follows from the job and the environment alone, never from timings or from the state of
the compiler's cache, so the same call always gives the same bits.
"""

from functools import cache

from streamosel._backends import plain
from streamosel._backends.interface import Backend
from streamosel._compiler import settings
from streamosel._compiler.settings import COMPILED, PLAIN
from streamosel._errors import RunError, inform

# The plain back end takes about 0.1 ms a step, and some nanoseconds an entry, for a sweep with its
# backward pass. Within both limits that is about as long as merely loading the compiled code takes.
_FEW_STEPS, _FEW_ENTRIES = 4096, 1 << 21
# From this dimension and this many vectors, BLAS multiplies a full matrix faster than our loops.
_DENSE_DIM, _DENSE_WIDTH = 256, 32


def choose(dim: int, steps: int, entries_per_step: int, width: int, has_few_sweeps: bool) -> str:
    """The name of the back end for a job that carries `width` vectors across these steps."""
    if not settings.is_compiling():
        return PLAIN
    is_small = has_few_sweeps and steps <= _FEW_STEPS and steps * entries_per_step <= _FEW_ENTRIES
    is_dense = entries_per_step == dim**2 and dim >= _DENSE_DIM and width >= _DENSE_WIDTH
    if (is_small or is_dense) and settings.forced() != COMPILED:
        return PLAIN
    if isinstance(failure := _compiled(), str):
        inform(
            f"The compiled back end does not work here ({failure}), so the plain one is used. It "
            "gives the same answers to rounding, but more slowly. Try another version of numba, or "
            f"set {settings.VARIABLE}={PLAIN} to silence this."
        )
        return PLAIN
    return COMPILED


def named(name: str) -> Backend:
    """The back end that was chosen, perhaps by another process."""
    if name == PLAIN:
        return plain
    if isinstance(found := _compiled(), str):
        raise RunError(
            f"This worker cannot run the compiled back end ({found}). Give the workers the same "
            f"environment as the main process, or set {settings.VARIABLE}={PLAIN} for that process."
        )
    return found


@cache
def _compiled() -> Backend | str:
    """The compiled back end once it has taken a step correctly, or else what is wrong with it."""
    if not settings.is_numba_on():
        return "NUMBA_DISABLE_JIT is set"
    try:
        from streamosel._backends import compiled

        compiled.try_out()
    except Exception as error:  # a change within Numba or LLVM can raise anything
        return settings.summary(error)
    return compiled
