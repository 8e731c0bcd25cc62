"""The arithmetic between calls of a user's model: Runge-Kutta stages and finite differences.

Nothing here may be reordered or fused, since an orbit must come out the same to the last bit.
If Numba is off, NumPy stands in for the busiest kernels, and Python runs the others as they are.
"""

import math

import numpy as np

from streamosel._compiler.jit import kernel, without_numba
from streamosel._compiler.row_sums import add_rows
from streamosel._compiler.stand_ins import with_stand_in
from streamosel._numerics.runge_kutta import slope_factors


def _take_stage_in_numpy(
    stage: int, h: float, start: np.ndarray, slope: np.ndarray, total: np.ndarray, to: np.ndarray
) -> None:
    weight, reach = slope_factors(stage, h)
    if stage:
        total += weight * slope
    else:
        np.multiply(weight, slope, total)
    np.add(start, total if stage == 3 else reach * slope, to)


@without_numba(_take_stage_in_numpy)
@kernel(allocates=False)
def take_stage(
    stage: int, h: float, start: np.ndarray, slope: np.ndarray, total: np.ndarray, to: np.ndarray
) -> None:
    """Add a slope to `total`. `to` gets the next stage's point, or after the last the new state."""
    weight, reach = slope_factors(stage, h)
    if stage == 0:
        for i in range(len(start)):
            total[i] = weight * slope[i]
            to[i] = start[i] + reach * slope[i]
    elif stage < 3:
        for i in range(len(start)):
            total[i] += weight * slope[i]
            to[i] = start[i] + reach * slope[i]
    else:
        for i in range(len(start)):
            total[i] += weight * slope[i]
        for i in range(len(start)):
            to[i] = start[i] + total[i]


