"""Vectors from their coefficients in a basis."""

import numpy as np

from streamosel._kernels.jit import kernel
from streamosel._kernels.simd import PER_REGISTER, WIDEST, combine_rows

_CACHED_BYTES = 8 << 20


def combine(C: np.ndarray, Q: np.ndarray, V: np.ndarray) -> None:
    """V[n] = C[n] @ Q[n].T, ignoring any further columns of Q.

    For a narrow Q, BLAS spends longer on copies than on arithmetic.
    """
    n, k, used = C.shape
    if (m := Q.shape[2]) > WIDEST:
        np.matmul(C, Q[:, :, :used].transpose(0, 2, 1), out=V)
        return
    if used < m:
        C = np.concatenate([C, np.zeros((n, k, m - used))], axis=2)
    uncached = V[0].nbytes > _CACHED_BYTES and not (V.ctypes.data | V[0, 0].nbytes) % (
        8 * PER_REGISTER
    )
    _combine_narrow(np.ascontiguousarray(C), np.ascontiguousarray(Q), V, int(uncached))


@kernel
def _combine_narrow(C: np.ndarray, Q: np.ndarray, V: np.ndarray, uncached: int) -> None:
    k, (_, d, m) = C.shape[1], Q.shape
    for n in range(len(Q)):
        combine_rows(m, (C[n], Q[n], V[n]), (k, d // PER_REGISTER, d, uncached))
        for row in range(d - d % PER_REGISTER, d):
            for j in range(k):
                total = 0.0
                for i in range(m):
                    total += C[n, j, i] * Q[n, row, i]
                V[n, j, row] = total
