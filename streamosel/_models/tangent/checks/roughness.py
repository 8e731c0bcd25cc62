"""The error of an adaptive stepper, as its small jumps show it.

Such a stepper is smooth on the scale of finite differences, so they find its derivative well. But
that includes how its own error depends on the state, and is not the derivative of the flow. The
error shows on a longer line of states: it jumps wherever the stepper decides otherwise, as by
rejecting a step. A jump, over what the map does along the line, is the slope that is in doubt.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from streamosel._models.tangent.checks.suspects import States
from streamosel._models.tangent.differences import changes_that_matter
from streamosel._models.tangent.model import Model, Scheme

# With a line of this share of the variables' sizes, SciPy's steppers jump on most lines of a long
# step of Lorenz's equations, and jump / change is about the error of their derivative.
_LENGTH = 0.05
_MOST_REACHES = 1e5  # in a line, for a variable whose size is mostly an offset
_HONEST = 0.03  # a jump of this share of a variable's size belongs to the map, as that of x % 1

# A line costs about 20 calls. More of them would slow a short run by over a tenth.
_FEWEST_LINES, _MOST_LINES, _STEPS_PER_LINE = 3, 8, 40

_SAMPLES, _DEGREE = 15, 8  # a polynomial that takes up the curvature, but not a jump
_SHARES = np.linspace(0, 1, _SAMPLES)
_ROUNDING = 1e-12  # a residual that is no more than this share of the values
# A jump is what keeps this share of its size while its interval is halved so many times. By then
# the interval is as short as the reach of the differences, and the map is smooth within that.
_KEPT, _HALVINGS = 0.1, 13


def roughness_near(model: Model, scheme: Scheme, states: States) -> float:
    """The mean over a few lines through states of the orbit."""
    count = np.clip(states.length // _STEPS_PER_LINE, _FEWEST_LINES, _MOST_LINES)
    checkpoints = np.linspace(0, (states.length - 1) // states.every, count).astype(int)
    rng, watched, found = np.random.default_rng(3), states.watched, []
    for step in (checkpoints * states.every).tolist():
        x, n = states.at(step), states.first + step
        sizes = changes_that_matter(model, scheme, x, n)
        line = np.minimum(_LENGTH * sizes, _MOST_REACHES * scheme.differences.reach)
        # Away from 0, which is where a function's domain usually ends.
        line *= np.copysign(rng.uniform(0.2, 1, model.dim), x)

        def value(
            share: float, x: np.ndarray = x, line: np.ndarray = line, n: int = n
        ) -> np.ndarray:
            return model.value(n * model.dt, x + share * line)[watched]

        try:
            found.append(_on_line(value, sizes[watched]))
        except Exception:  # however the function says that this is outside its domain
            continue
    return float(np.mean(found or 0.0))


def _on_line(value: Callable[[float], np.ndarray], sizes: np.ndarray) -> float:
    values = np.array([value(share) / sizes for share in _SHARES.tolist()])
    if not np.isfinite(values).all():
        return 0.0
    fit = np.polynomial.chebyshev.chebfit(2 * _SHARES - 1, values, _DEGREE)

    def smooth(share: np.ndarray | float) -> Any:
        return np.polynomial.chebyshev.chebval(2 * share - 1, fit).T

    residuals = values - smooth(_SHARES)
    steps = np.linalg.norm(np.diff(residuals, axis=0), axis=1)
    i = int(steps.argmax())
    if abs(residuals).max() <= _ROUNDING * abs(values).max():
        return 0.0

    (low, high), (left, right) = _SHARES[i : i + 2].tolist(), residuals[i : i + 2]
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        between = value(middle) / sizes - smooth(middle)
        if np.linalg.norm(between - left) > np.linalg.norm(right - between):
            high, right = middle, between
        else:
            low, left = middle, between
        if not np.linalg.norm(right - left) > _KEPT * steps[i]:
            return 0.0
    if abs(right - left).max() > _HONEST:
        return 0.0
    jump, change = np.linalg.norm(right - left), np.linalg.norm(np.ptp(values, axis=0))
    return float(jump / max(change, jump))
