"""Where each box's mass goes, and where it came from: a few columns swept through the window."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamosel._engine.run import Run
from streamosel._engine.walks import apply
from streamosel._sets.local.surface import Surface


class Images(NamedTuple):
    """Of every box, some steps away in one direction of time."""

    steps: int
    forward: bool
    mass: np.ndarray  # per unit of the box's area
    means: np.ndarray  # its mean place; NaN with no mass


def images(run: Run, surface: Surface, steps: Sequence[int], forward: bool) -> Images:
    """Across these matrices, in order of time: from before them if `forward`, else from after."""
    weights = 1 if forward else surface.areas[:, None]
    X = np.column_stack([np.ones(run.dim), surface.places]) * weights
    for step in steps[::-1] if forward else steps:
        one = run.part(range(step, step + 1))
        X = apply(one.adjoint() if forward else one, X, range(1))
    mass = X[:, :1] / weights
    return Images(
        len(steps), forward, mass[:, 0], X[:, 1:] / np.where(mass > 1e-100, X[:, :1], np.nan)
    )
