"""What every solver's command does. It resumes even when the user names no output."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from streamosel._cli.options import Shared
from streamosel._cli.report import report_result
from streamosel._cocycle.cocycle import fingerprint
from streamosel._cocycle.inputs import as_cocycle
from streamosel._engine.job import scratch_beside
from streamosel._filesystems.temporary import temporary_tag
from streamosel._store import layout
from streamosel._store.outputs.lock import BusyError, locked

if TYPE_CHECKING:
    import xarray as xr


def solve_and_report(
    solver: Callable[..., "xr.Dataset"],
    lines: Callable[["xr.Dataset"], list[str]],
    shared: Shared,
    cocycle: Any,
    repeat: int,
    out: str | None,
    **options: Any,
) -> None:
    """With no `out`, checkpoints go to a hidden store, removed once the answer is printed."""

    def report(result: "xr.Dataset") -> None:
        report_result(result, lines(result), out, shared)

    options["seed"] = shared.seed
    with shared.keywords() as keywords:
        cocycle = as_cocycle(cocycle).repeat(repeat)
        solve = partial(solver, cocycle, **options, **keywords)
        if out is not None:
            return report(solve(out=out))
        question = layout.canonical([solver.__name__, fingerprint(cocycle), options])
        hidden = scratch_beside(cocycle, layout.sha256(question)[:12])
        try:
            result = solve(out=hidden.path)
        except BusyError:
            return report(solve())
        report(result)
        with contextlib.suppress(BusyError), locked(hidden):  # another run may have taken it up
            # A kill must not leave half a store under the name at which the next run looks.
            if hidden.is_local and hidden.exists():
                hidden.move(discarded := hidden.beside(f"{{}}.{temporary_tag()}"))
                discarded.remove()
            else:
                hidden.remove()
