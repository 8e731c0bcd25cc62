"""Choosing how far finite differences reach, by trying. No unit or precision is assumed."""

from collections.abc import Sequence

import numpy as np

from streamosel._backends.compiled.gram_schmidt import EPS
from streamosel._models.tangent.loops import Differences
from streamosel._models.tangent.model import Model, Scheme

Sample = tuple[float, np.ndarray]  # a time and a state
_USUAL = 2.0**-17  # about the cube root of EPS
_GOOD = 1e-10  # an error that is not worth lowering


def calibrated(
    model: Model, samples: Sequence[Sample], scale: np.ndarray, spans: np.ndarray
) -> Differences:
    """Each variable gets its own reach if matrices depend on it; else each class of sizes.

    `spans` says how far each variable moves along the orbit.
    """
    singly = model.is_small and model.derivative == "differences"
    if singly:
        v, classes = np.ones(model.dim), np.arange(model.dim)
    else:  # small variables may be in other units, or merely small for now
        v = np.random.default_rng(0).uniform(-1, 1, model.dim)
        sizes = np.minimum(np.log2(scale.max() / scale) // 7, 20)
        classes = np.unique(sizes, return_inverse=True)[1]
    # In ordinary units, a variable that hardly changes is more likely at rest.
    is_offset = (spans < 1e-6 * scale) & (scale > 1e6)
    with np.errstate(all="ignore"):
        points = [(t, x, model.value(t, x)) for t, x in (samples if singly else samples[-1:])]
        reach, error, changes = _by_class(model, points, v, classes, scale, is_offset)
    typical = changes.max(axis=0) if singly else changes.sum(axis=0)
    for own in () if singly else range(len(changes)):  # one output may hardly change by chance
        typical[classes == own] += np.median(typical[classes == own])
    # No trial sees changes in the last few digits. In ordinary units they only mean rest.
    cramped = (scale > 1e9) & (spans > 30 * EPS * scale) & (spans < 3e-11 * scale)
    reach = np.where(cramped, np.maximum(spans / 1000, 8 * EPS * scale), reach)
    # A variable with a great offset is moved by a tiny share of it.
    there = np.max([abs(x) for _, x, _ in points], axis=0)
    share = max(0.5 / max(float((there / reach).max()), 2.0**29), 2.0**-50)
    # Where the function itself is noisy, as in single precision, a shorter reach only does harm.
    if error > 1e-7:
        return Differences(reach, typical, 0.3, 0, share=share)
    how = Differences(reach, typical, 1e-3, 4, share=share)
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


def _by_class(
    model: Model,
    points: list[tuple],
    v: np.ndarray,
    classes: np.ndarray,
    scale: np.ndarray,
    is_offset: np.ndarray,
) -> tuple[np.ndarray, float, np.ndarray]:
    """Each variable's reach, the usual error, and how the outputs change for each class."""
    members = [classes == each for each in range(classes.max() + 1)]
    sizes, weights = np.array([scale[own].max() for own in members]), np.ones(len(members))
    for _ in range(3):
        found = [
            _best(model, points, v * own, scale * weights[classes], size, is_offset[own].any())
            for own, size in zip(members, sizes, strict=True)
        ]
        reach, errors, changes = map(np.array, zip(*found, strict=True))
        slopes = np.array([changes[:, own].max(axis=1) for own in members]) / (2 * reach)
        before, weights = weights, np.minimum(weights, balanced(slopes, sizes) / sizes)
        if (weights > 1e-3 * before).all():
            break
    return reach[classes], float(np.median(errors)), changes


def balanced(J: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The changes of the variables that matter. With an offset, they are far below the sizes.

    No such change moves another variable faster than the fastest mode of |J| grows.
    """
    if not np.isfinite(J).all() or not (rate := abs(np.linalg.eigvals(abs(J))).max()):
        return scale
    found = scale
    for _ in range(min(len(J), 8)):
        effects = (abs(J) / found[:, None]).max(axis=0)
        found = np.clip(rate / np.maximum(effects, 1e-290), 1e-13 * scale, found)
    return found


def changes_that_matter(model: Model, scheme: Scheme, x: np.ndarray, n: int) -> np.ndarray:
    """Of each variable at step n. They are the units in which a matrix's error is measured."""
    scale, how = np.maximum(scheme.scale, abs(x)), scheme.differences
    if model.is_small:
        return balanced(model.matrices(x[None], n, scheme)[1][0], scale)
    # The reaches are in proportion to the changes that matter, whatever the offsets.
    return how.reach / _USUAL if how.share < 2.0**-30 else scale


def _best(
    model: Model,
    points: list[tuple],
    v: np.ndarray,
    scale: np.ndarray,
    size: float,
    is_offset: bool,
) -> tuple[float, float, np.ndarray]:
    """The best multiple of v to move by, its error apart from kinks, and how the outputs change."""
    top = (most := max(size, 1)) / 30
    ladder = top / 4.3 ** np.arange(min(int(np.log2(top / size) / 2) + 17 + 5 * is_offset, 200))
    values = np.array([value for _, _, value in points])
    is_single = np.array_equal(values, values.astype(np.float32)) and (values % 2.0**-10).any()
    rounding = (2.0**-24 if is_single else EPS) * np.max(abs(values) / scale, axis=1)
    best, least, before = (_USUAL * size, 0.0, np.zeros(model.dim)), np.inf, None
    # Moves are rounded to what the variables can hold, which tells where they have an offset.
    grain = EPS / 4 * np.median([abs(x[v != 0]).max() for _, x, _ in points])
    for by in ladder[ladder > 4 * grain][::-1]:
        up, down = (
            np.array([_near(model, t, x + side * by * v) for t, x, _ in points]) - values
            for side in (1, -1)
        )
        slope = (up - down) / (2 * by)
        if before is not None:
            norm, change, bend = (
                np.max(abs(each) / scale, axis=1) for each in (slope, slope - before, up + down)
            )
            noises = (change + rounding / by) / norm + grain / by
            errors = noises + 0.1 * (bend / (2 * by * norm)) ** 2
            noises, errors = np.where(np.isfinite(errors), [noises, errors], np.inf)
            # Noise is everywhere, but a jump or a kink is only at some of the points.
            noise, error = np.quantile(noises, 0.25, method="lower"), np.median(errors)
            cost = max(error, _GOOD) * (1 + 0.01 * abs(np.log2(by / (_USUAL * most))))
            if cost < min(least, 0.1):
                best, least = (by, noise, 2 * by * np.median(abs(slope), axis=0)), cost
            elif error > (20 if is_offset and least > 1e-7 else 1000) * least:
                break  # from far enough away, a function looks straight again
        before = slope
    return best


def _near(model: Model, t: float, x: np.ndarray) -> np.ndarray:
    try:
        return model.value(t, x)
    except (ValueError, ArithmeticError, IndexError):
        return np.full(model.dim, np.nan)


def missed_detail(model: Model, t: float, x: np.ndarray, how: Differences, noise: float) -> float:
    """By what share the slopes right beside x differ from the differences', beyond their `noise`.

    They do on a kink, and where a variable has sunk to a scale that is far below its reach.
    """
    if not how.retries:
        return 0.0
    reach, noise, rng = how.reaches(x), max(noise, EPS / _USUAL), np.random.default_rng(0)
    step = min(2000 * noise, 0.01) * reach
    step *= step > 64 * EPS * abs(x)  # a variable with an offset cannot be moved by so little
    near = np.copysign(np.maximum(abs(x), 4 * step), x)
    v = (near + step * rng.uniform(0.5, 1, model.dim) * rng.choice([-1, 1], model.dim)) - near
    with np.errstate(all="ignore"):
        wide, middle = model.slopes(t, x, v[:, None], how)[:, 0], _near(model, t, near)
        gaps = [abs((_near(model, t, near + by * v) - middle) / by - wide) for by in (1, -1, 2, -2)]
        gap = np.minimum(np.maximum(*gaps[:2]), np.maximum(*gaps[2:]))
        gap -= 30 * (EPS * abs(middle) + noise * how.typical) + 0.02 * abs(wide)
        # At the edge of the function's domain, the differences shorten their reach by themselves.
        gap[~np.isfinite(_near(model, t, x - np.copysign(reach, x)))] = 0
        gap, size = (np.nan_to_num(each / reach, posinf=0).max() for each in (gap, abs(wide)))
    return float(gap / (size + gap)) if gap > 0 else 0.0


def coarser(how: Differences) -> Differences:
    """Other differences, whose disagreement with these shows the error of both."""
    return Differences(
        1.7 * how.reach, 1.7 * how.typical, how.bend, how.retries, share=1.7 * how.share
    )
