"""Leading eigenvectors of a symmetric operator whose eigenvalues may be crowded.

A basis grows by the residuals of its best vectors. With no preconditioner that spans the Krylov
space of block Lanczos. A restart keeps the best vectors and their predecessors, so with a
preconditioner and room for three blocks it is LOBPCG.

Stathopoulos, SIAM J. Sci. Comput. 29, 481; Knyazev, SIAM J. Sci. Comput. 23, 517.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamosel._engine.run import Run
from streamosel._engine.stream import SpareThreads

# A residual bounds the error in its eigenvalue, and rounding keeps it from going far below this.
_ROUNDING = 1e-10
_STRIP = 8192  # states; a strip of the basis stays in the cache


def basis_blocks(dim: int, width: int) -> int:
    """A deeper basis needs fewer passes over the matrices, and more memory."""
    return 6 if dim * width < 2_000_000 else 3


@dataclass(frozen=True)
class _Strips:
    """Products of long rows, shared among threads. The answer does not depend on how many."""

    spare_threads: SpareThreads

    def _each(self, work: Callable[[slice], Any], d: int) -> list[Any]:
        return self.spare_threads.together(
            work, [slice(a, a + _STRIP) for a in range(0, d, _STRIP)]
        )

    def inner(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        """A @ B.T"""
        return np.sum(self._each(lambda s: A[:, s] @ B[:, s].T, A.shape[1]), axis=0)

    def combined(self, *terms: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """The sum of C @ V over the pairs."""
        (C, V), *others = terms
        out = np.empty((len(C), V.shape[1]))

        def fill(s: slice) -> None:
            out[:, s] = sum((D @ W[:, s] for D, W in others), C @ V[:, s])

        self._each(fill, V.shape[1])
        return out

    def outside(self, rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """An orthonormal basis for what `rows` add to the span of `basis`."""
        scale = np.diag(1 / _lengths(rows).clip(1e-300))
        for least in (1e-24, 0.25):
            rows = self.combined((scale, rows), (-scale @ self.inner(rows, basis), basis))
            squares, turn = np.linalg.eigh(self.inner(rows, rows))
            real = squares > max(least, 1e-14 * squares.max(initial=0))
            scale = (turn[:, real] / np.sqrt(squares[real])).T
        return self.combined((scale, rows))


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


class _Restart(NamedTuple):
    V: np.ndarray
    AV: np.ndarray
    values: np.ndarray
    used: int  # applications
    converged: bool


@dataclass(frozen=True)
class Eigenproblem:
    """Vectors are rows here."""

    apply: Callable[[np.ndarray], np.ndarray]
    k: int
    tol: float  # of a residual, against the spread of the eigenvalues from k to the last
    precondition: Callable[[np.ndarray], np.ndarray] | None = None

    def solve(self, run: Run, start: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray, bool]:
        """Vectors, values, and whether the first k converged within `most` applications."""
        (width, d), strips = start.shape, _Strips(run.stream.spare_threads)
        room = width * (3 if self.precondition else basis_blocks(d, width))

        def cycle(kept: np.ndarray, images: np.ndarray, used: int) -> _Restart:
            V, AV = np.empty((2, room, d))
            size = len(kept)
            V[:size], AV[:size] = kept, images
            del kept, images
            H, before = np.zeros((room, room)), np.empty((0, 0))
            H[:size, :size] = strips.inner(V[:size], AV[:size])
            while True:
                values, C = np.linalg.eigh(H[:size, :size])
                values, C = values[: -width - 1 : -1], C[:, : -width - 1 : -1].T.copy()
                residuals = strips.combined((C, AV[:size]), (-values[:, None] * C, V[:size]))
                allowed = max(self.tol * (values[self.k - 1] - values[-1]), _ROUNDING * values[0])
                unsettled = _lengths(residuals) > allowed
                converged = not unsettled[: self.k].any()
                if converged or size + unsettled.sum() > room:
                    break
                new = residuals[unsettled]
                new = self.precondition(new) if self.precondition else new
                new = strips.outside(new, V[:size])
                if not len(new):  # stalled
                    used = most
                    break
                grown, before = slice(size, size + len(new)), C
                V[grown], AV[grown] = new, self.apply(new)
                size, used = grown.stop, used + 1
                H[grown, :size] = strips.inner(AV[grown], V[:size])  # eigh reads the lower half
            before = np.pad(before, [(0, 0), (0, size - before.shape[1])])
            C = np.vstack([C, strips.outside(before, C)])
            V, AV = strips.combined((C, V[:size])), strips.combined((C, AV[:size]))
            return _Restart(V, AV, values, used, converged)

        found = run.iterate(
            lambda: cycle(start, self.apply(start), 1),
            lambda last: cycle(last.V, last.AV, last.used),
            lambda last: last.converged or last.used >= most,
            "Singular vectors",
        )
        return found.V[:width].copy(), found.values, found.converged
