"""Whether compiled code is wanted, as the environment says."""

import os

import numba

from streamosel._errors import InputError

VARIABLE = "STREAMOSEL_BACKEND"
PLAIN, COMPILED = "plain", "compiled"


def forced() -> str | None:
    """The back end that the user insists on, if any."""
    name = os.environ.get(VARIABLE) or None
    if name not in (None, PLAIN, COMPILED):
        raise InputError(f"{VARIABLE} is {name!r}. Set it to {PLAIN} or {COMPILED}, or unset it.")
    return name


def is_numba_on() -> bool:
    return not numba.config.DISABLE_JIT  # type: ignore[attr-defined]


def is_compiling() -> bool:
    """Whether compiled code may be used where there is plain code for the same job."""
    return forced() != PLAIN and is_numba_on()


def summary(error: Exception) -> str:
    """Of a compiler's error, which may run to pages."""
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line}"
