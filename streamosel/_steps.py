"""The steps that a user selects: from text, a slice or a list."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from streamosel._errors import InputError


def check_steps(steps: Any, length: int) -> range | np.ndarray:
    """Ascending steps, each once. A range takes no memory before the budget has been checked."""
    wrong = f"steps must be a slice, or whole numbers from 0 to {length}"
    chosen: Any
    if steps is None or isinstance(steps, slice):
        try:
            picked = range(length + 1)[steps or slice(None)]
        except (TypeError, ValueError):
            raise InputError(f"{wrong}; not {steps!r}.") from None
        chosen = _ascending(picked)
    elif isinstance(steps, range) and steps and min(steps[0], steps[-1]) >= 0:
        chosen = _ascending(steps)
        if chosen[-1] > length:
            raise InputError(f"{wrong}; there is no step {chosen[-1]}.")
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


def _ascending(steps: range) -> range:
    if not steps[1:]:  # whose stride may be anything
        return range(steps.start, steps.start + bool(steps))
    return steps if steps.step > 0 else steps[::-1]


def step_array(steps: range | np.ndarray) -> np.ndarray:
    return np.arange(steps.start, steps.stop, steps.step) if isinstance(steps, range) else steps


def parse_steps(text: str | None) -> slice | list[int] | None:
    """A:B:S as in Python, or a list such as 10,20,30."""
    if text is None:
        return None
    try:
        if ":" not in text:
            return [int(part) for part in text.split(",")]
        return slice(*(int(part) if part.strip() else None for part in text.split(":")))
    except (ValueError, TypeError):
        raise InputError(f"Steps must be A:B, A:B:S or a list like 10,20, not {text!r}.") from None
