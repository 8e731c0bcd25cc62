"""A product of triangular factors, kept as rows with scales of their own, and its SVD.

Its singular values may differ by far more than a float can hold, yet each keeps its own digits.
"""

import math

import numpy as np
from scipy.linalg.lapack import dgejsv

from streamosel._backends.compiled.gram_schmidt import normalise
from streamosel._backends.compiled.qr import copy_into
from streamosel._compiler.jit import kernel

_WIDEST_RANGE = 600.0  # of logarithms that LAPACK is shown


@kernel
def accumulate(R: np.ndarray, rows: np.ndarray, logs: np.ndarray) -> None:
    """Multiply diag(exp(logs)) @ rows from the left by each R in turn."""
    m = len(rows)
    new = np.empty(m)
    for n in range(len(R)):
        for i in range(m):
            top = -math.inf
            for j in range(i, m):
                if R[n, i, j]:
                    top = max(top, logs[j] + math.log(abs(R[n, i, j])))
            new.fill(0.0)
            for j in range(i, m):
                if R[n, i, j] and logs[j] > -math.inf:
                    weight = math.exp(logs[j] + math.log(abs(R[n, i, j])) - top)
                    for x in range(j, m):
                        new[x] += math.copysign(weight, R[n, i, j]) * rows[j, x]
            length = normalise(new)
            copy_into(rows[i], new)
            logs[i] = top + math.log(length) if length else -math.inf


def graded_svd(rows: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, the logarithms of the singular values, and V."""
    m = len(rows)
    order = np.argsort(-logs, kind="stable")
    true = logs[order][np.isfinite(logs[order])]
    if not len(true):
        return np.eye(m), logs, np.eye(m)
    # A very wide gap can be narrowed without moving the singular vectors.
    gaps = -np.diff(true, prepend=true[0])
    if gaps.sum() > _WIDEST_RANGE:
        gaps = np.minimum(gaps, _WIDEST_RANGE / m)
    shown, offsets = np.zeros(m), np.zeros(m)
    shown[order[: len(true)]] = np.exp(-np.cumsum(gaps))
    offsets[: len(true)] = true + np.cumsum(gaps)
    values, V, U, work, _, _ = dgejsv(rows.T * shown, joba=0, jobr=0, jobp=0)
    with np.errstate(divide="ignore"):
        return U, np.log(values * (work[0] / work[1])) + offsets, V
