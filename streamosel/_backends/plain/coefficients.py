"""Ginelli's backward pass on the small R factors, and how its errors grow and fade."""

import numpy as np
from scipy.linalg.blas import dtrsm

from streamosel._backends.interface import (
    GREATEST_ERROR,
    LEAST_GROWTH,
    LEAST_HEIGHT,
    LEAST_SINE,
    MINOR_SHARE,
    NEARLY_PARALLEL,
    NEGLIGIBLE_ERROR,
    UPRIGHT,
)
from streamosel._numerics.qr import normalise


def combine(C: np.ndarray, Q: np.ndarray, V: np.ndarray) -> None:
    np.matmul(C, Q[:, :, : C.shape[2]].mT, out=V)


def separate(V: np.ndarray, first: np.ndarray, sines: np.ndarray) -> bool:
    sines[:], changed = 1, False
    for start in {start for j, start in enumerate(first.tolist()) if start < j}:
        group = first == start
        W, left = V[group], sines[group]
        for j in range(1, len(W)):
            for _ in range(2):  # the second projection removes the rounding of the first
                W[j] -= W[:j] @ W[j] @ W[:j]
                left[j] *= normalise(W[j])
        if left.min() < LEAST_SINE:
            V[group], sines[group], changed = W, left, True
    return changed


@np.errstate(all="ignore")
def backward_steps(R: np.ndarray, first: np.ndarray, C: np.ndarray, growth: np.ndarray) -> None:
    modes, sines = np.arange(len(first)), np.empty(len(first))
    has_groups, sizes = (first != modes).any(), abs(R).max(axis=(1, 2))[:, None]
    R = R[:, : len(first), : len(first)].copy()
    diagonals = R[:, modes, modes]  # of which the guard's may be 0
    R[:, modes, modes] = diagonals = np.where(diagonals == 0, sizes * LEAST_GROWTH, diagonals)
    growth[:, 0] = growth[:, 1] = diagonals / sizes
    for n in reversed(range(len(R))):
        # Scaling each vector by its diagonal entry keeps it in range, however small that is.
        earlier = dtrsm(1.0, R[n], C[n + 1].T * diagonals[n]).T
        lengths = np.hypot.reduce(earlier, axis=1, initial=0)
        C[n] = earlier / lengths[:, None]
        growth[n, 0] /= lengths
        if has_groups and separate(C[n], first, sines):
            growth[n, 0] /= sines


def _squared_sines(vectors: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Between each of vectors[n] and other[n], also where they are far below rounding error."""
    cosines = (vectors @ other[:, :, None])[:, :, 0]
    squares = 1 - cosines**2
    n, j = np.nonzero(abs(cosines) >= NEARLY_PARALLEL)
    squares[n, j] = ((vectors[n, j] - cosines[n, j, None] * other[n]) ** 2).sum(axis=1)
    return squares


@np.errstate(all="ignore")
def errors_from_future(
    C: np.ndarray,
    growth: np.ndarray,
    first: np.ndarray,
    noise: np.ndarray,
    widest: np.ndarray,
    E: np.ndarray,
    errors: np.ndarray,
) -> None:
    k = errors.shape[1]
    is_faster = np.arange(k) < first[:k, None]
    squares = np.maximum(growth[:, 0, :k], LEAST_GROWTH) ** 2
    added = noise[:k] ** 2 / squares
    history = np.empty((len(C), k, k))
    history[-1] = E[:k, :k]
    for n in reversed(range(len(growth))):
        carried = history[n + 1] * (squares[n, :, None] / squares[n])
        history[n] = np.minimum(carried + added[n], GREATEST_ERROR)
    np.copyto(E[:k, :k], history[0], where=is_faster)

    total = np.zeros((len(C), k))
    for i in reversed(range(k)):
        multiple = np.where(is_faster[:, i], np.minimum(history[:, :, i], 1), 0)
        exact = multiple * _squared_sines(C[:, :k], C[:, i]) + multiple**4 * widest[:k, i]
        is_minor = (multiple < NEGLIGIBLE_ERROR) | (multiple < MINOR_SHARE * total)
        total += np.where(is_minor, multiple * widest[:k, i], exact)
    errors[:] = np.sqrt(total)


@np.errstate(all="ignore")
def errors_from_past(
    C: np.ndarray,
    growth: np.ndarray,
    first: np.ndarray,
    noise: np.ndarray,
    E: np.ndarray,
    errors: np.ndarray,
) -> None:
    k, m = errors.shape[1], len(first)
    is_slower = first > np.arange(k)[:, None]
    squares = np.maximum(growth[:, 0, :k, None], LEAST_GROWTH) ** 2
    columns, added = growth[:, 1] ** 2, noise[:k, None] ** 2
    history = np.empty((len(C), k, m))
    history[0] = E[:k, :m]
    for n in range(len(growth)):
        history[n + 1] = np.minimum((history[n] * columns[n] + added) / squares[n], GREATEST_ERROR)
    np.copyto(E[:k, :m], history[-1], where=is_slower)

    total = history.sum(axis=2, where=is_slower)
    for j in np.flatnonzero(is_slower.any(axis=1)):
        following = is_slower[j].argmax()
        height = C[:, following, following] ** 2
        sine = _squared_sines(C[:, following, None], C[:, j])[:, 0]
        lean = np.maximum(sine / np.maximum(height, LEAST_HEIGHT), 1)
        total[:, j] *= np.where(height < UPRIGHT, lean, 1)
    errors[:] = np.sqrt(total)
