"""Checking the options of `oseledets_vectors`, apart from the algorithms."""

import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamosel._errors import InputError, real_number, whole_number

METHODS = ("ginelli", "svd", "svd-basic", "wolfe", "dichotomy", "dichotomy-intersect")
PRECONDITIONERS = ("sweep", "none", "amg")
_DICHOTOMY = ("dichotomy", "dichotomy-intersect")
_USED_BY = {
    "start": ("ginelli", "wolfe"),
    "start_length": ("ginelli", "wolfe"),
    "horizon": ("svd", "svd-basic"),
    "projections": ("svd",),
    **dict.fromkeys(("shifts", "preconditioner", "tol", "max_iterations"), _DICHOTOMY),
}


@dataclass(frozen=True)
class Solver:
    """How to solve for a dichotomy."""

    preconditioner: str
    tol: float
    max_iterations: int


@dataclass(frozen=True)
class Options:
    k: int
    method: str
    window: tuple[int, int] | None  # matrices before and after
    random_start: bool
    start_length: int | None
    horizon: int | None
    projections: int | tuple[int, ...] | None
    shifts: dict[int, tuple[float, float]]  # by mode, from 0
    solver: Solver


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; not {value!r}.")
    return value


def check_modes(k: Any, dim: int) -> int:
    return whole_number(f"k, the number of modes of a cocycle of dimension {dim},", k, 1, dim)


def check_transient(transient: Any, length: int) -> int | None:
    return None if transient is None else whole_number("transient", transient, 0, length - 1)


def check_steps(steps: Any, length: int) -> np.ndarray:
    """Ascending steps, each once."""
    wrong = f"steps must be a slice, or whole numbers from 0 to {length}"
    if steps is None or isinstance(steps, slice):
        try:
            picked = range(length + 1)[steps or slice(None)]
        except (TypeError, ValueError):
            raise InputError(f"{wrong}; not {steps!r}.") from None
        chosen = np.arange(picked.start, picked.stop, picked.step)[:: np.sign(picked.step)]
    else:
        chosen = np.atleast_1d(
            np.asarray(list(steps) if isinstance(steps, set | Iterator) else steps)
        )
        if chosen.size and (chosen.ndim != 1 or chosen.dtype.kind not in "iu"):
            raise InputError(f"{wrong}; not {steps!r}.")
        chosen = chosen.astype(np.int64)
        if (outside := (chosen > length) | (chosen < -length - 1)).any():
            raise InputError(f"{wrong}; there is no step {chosen[outside][0]}.")
        chosen = np.unique(chosen % (length + 1))
    if not len(chosen):
        raise InputError(f"steps={steps!r} selects none of the steps 0 to {length}.")
    return chosen


def check_solver(preconditioner: Any, tol: Any, max_iterations: Any) -> Solver:
    name = one_of(
        "preconditioner", "sweep" if preconditioner is None else preconditioner, PRECONDITIONERS
    )
    if max_iterations is None:
        max_iterations = 50_000 if name == "none" else 3000
    return Solver(
        name,
        real_number("tol", 1e-13 if tol is None else tol, positive=True),
        whole_number("max_iterations", max_iterations),
    )


def check_options(k: int, method: Any, window: Any, **given: Any) -> Options:
    one_of("method", method, METHODS)
    for name, value in given.items():
        if value is not None and method not in _USED_BY[name]:
            raise InputError(f"{name} belongs to {' and '.join(_USED_BY[name])}, not to {method}.")
    if window is not None:
        pair = window if isinstance(window, tuple | list) and len(window) == 2 else (window, window)
        window = tuple(whole_number("window", side) for side in pair)
    random = one_of("start", given["start"] or "singular", ("singular", "random")) == "random"
    start_length, horizon = (
        None if given[name] is None else whole_number(name, given[name])
        for name in ("start_length", "horizon")
    )
    if random and start_length:
        raise InputError("start_length has no meaning for a random start. Give one or the other.")
    projections = given["projections"]
    if isinstance(projections, list | tuple | range | np.ndarray):
        projections = tuple(sorted({whole_number("Each projection", n, 0) for n in projections}))
    elif projections is not None:
        projections = whole_number("projections", projections)
    if window is None and (horizon or isinstance(projections, tuple)):
        raise InputError(
            "horizon and a list of projections lie within a window. Give window=N too."
        )
    solver = check_solver(given["preconditioner"], given["tol"], given["max_iterations"])
    shifts = _check_shifts(given["shifts"], k)
    return Options(k, method, window, random, start_length, horizon, projections, shifts, solver)


def _check_shifts(shifts: Any, k: int) -> dict[int, tuple[float, float]]:
    by_mode = {} if shifts is None else shifts if isinstance(shifts, dict) else {k: shifts}
    checked = {}
    for mode, pair in by_mode.items():
        is_pair = isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2
        if not (is_pair and all(isinstance(x, numbers.Real) for x in pair) and pair[0] < pair[1]):
            raise InputError(
                "shifts must be (lower, upper), for mode k, or {mode: (lower, upper)}; "
                f"not {shifts!r}."
            )
        lower, upper = (real_number("A shift", value) for value in pair)
        checked[whole_number("A mode in shifts", mode, 1, k) - 1] = (lower, upper)
    return checked
