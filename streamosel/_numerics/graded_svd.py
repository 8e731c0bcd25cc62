"""The SVD of a product of triangular factors, which is kept as rows with scales of their own.

Its singular values may differ by far more than a float can hold, yet each keeps its own digits.
"""

import numpy as np
from scipy.linalg.lapack import dgejsv

_WIDEST_RANGE = 600.0  # of logarithms that LAPACK is shown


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
