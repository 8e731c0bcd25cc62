"""Choosing how far finite differences reach, by trying. No unit or precision is assumed."""

from collections.abc import Sequence

import numpy as np

from streamosel._sources.tangent.loops import Differences
from streamosel._sources.tangent.model import Model

Sample = tuple[float, np.ndarray]  # a time and a state
_EPS = 2.0**-52
_USUAL = 2.0**-17  # about the cube root of that
_GOOD = 1e-10  # an error that is not worth lowering


def calibrated(model: Model, samples: Sequence[Sample], scale: np.ndarray) -> Differences:
    """Each variable gets its own reach if matrices depend on it; else each class of sizes."""
    singly = model.is_small and model.derivative == "differences"
    with np.errstate(all="ignore"):
        points = [(t, x, model.value(t, x)) for t, x in samples]
        if singly:
            found = [
                _best(model, points, unit, scale, max(size, 1), size)
                for unit, size in zip(np.eye(model.dim), scale, strict=True)
            ]
            reach, errors, changes = map(np.array, zip(*found, strict=True))
            error, typical = np.median(errors), changes.max(axis=0)
        else:
            error, reach, typical = _for_many(model, points[-1:], scale)
    # Where the function itself is noisy, as in single precision, a shorter reach only does harm.
    if error > 1e-7:
        return Differences(reach, typical, 0.3, 0)
    how = Differences(reach, typical, 1e-3, 4)
    if not singly or model.dim < 8:
        return how
    pattern = np.any([model.slopes(t, x, np.eye(model.dim), how) != 0 for t, x in samples], axis=0)
    groups = _groups(pattern)
    return how._replace(groups=groups) if 0 < 3 * len(groups) < 2 * model.dim - 3 else how


def _groups(pattern: np.ndarray) -> np.ndarray:
    """Greedily, after Curtis, Powell and Reid (1974)."""
    groups: list[np.ndarray] = []
    for j, rows in enumerate(pattern.T):
        group = next((group for group in groups if (group[rows] < 0).all()), None)
        if group is None:
            groups.append(group := np.full(len(pattern), -1, np.int64))
        group[rows] = j
    return np.array(groups)


def _for_many(
    model: Model, points: list[tuple], scale: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Small variables may be in other units, or merely small for now: each size is tried apart."""
    v, reach = np.random.default_rng(0).uniform(-1, 1, model.dim), np.empty(model.dim)
    classes = np.minimum(np.log2(scale.max() / scale) // 7, 20)
    members, errors, typical = [classes == each for each in np.unique(classes)], [], 0 * v
    for own in members:
        size = scale[own].max()
        reach[own], error, change = _best(model, points, v * own, scale, max(size, 1), size)
        errors.append(error)
        typical += change
    for own in members:  # since one output may hardly change by chance
        typical[own] += np.median(typical[own])
    return float(np.median(errors)), reach, typical


def _best(
    model: Model, points: list[tuple], v: np.ndarray, scale: np.ndarray, most: float, size: float
) -> tuple[float, float, np.ndarray]:
    """The best multiple of v to move by, its relative error, and how the outputs change."""
    top = most / 30
    ladder = top / 4.3 ** np.arange(min(int(np.log2(top / size) / 2) + 17, 200))
    values = np.array([value for _, _, value in points])
    is_single = np.array_equal(values, values.astype(np.float32)) and (values % 2.0**-10).any()
    rounding = (2.0**-24 if is_single else _EPS) * np.max(abs(values) / scale, axis=1)
    best, least, before = (_USUAL * size, 0.0, np.zeros(model.dim)), np.inf, None
    for by in ladder[::-1]:
        up, down = (
            np.array([_near(model, t, x + side * by * v) for t, x, _ in points]) - values
            for side in (1, -1)
        )
        slope = (up - down) / (2 * by)
        if before is not None:
            norm, change, bend = (
                np.max(abs(each) / scale, axis=1) for each in (slope, slope - before, up + down)
            )
            errors = (change + rounding / by) / norm + 0.1 * (bend / (2 * by * norm)) ** 2
            # The median, since one of the points may lie at a jump.
            error = np.median(np.where(np.isfinite(errors), errors, np.inf))
            cost = max(error, _GOOD) * (1 + 0.01 * abs(np.log2(by / (_USUAL * most))))
            if cost < min(least, 0.1):
                best, least = (by, error, 2 * by * np.median(abs(slope), axis=0)), cost
            elif error > 1000 * least:  # from far enough away, a function looks straight again
                break
        before = slope
    return best


def _near(model: Model, t: float, x: np.ndarray) -> np.ndarray:
    try:
        return model.value(t, x)
    except (ValueError, ArithmeticError, IndexError):
        return np.full(model.dim, np.nan)


def coarser(how: Differences) -> Differences:
    """Other differences, whose disagreement with these shows the error of both."""
    return Differences(1.7 * how.reach, 1.7 * how.typical, how.bend, how.retries)
