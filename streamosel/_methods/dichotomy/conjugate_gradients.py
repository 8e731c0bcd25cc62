"""The y that minimises |g + K y| for each column of g, where y is short and K y is long.

This is block conjugate gradients on the normal equations, in the form that keeps the gradients
orthonormal (Dubrulle, ETNA 12, 216). For one column its iterates are those of LSQR. It departs from
LSQR in three ways, each of which saves passes over the matrices:

- All the columns search one Krylov space, which random columns may widen.
- Each new block of gradients is made orthogonal to the earlier ones, as far as they fit in memory.
  Rounding would otherwise make it find the same directions again and again.
- It watches a few rows of g + K y, and can stop as soon as those have settled.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamosel._engine.run import Run
from streamosel._numerics.qr import EPS

_BASIS_BYTES = 16 << 20  # of earlier gradients; fixed, so that the budget cannot change the answer
_BASIS_COPIES, _BLOCKS = 3, 16  # that are in memory at the height of an iteration
# A row has settled when an iteration changes it by this share of what the data leaves open.
_SETTLED_SHARE = 0.05


class Image(NamedTuple):
    """What the iteration needs to know of a long block X."""

    gram: np.ndarray  # X^T X
    watched: np.ndarray  # (step, state, column)
    pulled_back: Callable[[], np.ndarray]  # K^T X, which costs a pass


class Search(NamedTuple):
    y: np.ndarray
    moved: np.ndarray  # the watched rows of K y
    basis: np.ndarray  # orthonormal; new gradients are orthogonal to it
    gradients: np.ndarray  # orthonormal
    weights: np.ndarray  # the true gradients are minus `gradients @ weights`
    directions: np.ndarray
    iterations: int
    solved: bool


def search_bytes(dim: int, width: int) -> int:
    return _BASIS_COPIES * min(_BASIS_BYTES, 8 * dim * dim) + _BLOCKS * 8 * dim * width


@np.errstate(over="ignore", invalid="ignore")
def minimise(
    run: Run,
    K: Callable[[np.ndarray], Image],
    g: Image,
    excluded: np.ndarray,
    width: int,
    tol: float,
    most: int,
) -> Search:
    """y stays orthogonal to the columns of `excluded`. Blocks have at least `width` columns.

    K must have no singular value below 1, so that a small gradient means a small error.
    """
    sizes = np.sqrt(g.gram.diagonal())

    def is_flat(weights: np.ndarray) -> bool:
        return bool((np.linalg.norm(weights, axis=0) <= tol * sizes).all())

    def start() -> Search:
        descent = -g.pulled_back()
        lengths = np.linalg.norm(descent, axis=0)
        padding = run.random(5, len(descent), max(width - len(lengths), 0))
        block = np.hstack([descent / np.where(lengths > 0, lengths, 1), padding])
        gradients = _new_directions(block, excluded)
        weights = gradients.T @ descent
        y, moved = np.zeros_like(descent), np.zeros_like(g.watched)
        solved = np.isfinite(lengths + sizes).all() and is_flat(weights)
        return Search(y, moved, excluded, gradients, weights, gradients, 0, bool(solved))

    def step(s: Search) -> Search:
        image = K(s.directions)
        inverse = inverse_of_gram(image.gram)
        lengths = inverse @ s.weights
        change = image.watched @ lengths
        s = s._replace(
            y=s.y + s.directions @ lengths, moved=s.moved + change, iterations=s.iterations + 1
        )
        is_exhausted = s.basis.shape[1] + s.gradients.shape[1] == len(s.y)
        if is_exhausted or _has_settled(g.watched, s.moved, change):
            return s._replace(solved=bool(np.isfinite(s.y).all()))
        seen = np.hstack([s.basis, s.gradients])
        remainder = s.gradients - image.pulled_back() @ inverse
        gradients = _new_directions(remainder, seen)
        turn = gradients.T @ remainder
        weights = turn @ s.weights
        return s._replace(
            basis=seen if seen.nbytes <= _BASIS_BYTES else s.basis,
            gradients=gradients,
            weights=weights,
            directions=gradients + s.directions @ turn.T,
            solved=bool(np.isfinite(remainder).all()) and is_flat(weights),
        )

    def finished(s: Search) -> bool:
        return s.solved or s.iterations >= most or not s.gradients.size

    return run.iterate(start, step, finished, "Least squares")


def inverse_of_gram(gram: np.ndarray) -> np.ndarray:
    """Of X^T X, however the columns of X differ in length. What rounding hides is left out."""
    if not np.isfinite(gram).all():
        return np.full_like(gram, np.nan)
    scales = np.outer(lengths := np.sqrt(gram.diagonal()), lengths)
    return np.linalg.pinv(gram / scales, hermitian=True) / scales


def _new_directions(X: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Orthonormal columns for what X adds to the basis, beyond rounding. None if X overflowed."""
    if not np.isfinite(X).all():
        return X[:, :0]
    U, values, _ = np.linalg.svd(X - basis @ (basis.T @ X), full_matrices=False)
    count = min(np.count_nonzero(values > EPS * max(values[0], 1)), len(X) - basis.shape[1])
    U = U[:, :count]
    return np.linalg.qr(U - basis @ (basis.T @ U)).Q


def _has_settled(g: np.ndarray, moved: np.ndarray, change: np.ndarray) -> bool:
    """y = 0 is as good a guess at the unknown past as ours, so K y shows what the data leaves."""
    answer, left_open, last = (np.linalg.norm(X, axis=1) for X in (g + moved, moved, change))
    enough = np.maximum(_SETTLED_SHARE * left_open, EPS * answer)
    return bool(len(g) and (last <= enough).all())
