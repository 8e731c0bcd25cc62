"""Floquet modes at every step, from one sweep of their invariant space and a backward pass."""

from dataclasses import dataclass

import numpy as np

from streamosel._engine.checkpoints.tables import Table
from streamosel._engine.run import Run
from streamosel._engine.sweeps.sweep import FullSweep, is_cheaper_to_store
from streamosel._methods.floquet.period import TIE, Lap, Projection
from streamosel._methods.floquet.search import invariant_space

_EQUAL_ENTRIES = 1e-6  # entries that agree to this share may owe their order to rounding


@dataclass(frozen=True)
class Modes:
    """The living ones, which may be fewer or more than were asked for."""

    logs: np.ndarray  # of the multipliers
    residuals: np.ndarray  # by how much each vector misses itself after a period
    next_log: complex  # of the multiplier after the k-th, roughly
    sweep: FullSweep
    C: Table[np.ndarray]
    turns: np.ndarray  # which make the largest entry of each vector positive at step 0
    hidden: int  # as in `Search`

    def vectors(self, steps: np.ndarray, count: int) -> np.ndarray:
        C = self.C.at(steps)[:, :count] * self.turns[:count, None]
        parts = self.sweep.combinations(steps, np.concatenate([C.real, C.imag], axis=1))
        V = np.empty((len(steps), C.shape[1], parts.shape[2]), complex)
        V.real, V.imag = np.split(parts, 2, axis=1)
        return V


def find_modes(
    run: Run, k: int, steps: np.ndarray, segments: list[range], purpose: int
) -> Modes | None:
    """None if every mode is annihilated."""
    search = run.once(lambda: invariant_space(run, k, purpose))
    if not (width := int(search.width)):
        return None
    X = np.ascontiguousarray(search.X[:, :width])
    sweep = FullSweep(run, segments, width, steps, is_cheaper_to_store(run.stream, width))

    def forward(so_far: Lap, segment: range) -> Lap:
        return so_far.then(sweep.advance(so_far.Q, segment), sweep.R[segment])

    end = run.fold(forward, Lap.start(X), segments, "Forward")
    if not (m := end.alive):
        return None
    logs, last = run.once(lambda: Projection(X, end).eigenpairs())

    def backward(later: np.ndarray, segment: range) -> tuple[np.ndarray, np.ndarray]:
        C = np.empty((len(segment) + 1, m, m), complex)
        C[-1] = later
        run.backend.solve_rows_backward(np.ascontiguousarray(sweep.R[segment][:, :m, :m]), C)
        return C[0].copy(), C

    first, C = run.here().scan(backward, last, segments[::-1], "Backward")
    residuals, turns = np.empty(m), np.empty(m, complex)
    for j in range(m):
        v, back = _combined(X[:, :m], first[j]), _combined(end.Q[:, :m], last[j])
        residuals[j] = np.linalg.norm(back - np.exp(1j * logs[j].imag) * v)
        # Of entries that are equal but for rounding, the first.
        top = v[np.argmax(abs(v) >= (1 - _EQUAL_ENTRIES) * abs(v).max())]
        turns[j] = top.conjugate() / abs(top)
    next_log = np.append(search.logs[k:], -np.inf)[0]
    return Modes(logs, residuals, next_log, sweep, C, turns, int(search.hidden))


def _combined(Q: np.ndarray, c: np.ndarray) -> np.ndarray:
    return Q @ c.real + 1j * (Q @ c.imag)


def cuts_a_tie(modes: Modes, k: int) -> bool:
    """Whether a mode beyond k has the modulus of mode k, and is not just its conjugate."""
    if len(modes.logs) < k:
        return False
    last, beyond = modes.logs[k - 1], modes.logs[k:]
    beyond = beyond if len(beyond) else np.array([modes.next_log])
    tied = np.count_nonzero(abs(beyond.real - last.real) < TIE)
    return bool(tied > int(0 < last.imag < np.pi))
