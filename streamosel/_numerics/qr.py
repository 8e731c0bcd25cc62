"""The QR factors of a tall thin block, with a positive diagonal, on NumPy and LAPACK.

Cholesky QR is used where it is safe, and iterated Gram-Schmidt elsewhere. Unlike Householder QR
without pivoting, that keeps the tiny remainders of badly scaled matrices, and so can tell a small
exponent from annihilation. The compiled back end follows the same rules, with these constants.
"""

import math

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

EPS = 2.0**-52

# Cholesky QR loses orthogonality in proportion to the squared condition number of the block, once
# its columns have unit length. Up to the first bound one pass is enough, and up to the second two.
ONE_PASS, TWO_PASSES = 1e2, 1e12
# A sum of squares between these has lost nothing to underflow, and is far from overflow.
LEAST_SQUARE, GREATEST_SQUARE = 1e-280, 1e280
# A remainder further below the matrix's entries may be rounding error, so Gram-Schmidt judges it.
LEAST_REMAINDER = 1e-9

# A column whose remainder is within this many rounding errors of nothing has been annihilated.
ROUNDINGS = 64
UNDERFLOW = 1e-310  # below this, float64 has too few digits left
# Each projection gains 16 digits, so this many span the whole range of float64 below 1.
MOST_PROJECTIONS = 24
# A projection that leaves this share of a vector need not be repeated: about 1 / sqrt(2).
ENOUGH_LEFT = 0.7


def orthonormal(block: np.ndarray) -> np.ndarray:
    """The Q of a block's QR factors; dependent columns are replaced."""
    block = np.ascontiguousarray(block, np.float64)
    with np.errstate(all="ignore"):
        return (cholesky_qr(block, 0.0) or gram_schmidt(block, 0.0, 0))[0]


def cholesky_qr(Y: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Q and R, or None if this way is not safe. Y is a product with entries up to `size`."""
    Q, R, condition = _cholesky_pass(Y)
    if not condition <= TWO_PASSES or min(R.diagonal().tolist()) <= LEAST_REMAINDER * size:
        return None
    if condition <= ONE_PASS:
        return Q, R
    Q, correction, condition = _cholesky_pass(Q)
    return (Q, correction @ R) if condition <= TWO_PASSES else None


def _cholesky_pass(Y: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Q, R and the squared condition number, which is infinite if the others are of no use."""
    gram = Y.T @ Y
    squares = gram.diagonal()
    R, failed = dpotrf(gram)
    if failed or not all(LEAST_SQUARE < square < GREATEST_SQUARE for square in squares.tolist()):
        return Y, R, math.inf
    inverse, _ = dtrtri(R)
    return Y @ inverse, R, (squares @ inverse**2).max()


def gram_schmidt(
    Y: np.ndarray, bound: np.ndarray | float, step: int
) -> tuple[np.ndarray, np.ndarray]:
    """Q and R. A column lost in rounding gets R_jj = 0 and a fresh direction in Q.

    For Y = A @ X, `bound` is |A| @ |X|, which bounds the rounding in Y. Where that is not known,
    it is the size of A.
    """
    d, m = Y.shape
    columns, R = Y.T.copy(), np.zeros((m, m))
    for j in range(m):
        remainder, R[:j, j] = _project_off(columns[j], columns[:j])
        # The remainder is column j less a combination of earlier ones, and has their errors too.
        shares = np.ones(j + 1)
        for i in reversed(range(j)):
            shares[i] = (R[i, j] - R[i, i + 1 : j] @ shares[i + 1 : j]) / R[i, i] if R[i, i] else 0
        errors = abs(columns[j]) @ bound[:, : j + 1] if isinstance(bound, np.ndarray) else bound
        noise = (abs(shares) * errors).sum()
        if remainder <= ROUNDINGS * EPS * noise + UNDERFLOW and remainder < math.inf:
            columns[j] = _fresh_direction(d, step, j)
            _project_off(columns[j], columns[:j])
        else:
            R[j, j] = remainder
    return columns.T.copy(), R


def normalise(v: np.ndarray) -> float:
    """Scale v to unit length, without overflow, and return the length that it had."""
    top = abs(v).max()
    if top == 0:
        return 0.0
    v /= top
    length = math.sqrt(v @ v)
    v /= length
    return top * length


def _project_off(v: np.ndarray, earlier: np.ndarray) -> tuple[float, np.ndarray]:
    """Make v a unit vector orthogonal to these rows. Returns its remainder and coefficients."""
    length, coefficients = normalise(v), np.zeros(len(earlier))
    if not len(earlier):
        return length, coefficients
    for _ in range(MOST_PROJECTIONS):
        if length == 0:
            break
        along = earlier @ v
        coefficients += length * along
        v -= along @ earlier
        left = normalise(v)
        length *= left
        if left > ENOUGH_LEFT:
            return length, coefficients
    return 0.0, coefficients


def _fresh_direction(d: int, step: int, column: int) -> np.ndarray:
    """Repeatable noise, so that a second pass over the same step finds the same basis.

    These are the first d states of a linear congruential generator, with their bits mixed.
    """
    powers = np.cumprod(np.full(d, 6364136223846793005, np.uint64))
    sums = np.cumsum(powers) - powers + np.uint64(1)
    states = powers * np.uint64(step * 7919 + column + 1) + sums * np.uint64(1442695040888963407)
    mixed = (states ^ (states >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed >> np.uint64(11)) * 2.0**-53 - 0.5