@without_numba(np.copyto)
@kernel(allocates=False)
def assign(target: np.ndarray, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@without_numba(lambda source, target: np.copyto(target, source.T))
@kernel(allocates=False)
def transpose(source: np.ndarray, target: np.ndarray) -> None:
    """Of a long thin block or a short wide one, a cached tile at a time."""
    for top in range(0, source.shape[0], 64):
        for left in range(0, source.shape[1], 64):
            for i in range(np.uint64(top), np.uint64(min(top + 64, source.shape[0]))):
                for j in range(np.uint64(left), np.uint64(min(left + 64, source.shape[1]))):
                    target[j, i] = source[i, j]


def _copy_columns_in_numpy(
    source: np.ndarray, first: int, target: np.ndarray, to: int, count: int
) -> None:
    target[:, to : to + count] = source[:, first : first + count]


@without_numba(_copy_columns_in_numpy)
@kernel(allocates=False)
def copy_columns(source: np.ndarray, first: int, target: np.ndarray, to: int, count: int) -> None:
    for i in range(len(source)):
        for j in range(count):
            target[i, np.uint64(to + j)] = source[i, np.uint64(first + j)]


@without_numba(lambda x: np.isfinite(x).all())
@kernel(allocates=False)
def is_finite(x: np.ndarray) -> bool:
    finite = True
    for i in range(len(x)):
        finite &= abs(x[i]) < math.inf
    return finite


def _carry_in_numpy(h: float, J: np.ndarray, first: bool, A: np.ndarray, work: np.ndarray) -> None:
    total, point = work[1], work[2]
    point[:] = A[:] = np.eye(len(A)) if first else A
    for stage in range(4):
        _take_stage_in_numpy(stage, h, A, J[stage] @ point, total, A if stage == 3 else point)


@without_numba(_carry_in_numpy)  # which agrees to rounding
@kernel(allocates=False)
def carry_matrix(h: float, J: np.ndarray, first: bool, A: np.ndarray, work: np.ndarray) -> None:
    """Take A through a Runge-Kutta step with the four Jacobians J. If `first`, A starts as I.

    It adds up as `take_stage` does. Calling that is slower, both to compile and to run.
    """
    d, slope, total, point = len(A), work[0], work[1], work[2]
    for i in range(d):
        for j in range(d):
            point[i, j] = A[i, j] = (1.0 if i == j else 0.0) if first else A[i, j]
            slope[i, j] = total[i, j] = 0.0
    for stage in range(4):
        for i in range(d):
            j = 0
            while j < d:  # most Jacobians are mostly zeros, which are passed over
                start = j
                while j < d and J[stage, i, j] != 0:
                    j += 1
                if j > start:
                    add_rows(slope[i], 1.0, J[stage, i], point, (start, j), (0, d))
                j += 1
        weight, reach = slope_factors(stage, h)
        for i in range(d):
            for j in range(d):
                total[i, j] += weight * slope[i, j]
                point[i, j] = A[i, j] + reach * slope[i, j]
                slope[i, j] = 0.0
    for i in range(d):
        for j in range(d):
            A[i, j] += total[i, j]


def compress(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of these matrices as CSR arrays."""
    rows = matrices.reshape(-1, matrices.shape[2])
    indptr = np.zeros(len(rows) + 1, np.int64)
    indices, data = np.empty(rows.size, np.int32), np.empty(rows.size)
    _compress(rows, indptr[1:], indices, data)
    return indptr, indices[: indptr[-1]], data[: indptr[-1]]


def _compress_in_numpy(
    rows: np.ndarray, ends: np.ndarray, indices: np.ndarray, data: np.ndarray
) -> None:
    present = rows != 0
    np.cumsum(present.sum(axis=1), out=ends)
    indices[: ends[-1]], data[: ends[-1]] = present.nonzero()[1], rows[present]


@with_stand_in(_compress_in_numpy)
@kernel(allocates=False)
def _compress(rows: np.ndarray, ends: np.ndarray, indices: np.ndarray, data: np.ndarray) -> None:
    count = np.uint64(0)
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            indices[count], data[count] = j, rows[i, j]
            count += np.uint64(rows[i, j] != 0)
        ends[i] = count


@kernel
def reaches(x: np.ndarray, least: np.ndarray, share: float) -> np.ndarray:
    """How far to move each variable: further once it has grown, and by what floats can hold."""
    found = np.empty(len(x))
    for i in range(len(x)):
        size = abs(x[i])
        found[i] = (size + max(least[i], size * share)) - size
    return found


@kernel
def grouped_moves(groups: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """A move for each group of variables, and last an uneven one of them all."""
    moves = np.zeros((len(groups) + 1, len(reach)))
    for i in range(len(reach)):
        moves[-1, i] = reach[i] * (0.3 + 0.7 * (0.6180339887 * (i + 1) % 1))
        for group in range(len(groups)):
            if groups[group, i] >= 0:
                moves[group, groups[group, i]] = reach[groups[group, i]]
    return moves


@kernel(allocates=False)
def ungroup(
    groups: np.ndarray, moves: np.ndarray, changes: np.ndarray, typical: np.ndarray, J: np.ndarray
) -> bool:
    """Fill in J. False if it does not explain the last change: it has other entries here."""
    J.fill(0.0)
    for i in range(len(J)):
        missed, size = changes[-1, i], typical[i]
        for group in range(len(groups)):
            j = groups[group, i]
            if j >= 0:
                J[i, j] = changes[group, i] / moves[group, j]
                missed -= J[i, j] * moves[-1, j]
                size += abs(changes[group, i])
        if not abs(missed) <= 1e-8 * size:
            return False
    return True


@kernel(allocates=False)
def overreach(v: np.ndarray, reach: np.ndarray) -> float:
    """By what v must be divided to move no variable beyond its reach."""
    most = 0.0
    for i in range(len(v)):
        if abs(v[i]) > most * reach[i]:
            most = abs(v[i]) / reach[i]
    return most


@kernel(allocates=False)
def straddle(x: np.ndarray, v: np.ndarray, by: float, points: np.ndarray) -> None:
    for i in range(len(x)):
        points[0, i] = x[i] + by * v[i]
        points[1, i] = x[i] - by * v[i]


@kernel(allocates=False)
def clear_of_zero(x: np.ndarray, v: np.ndarray, by: float, out: np.ndarray) -> None:
    """The nearest point to x from which no move of `by` v crosses zero."""
    for i in range(len(x)):
        out[i] = math.copysign(max(abs(x[i]), 2 * by * abs(v[i])), x[i])


@kernel(allocates=False)
def beside_kink(x: np.ndarray, reach: np.ndarray, out: np.ndarray) -> None:
    """A point within reach of x, in an irregular direction along which no kink is likely to run."""
    for i in range(len(x)):
        out[i] = x[i] + math.copysign(reach[i], x[i]) * (0.2 + 0.8 * (0.6180339887 * (i + 1) % 1))


@kernel(allocates=False)
def central(
    values: np.ndarray,
    middle: np.ndarray,
    by: float,
    shrunk: float,
    typical: np.ndarray,
    bend: float,
    at_edge: bool,
    rough: np.ndarray,
    out: np.ndarray,
) -> int:
    """Central differences of the two `values`, where they lie nearly in line with the `middle`.

    Other entries are marked `rough`, to be tried again with a reach that has `shrunk`, and get a
    stand-in for now: from the first reach, or `at_edge` of the function's domain from the last.
    Returns 0 if there are none, 2 if a value is not finite, and otherwise 1.
    """
    first, half, worst = shrunk == 1, 0.5 / by, 0
    if first:
        bent = False
        for i in range(len(out)):
            up, down = values[0, i] - middle[i], middle[i] - values[1, i]
            out[i] = (values[0, i] - values[1, i]) * half
            bent |= not abs(up - down) - bend * (abs(up + down) + typical[i]) <= 0
        if not bent:
            return 0
    for i in range(len(out)):
        if not (first or rough[i]):
            continue
        up, down = values[0, i] - middle[i], middle[i] - values[1, i]
        rough[i] = not abs(up - down) - bend * (abs(up + down) + shrunk * typical[i]) <= 0
        if not rough[i]:
            out[i] = (values[0, i] - values[1, i]) * half
            continue
        worst = max(worst, 1 if math.isfinite(up + down) else 2)
        if not (first or (at_edge and math.isfinite(up + down))):
            continue
        # On a jump, or at the edge of the function's domain, only one side tells the slope.
        if not abs(up) <= 16 * abs(down) and math.isfinite(down):
            out[i] = down / by
        elif not abs(down) <= 16 * abs(up):
            out[i] = up / by
        else:
            out[i] = (values[0, i] - values[1, i]) * half
    return worst
