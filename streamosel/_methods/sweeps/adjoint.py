"""The adjoint sweep. Its first j vectors U_n are orthogonal to all modes slower than the j-th."""

from collections.abc import Callable

import numpy as np

from streamosel._engine.run import Run
from streamosel._engine.sweeps.parallel_in_time import sweep_forward
from streamosel._engine.sweeps.sweep import FullSweep
from streamosel._errors import InputError
from streamosel._methods.sweeps.forward import guarded
from streamosel._methods.sweeps.start import start_basis


def adjoint_basis(
    run: Run, k: int, steps: np.ndarray | None, over: int | None = None, random: bool = False
) -> Callable[[np.ndarray], np.ndarray]:
    """Sweep from the end to the first of `steps`, starting as `start_basis` does.

    Returns what gives U at some of those steps, shaped (step, state, mode).
    """
    if not run.has_adjoint:
        raise InputError(
            "This method needs the operators' adjoints. Give them an `rmatvec`, or use ginelli."
        )
    adjoint, width = run.adjoint(), guarded(k, run.dim)
    wanted = None if steps is None else run.length - steps[::-1]
    needed = run.length if wanted is None else max(int(wanted[-1]), 1)
    segments = [s for s in adjoint.segments(width, [needed]) if s.start < needed]
    sweep = FullSweep(adjoint, segments, k, wanted)
    sweep_forward(sweep, start_basis(adjoint, k, width, over, random), label="Adjoint")
    return lambda steps: sweep.Q(run.length - steps[::-1], k)[::-1]
