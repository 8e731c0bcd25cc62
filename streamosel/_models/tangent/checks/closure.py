"""Whether a stretch of a model's orbit is a period.

The matrices are compared, and not the states. Those need not return for the cocycle to be periodic,
as with an angle that has gone round, a linear equation or a travelling wave; and they may return
while a forcing has not.
"""

import contextlib

import numpy as np

from streamosel._cocycle.sources import Mismatch
from streamosel._models.tangent.model import Model, Scheme

_OPEN = 1e-3  # the share of what a step does to a vector by which a period may fail to repeat
_ABOVE_NOISE = 10.0  # times the error of a matrix, which may differ between the two by chance
# A state that returns so nearly was meant to. Its miss is then an error of the period too, which
# the two steps that are compared may happen not to show.
_MEANT_TO_RETURN = 0.01
# The matrices are also compared this far into the period, since the derivative may hardly depend on
# the variable that has failed to return. Further on, an unstable orbit would have left its track.
_LATER_SHARE = 1 / 16


def mismatch_between(
    model: Model, scheme: Scheme, first: np.ndarray, last: np.ndarray, steps: range, noise: float
) -> Mismatch:
    """`first` and `last` are the states at the two ends of `steps`; `noise` is a matrix's error."""
    # The model need not hold beyond the times that were asked for, so its first times are tried
    # next. If it fails at those too, the orbit has left its domain, and is no period.
    apart = share = 1.0
    for again in (steps.stop, steps.start):
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            apart, share = _compared(model, scheme, (first, last), steps, again)
            break
    of_states = float(np.max(abs(last - first) / np.maximum(scheme.scale, abs(first))))
    is_open = share > _OPEN and apart > _ABOVE_NOISE * noise
    if of_states < _MEANT_TO_RETURN:
        apart = max(apart, of_states / len(steps))
    return Mismatch(of_states, apart, is_open)


def _compared(
    model: Model, scheme: Scheme, states: tuple[np.ndarray, np.ndarray], steps: range, again: int
) -> tuple[float, float]:
    """How far the products are apart, relative to their size and to the change that they make.

    The second state is taken to be at step `again`.
    """
    scale = scheme.scale[:, None]
    v = np.random.default_rng(0).choice([-1.0, 1.0], (model.dim, 1)) * scale
    points, apart, share = list(zip(states, (steps.start, again), strict=True)), 0.0, 0.0
    for skipped in sorted({0, int(len(steps) * _LATER_SHARE)}):
        products = []
        for x, n in points:
            for i in range(skipped):
                x = model.step(x, n + i, scheme.substeps)
            products.append(model.push(x, n + skipped, v, scheme)[1] / scale)
        one, two = products
        distance, size, change = (
            float(np.linalg.norm(x)) for x in (one - two, one, one - v / scale)
        )
        if not np.isfinite(distance):
            return 1.0, 1.0
        if distance:
            apart = max(apart, distance / max(size, distance))
            share = max(share, distance / max(min(size, change), distance))
    return apart, share
