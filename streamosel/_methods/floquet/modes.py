"""Floquet modes at every step, and how wrong they are.

A small residual does not make an eigenvalue of a non-normal or defective product right, and without
an adjoint its condition is unknown. So all is found twice, from independent starts, which end with
independent residuals and rounding errors. The distance between the two is the evidence. If the
matrices are inexact, the second solution is that of their twin, and so shows their errors too.
"""

from dataclasses import dataclass

import numpy as np

from streamosel._engine.checkpoints.tables import Table
from streamosel._engine.run import Run
from streamosel._engine.sweeps.sweep import FullSweep, is_cheaper_to_store
from streamosel._methods.floquet.period import TIE, Lap, Projection, apart
from streamosel._methods.floquet.search import invariant_space
from streamosel._numerics.qr import EPS

_MARGIN = 10.0
_TWIN_MARGIN = 5.0  # a twin's errors are already made somewhat larger than the true ones
_LOST = 0.01  # an error from which on nothing is known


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
        top = v[np.argmax(abs(v) >= (1 - 1e-6) * abs(v).max())]
        turns[j] = top.conjugate() / abs(top)
    next_log = np.append(search.logs[k:], -np.inf)[0]
    return Modes(logs, residuals, next_log, sweep, C, turns, int(search.hidden))


def _combined(Q: np.ndarray, c: np.ndarray) -> np.ndarray:
    return Q @ c.real + 1j * (Q @ c.imag)


def multiplier_errors(
    ours: Modes, other: Modes | None, k: int, length: int, of_twin: bool
) -> np.ndarray:
    """Of the logarithms, and so of the phases too."""
    logs = ours.logs[:k]
    errors = np.full(len(logs), np.inf)
    if other:
        n = min(len(logs), len(other.logs))
        # Modulus against modulus shows a mode that one of the two has missed.
        moduli = abs(logs[:n].real - other.logs[:n].real)
        errors[:n] = np.maximum(apart(logs[:n, None], other.logs).min(axis=1), moduli)
        # Rounding scatters a defective multiplier on a circle, and twice may do so alike.
        between = apart(logs[:, None], ours.logs)
        errors = (
            np.where(between < 100 * errors[:, None], between / _MARGIN, 0).max(axis=1) + errors
        )
    errors *= _TWIN_MARGIN if of_twin else _MARGIN
    errors += _MARGIN * ours.residuals[:k] + 4 * EPS * (abs(logs) + np.sqrt(length))
    # Where rounding alone moves a multiplier far, it moves both starts' alike, and much further.
    # A twin's errors are its own, and so a fair sample until they are as large as the multiplier.
    lost = 1.0 if of_twin else np.where(ours.residuals[:k] < 1e-10, _LOST / 1000, _LOST)
    return np.where(errors < lost, errors, np.inf)


def vector_errors(
    ours: Modes, other: Modes | None, steps: np.ndarray, V: np.ndarray, split: float
) -> np.ndarray:
    """The sines of V from the other's vectors, or from their space for a repeated multiplier.

    A twin may `split` the logarithm of that by so much.
    """
    sines = np.ones(V.shape[:2])
    if other:
        nearest = apart(ours.logs[: V.shape[1], None], other.logs).argmin(axis=1)
        same = apart(other.logs[nearest, None], other.logs) <= split
        W = other.vectors(steps, np.flatnonzero(same.any(axis=0))[-1] + 1)
        for j, group in enumerate(same[:, : W.shape[1]]):
            U, v = W[:, group].mT, V[:, j, :, None]
            U = np.linalg.qr(U).Q if group.sum() > 1 else U
            sines[:, j] = np.linalg.norm((v - U @ (U.mT.conj() @ v))[..., 0], axis=1)
    return np.fmin(_MARGIN * (sines + ours.residuals[: V.shape[1]]) + 4 * EPS, 1)


def nearest_gaps(modes: Modes, k: int) -> np.ndarray:
    """From each log multiplier to the nearest that differs, or 1 if that is less."""
    known = np.append(modes.logs, modes.next_log)
    between = apart(modes.logs[:k, None], known[np.isfinite(known)])
    gaps = np.where(between > TIE, between, 1).min(axis=1, initial=1)
    return np.pad(gaps, (0, k - len(gaps)), constant_values=1)


def cuts_a_tie(modes: Modes, k: int) -> bool:
    """Whether a mode beyond k has the modulus of mode k, and is not just its conjugate."""
    if len(modes.logs) < k:
        return False
    last, beyond = modes.logs[k - 1], modes.logs[k:]
    beyond = beyond if len(beyond) else np.array([modes.next_log])
    tied = np.count_nonzero(abs(beyond.real - last.real) < TIE)
    return bool(tied > int(0 < last.imag < np.pi))
