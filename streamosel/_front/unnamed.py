"""Lets commands resume even when the user names no output."""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from streamosel._engine.job import scratch_beside
from streamosel._store import layout
from streamosel._store.cocycle import Cocycle, fingerprint
from streamosel._store.lock import BusyError, locked

if TYPE_CHECKING:
    import xarray as xr


def solve_and_report(
    solver: Callable[..., "xr.Dataset"],
    report: Callable[["xr.Dataset"], None],
    cocycle: Cocycle,
    out: str | None,
    options: dict[str, Any],
    keywords: dict[str, Any],
) -> None:
    """With no `out`, checkpoints go to a hidden store, removed once the answer is printed."""
    if out is not None:
        return report(solver(cocycle, out=out, **options, **keywords))
    question = layout.canonical([solver.__name__, fingerprint(cocycle), options])
    hidden = scratch_beside(cocycle, layout.sha256(question)[:12])
    try:
        result = solver(cocycle, out=hidden.path, **options, **keywords)
    except BusyError:
        return report(solver(cocycle, **options, **keywords))
    report(result)
    with contextlib.suppress(BusyError), locked(hidden):  # another run may have taken it up
        hidden.remove()
