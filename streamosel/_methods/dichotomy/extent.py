"""Which matrices a dichotomy solve needs, and how much its two ends matter.

The solutions of B w = r differ in their ends. A change at the start fades forward in time like the
fastest mode below the shift, and a change at the end fades backward like the slowest mode above it.
The least norm is one guess at these ends, which the data does not determine.
"""

import math
from typing import NamedTuple

import numpy as np

WIDEST_GAP = 10.0  # per step; stands in where there is no neighbour
HORIZON_NATS = 60.0  # beyond which matrices cannot affect a solve in float64
_SPARE_STEPS = 4  # for where the gap is so wide that the horizon is only a few steps
_ROUNDING_NATS = 36.0  # an end that has faded by this much is below rounding error
_FITTED_NATS = 3.5  # what has faded by this much is 3% of its first size


class Margins(NamedTuple):
    """How far a shift lies from the exponents on either side, per step."""

    below: float
    above: float

    @classmethod
    def of(cls, rates: np.ndarray, faster: int, shift: float) -> "Margins":
        """So many of the modes count as `faster` than the shift."""
        rates = np.r_[np.inf, np.sort(rates)[::-1], -np.inf]
        below, above = shift - rates[faster + 1], rates[faster] - shift
        return cls(min(below, WIDEST_GAP), min(above, WIDEST_GAP))

    @property
    def gap(self) -> float:
        return self.below + self.above


class Extent(NamedTuple):
    near: range  # the matrices to use; the other steps are counted from its start
    fitted: int  # the start is chosen for the least norm over so many steps, or is left at zero
    fits_end: bool  # or leaves it at zero
    watched: tuple[int, ...] = ()  # the iteration may stop once the solution has settled there


def reach(gap: float, nats: float, most: int) -> int:
    """The steps over which a gap per step adds up to so many nats."""
    return math.ceil(nats / gap) if gap * most > nats else most


def full_extent(first: int, last: int, length: int, gap: float) -> Extent:
    """For the solution of least norm at the steps `first` to `last`, if its ends fade by `gap`."""
    horizon = reach(gap, HORIZON_NATS, length) + _SPARE_STEPS
    near = range(max(first - horizon, 0), min(last + horizon, length))
    return Extent(near, len(near), True)


def sufficient_extent(
    first: int, last: int, length: int, margins: Margins, needs_future: bool = True
) -> Extent:
    """For a solution that is as good as the data allows at the steps `first` to `last`.

    There is no forcing before `first`. The span of the faster modes needs no future, so for that
    the solution is followed only until its slower part has faded.
    """
    fading = reach(margins.below, _FITTED_NATS, length) + _SPARE_STEPS
    if needs_future:
        stop = full_extent(first, last, length, margins.gap).near.stop
    else:
        stop = min(last + fading, length)
    fits_end = margins.gap * (stop - last) < _ROUNDING_NATS
    if margins.gap * first >= _ROUNDING_NATS:
        # The forward sweep has already carried all that the past can tell to this step.
        return Extent(range(first - 1, stop), 0, fits_end)
    fitted = min(fading, stop)
    watched = {min(step, fitted - 1) for step in (first - 1, last)}
    return Extent(range(stop), fitted, fits_end, tuple(sorted(watched)))
