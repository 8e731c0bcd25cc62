"""Between positions and the fractional indices of a curvilinear grid.

`nodes[j, i]` is a unit vector on the sphere, or (x, y, 1) in a plane, and `bends[j, i]` holds its
second differences along i and along j. Between the nodes, and a little beyond the outermost, the
grid is bilinear plus the sag of its bent lines. With a `period`, the last column is the first.
"""

import math

import numpy as np

from streamosel._compiler.jit import kernel

_MOST_ROUNDS = 24


@kernel
def _evaluate(
    nodes: np.ndarray, bends: np.ndarray, period: int, column: float, row: float, out: np.ndarray
) -> None:
    """`out` gets the vector, and roughly its derivatives along i and along j."""
    if period:
        column -= period * math.floor(column / period)
    i = min(max(int(column), 0), nodes.shape[1] - 2)
    j = min(max(int(row), 0), nodes.shape[0] - 2)
    a, b = column - i, row - j
    for n in range(3):
        corner = nodes[j, i, n]
        across, up = nodes[j, i + 1, n] - corner, nodes[j + 1, i, n] - corner
        twist = nodes[j + 1, i + 1, n] - corner - across - up
        by_i = (1 - b) * (bends[j, i, 0, n] + bends[j, i + 1, 0, n])
        by_i += b * (bends[j + 1, i, 0, n] + bends[j + 1, i + 1, 0, n])
        by_j = (1 - a) * (bends[j, i, 1, n] + bends[j + 1, i, 1, n])
        by_j += a * (bends[j, i + 1, 1, n] + bends[j + 1, i + 1, 1, n])
        sag = (a * (1 - a) * by_i + b * (1 - b) * by_j) / 4
        out[0, n] = corner + a * across + b * (up + a * twist) - sag
        out[1, n] = across + b * twist + (2 * a - 1) * by_i / 4
        out[2, n] = up + a * twist + (2 * b - 1) * by_j / 4


@kernel
def vectors_at(
    nodes: np.ndarray, bends: np.ndarray, period: int, indices: np.ndarray
) -> np.ndarray:
    """The vectors at `indices`, shaped (2, n). Where i is NaN, so is the vector."""
    found, here = np.full((indices.shape[1], 3), np.nan), np.zeros((3, 3))
    for p in range(len(found)):
        if not math.isnan(indices[0, p]):
            _evaluate(nodes, bends, period, indices[0, p], indices[1, p], here)
            for n in range(3):
                found[p, n] = here[0, n]
    return found


@kernel
def indices_of(
    nodes: np.ndarray,
    bends: np.ndarray,
    period: int,
    spherical: bool,
    targets: np.ndarray,
    starts: np.ndarray,
) -> np.ndarray:
    """Newton's method from the nodes numbered `starts`. NaN where it finds nothing."""
    found = np.full((2, len(targets)), np.nan)
    axes, terms, here = np.zeros((2, 3)), np.zeros((2, 3)), np.zeros((3, 3))
    for p in range(len(targets)):
        x, y, z = targets[p, 0], targets[p, 1], targets[p, 2]
        # Two directions in which the target has no part, and so the answer must have none.
        if spherical and abs(z) < 0.7:
            axes[0, 0], axes[0, 1], axes[0, 2] = -y, x, 0.0
            axes[1, 0], axes[1, 1], axes[1, 2] = -x * z, -y * z, x * x + y * y
        else:
            axes[0, 0], axes[0, 1], axes[0, 2] = z, 0.0, -x
            axes[1, 0], axes[1, 1], axes[1, 2] = 0.0, z, -y
        column, row = float(starts[p] % nodes.shape[1]), float(starts[p] // nodes.shape[1])
        for _ in range(_MOST_ROUNDS):
            _evaluate(nodes, bends, period, column, row, here)
            for k in range(2):
                for m in range(3):
                    terms[k, m] = (
                        axes[k, 0] * here[m, 0] + axes[k, 1] * here[m, 1] + axes[k, 2] * here[m, 2]
                    )
            determinant = terms[0, 1] * terms[1, 2] - terms[0, 2] * terms[1, 1]
            di = (terms[0, 2] * terms[1, 0] - terms[1, 2] * terms[0, 0]) / determinant
            dj = (terms[1, 1] * terms[0, 0] - terms[0, 1] * terms[1, 0]) / determinant
            size = abs(di) + abs(dj)
            if not size < math.inf:
                break
            column, row = column + di / max(size / 2, 1.0), row + dj / max(size / 2, 1.0)
            if size < 1e-6:
                found[0, p], found[1, p] = column, row
                break
    return found
