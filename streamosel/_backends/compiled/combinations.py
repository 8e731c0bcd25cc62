"""Vectors from their coefficients in a basis."""

import numpy as np

from streamosel._backends.compiled.simd import NARROW, PER_REGISTER, combined_rows
from streamosel._compiler.assembly import call
from streamosel._compiler.jit import kernel

_CACHED_BYTES = 8 << 20


def combine(C: np.ndarray, Q: np.ndarray, V: np.ndarray) -> None:
    """For a narrow Q, BLAS spends longer on copies than on arithmetic."""
    n, k, used = C.shape
    if (m := Q.shape[2]) > NARROW or Q.shape[1] < PER_REGISTER:
        np.matmul(C, Q[:, :, :used].transpose(0, 2, 1), out=V)
        return
    if used < m:
        C = np.concatenate([C, np.zeros((n, k, m - used))], axis=2)
    uncached = V[0].nbytes > _CACHED_BYTES and not (V.ctypes.data | V[0, 0].nbytes) % (
        8 * PER_REGISTER
    )
    _combine_narrow(combined_rows(m, uncached), np.ascontiguousarray(C), np.ascontiguousarray(Q), V)


@kernel
def _combine_narrow(loop: int, C: np.ndarray, Q: np.ndarray, V: np.ndarray) -> None:
    k, (_, d, m) = C.shape[1], Q.shape
    for n in range(len(Q)):
        call(loop, (C[n], Q[n], V[n]), (k, d // PER_REGISTER, d))
        for row in range(d - d % PER_REGISTER, d):
            for j in range(k):
                total = 0.0
                for i in range(m):
                    total += C[n, j, i] * Q[n, row, i]
                V[n, j, row] = total
