"""How wrong Floquet multipliers and vectors are.

A small residual does not make an eigenvalue of a non-normal or defective product right, and without
an adjoint its condition is unknown. So all is found twice, from independent starts, which end with
independent residuals and rounding errors. The distance between the two is the evidence. If the
matrices are inexact, the second solution is that of their twin, and so shows their errors too.

See "Floquet modes" in docs/error-estimates.md.
"""

import numpy as np

from streamosel._methods.floquet.modes import Modes
from streamosel._methods.floquet.period import TIE, apart
from streamosel._numerics.qr import EPS

# The distance between two solutions is one draw of their error, and is a tenth of its usual size
# about one time in ten.
_MARGIN = 10.0
_TWIN_MARGIN = 5.0  # a twin's errors are already made somewhat larger than the true ones
# Multipliers within this many times the distance between the solutions may be one defective one.
_CLUSTER_RATIO = 100.0
_ROUNDINGS = 4  # in one step: of the product, the norm, the logarithm and the sum
_LOST = 0.01  # from this error on, the two solutions no longer differ in proportion to it
# Below this residual the iteration has converged, so that rounding alone parts the two solutions.
# It moves both alike, and much further than it parts them, so that less is then tolerated.
_CONVERGED, _LOST_BY_ROUNDING = 1e-10, 1e-5
# A twin's errors are its own, and so a fair sample until they are as large as the multiplier.
_LOST_BY_TWIN = 1.0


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
        in_cluster = between < _CLUSTER_RATIO * errors[:, None]
        errors += np.where(in_cluster, between / _MARGIN, 0).max(axis=1)
    errors *= _TWIN_MARGIN if of_twin else _MARGIN
    errors += _MARGIN * ours.residuals[:k] + _ROUNDINGS * EPS * (abs(logs) + np.sqrt(length))
    converged = ours.residuals[:k] < _CONVERGED
    lost = _LOST_BY_TWIN if of_twin else np.where(converged, _LOST_BY_ROUNDING, _LOST)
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
    return np.fmin(_MARGIN * (sines + ours.residuals[: V.shape[1]]) + _ROUNDINGS * EPS, 1)


def nearest_gaps(modes: Modes, k: int) -> np.ndarray:
    """From each log multiplier to the nearest that differs, or 1 if that is less."""
    known = np.append(modes.logs, modes.next_log)
    between = apart(modes.logs[:k, None], known[np.isfinite(known)])
    gaps = np.where(between > TIE, between, 1).min(axis=1, initial=1)
    return np.pad(gaps, (0, k - len(gaps)), constant_values=1)
