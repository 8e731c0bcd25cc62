"""Turning a space of functions into one bump for each set.

The sparse eigenbasis approximation (SEBA) looks for the rotation of an orthonormal basis whose
columns are sparsest, by turns shrinking the columns towards zero and rotating the basis to fit.

Froyland, Rock and Sakellariou, Commun. Nonlinear Sci. Numer. Simul. 77, 81.
"""

import numpy as np
import scipy.linalg

# Just under the constant function of unit norm, so that no column can shrink to nothing.
_SHRINK = 0.99
_TOLERANCE, _MOST_ITERATIONS = 1e-4, 200


def orthonormal_functions(F: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Rows with the span of F's rows, orthonormal in the mean that `weights` define."""
    for _ in range(2):
        F = F / np.sqrt(F**2 @ weights).clip(1e-300)[:, None]
        squares, turn = np.linalg.eigh((F * weights) @ F.T)
        real = squares > 1e-14
        F = (turn[:, real] / np.sqrt(squares[real])).T @ F
    return F


def halfway(F: np.ndarray, G: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The space that bisects the principal angles between those of two orthonormal bases."""
    U, _, Vt = np.linalg.svd((F * weights) @ G.T, full_matrices=False)
    return orthonormal_functions(U.T @ F + Vt @ G, weights)


def memberships(F: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A row for each set, from 0 to 1, within the span of orthonormal rows but for the clipping."""
    if not len(F):
        return F
    weighted = np.ascontiguousarray((F * weights).T)
    # States at which the functions differ most lie in different sets. Starting from them makes the
    # answer depend on the span alone.
    _, extremes = scipy.linalg.qr(F, mode="r", pivoting=True, check_finite=False)
    rotation = _nearest_rotation(F[:, extremes[: len(F)]].T)
    for _ in range(_MOST_ITERATIONS):
        sparse = rotation @ F
        sparse -= sparse.clip(-_SHRINK, _SHRINK)
        fit = sparse @ weighted
        fit /= np.sqrt(np.square(sparse, out=sparse) @ weights)[:, None]
        before, rotation = rotation, _nearest_rotation(fit)
        if np.abs(rotation - before).max() < _TOLERANCE:
            break
    bumps = rotation @ F
    bumps *= np.copysign(1, (bumps * np.abs(bumps)) @ weights)[:, None]
    bumps = bumps.clip(0)
    # A bump's usual height, unlike its greatest, is not set by one odd state.
    heights = (bumps**3 @ weights) / (bumps**2 @ weights)
    return (bumps / heights[:, None]).clip(max=1)


def _nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    U, _, Vt = np.linalg.svd(matrix)
    return U @ Vt
