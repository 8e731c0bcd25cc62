"""Leading eigenvectors of a symmetric operator whose eigenvalues may be crowded.

A basis grows by the residuals of its best vectors. With no preconditioner that spans the Krylov
space of block Lanczos. A restart keeps the best vectors and their predecessors, so with a
preconditioner and room for three blocks it is LOBPCG.

Stathopoulos, SIAM J. Sci. Comput. 29, 481; Knyazev, SIAM J. Sci. Comput. 23, 517.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamosel._engine.run import Run

# A residual bounds the error in its eigenvalue, and rounding keeps it from going far below this.
_ROUNDING = 1e-10


def basis_blocks(dim: int, width: int) -> int:
    """A deeper basis needs fewer passes over the matrices, and more memory."""
    return 6 if dim * width < 2_000_000 else 3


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
        width, d = start.shape
        room = width * (3 if self.precondition else basis_blocks(d, width))

        def cycle(kept: np.ndarray, images: np.ndarray, used: int) -> _Restart:
            V, AV = np.empty((2, room, d))
            size = len(kept)
            V[:size], AV[:size] = kept, images
            del kept, images
            H, before = np.zeros((room, room)), np.empty((0, 0))
            H[:size, :size] = V[:size] @ AV[:size].T
            while True:
                values, C = np.linalg.eigh(H[:size, :size])
                values, C = values[: -width - 1 : -1], C[:, : -width - 1 : -1].T.copy()
                residuals = C @ AV[:size] - (values[:, None] * C) @ V[:size]
                allowed = max(self.tol * (values[self.k - 1] - values[-1]), _ROUNDING * values[0])
                unsettled = np.linalg.norm(residuals, axis=1) > allowed
                converged = not unsettled[: self.k].any()
                if converged or size + unsettled.sum() > room:
                    break
                new = residuals[unsettled]
                new = _outside(self.precondition(new) if self.precondition else new, V[:size])
                if not len(new):  # stalled
                    used = most
                    break
                grown, before = slice(size, size + len(new)), C
                V[grown], AV[grown] = new, self.apply(new)
                size, used = grown.stop, used + 1
                H[grown, :size] = AV[grown] @ V[:size].T  # eigh reads the lower triangle
            before = np.pad(before, [(0, 0), (0, size - before.shape[1])])
            C = np.vstack([C, _outside(before, C)])
            return _Restart(C @ V[:size], C @ AV[:size], values, used, converged)

        found = run.iterate(
            lambda: cycle(start, self.apply(start), 1),
            lambda last: cycle(last.V, last.AV, last.used),
            lambda last: last.converged or last.used >= most,
            "Singular vectors",
        )
        return found.V[:width].copy(), found.values, found.converged


def _outside(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """An orthonormal basis for what `rows` add to the span of `basis`."""
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)
    for least in (1e-24, 0.25):
        rows -= (rows @ basis.T) @ basis
        squares, turn = np.linalg.eigh(rows @ rows.T)
        real = squares > max(least, 1e-14 * squares.max(initial=0))
        rows = (turn[:, real] / np.sqrt(squares[real])).T @ rows
    return rows
