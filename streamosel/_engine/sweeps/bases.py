"""The ways to have a sweep's Q at any step of a segment, once the sweep is over.

Q must fit the R on record, not only the matrices. Two sweeps that round differently turn their
bases differently, by far more than their vectors differ if those are nearly parallel.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamosel._backends.stack import dense_stack
from streamosel._engine.checkpoints.tables import Table, rows
from streamosel._engine.run import Run
from streamosel._engine.walks import qr_across, qr_walk

_MOST_MISFIT = 3e-13

# A few consecutive ones of the wanted steps, Q there, and small matrices to turn it by, if any.
# If a step comes twice, the later one holds.
Bases = Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | None]]


def fits(found: np.ndarray, recorded: np.ndarray) -> bool:
    """Whether these R factors are the first on record, each row to a few roundings."""
    recorded = recorded[tuple(map(slice, found.shape))]
    return not (abs(found - recorded) > _MOST_MISFIT * abs(recorded).max(2, keepdims=True)).any()


def small_sweep(
    run: Run, Z: np.ndarray, factors: np.ndarray, segment: range
) -> tuple[np.ndarray, ...]:
    """Of Z through a lane's R factors: Z after each step, and its own R."""
    R = np.empty((len(factors), Z.shape[1], Z.shape[1]))
    walk = run.backend.start_walk(Z, segment)
    return walk.advance(lambda X, Y: dense_stack(factors), R, every=True)[0], R


class Lane(NamedTuple):
    """The records of a sweep in whose basis the true one is Z, at the start of a segment."""

    bases: Table
    R: Table[np.ndarray]
    Z: np.ndarray


class Replayed(NamedTuple):
    """Q at one step of a segment, from which the later ones are computed again."""

    step: int
    Q: np.ndarray
    R: Table[np.ndarray]
    guard: bool = False
    lane: Lane | None = None

    def later(self, run: Run, segment: range, steps: np.ndarray, width: int) -> Bases:
        R, n = np.empty((steps[-1] - self.step, width, width)), steps[0] - 1 - self.step
        Q, R[:n] = qr_across(run, self.Q[:, :width], range(self.step, steps[0] - 1))
        yield from at_steps(steps, qr_walk(run, Q, range(steps[0] - 1, steps[-1]), factors=R[n:]))
        if not fits(R, self.R[segment][self.step - segment.start :]):
            yield from self._to_the_bit(run, segment, steps, width)

    def _to_the_bit(self, run: Run, segment: range, steps: np.ndarray, width: int) -> Bases:
        """The slower way, with all the columns and every rounding of the sweep itself."""
        if lane := self.lane:
            Z = small_sweep(run, lane.Z, lane.R[segment], segment)[0][..., :width]
            own = lane.bases[segment]._to_the_bit(run, segment, steps, len(lane.Z))
            for some, Q, turns in own:
                into = Z[some - segment.start - 1]
                yield some, Q, into if turns is None else turns @ into
            return
        walk = qr_walk(run, self.Q, range(self.step, segment.stop), guard=self.guard)
        for some, Q, turns in at_steps(steps, walk):
            yield some, Q, None if turns is None else turns[..., :width]


class Stored(NamedTuple):
    """Q where a segment starts, and k columns at each later step, which a lane's need turning."""

    step: int
    Q: np.ndarray
    frames: Table[np.ndarray]
    turns: np.ndarray | None = None

    def later(self, run: Run, segment: range, steps: np.ndarray, width: int) -> Bases:
        at = steps - self.step - 1
        turns = None if self.turns is None else rows(self.turns, at)[..., :width]
        yield steps, rows(self.frames[segment], at), turns


def at_steps(
    steps: np.ndarray, walk: Iterator[tuple[range, np.ndarray, np.ndarray | None]]
) -> Bases:
    for taken, frames, turns in walk:
        wanted = steps[slice(*steps.searchsorted([taken.start, taken.stop], "right"))]
        if len(wanted):
            at = wanted - taken.start - 1
            yield wanted, rows(frames, at), None if turns is None else rows(turns, at)
