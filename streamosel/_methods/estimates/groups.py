"""Which neighbouring modes the data tells apart, which truly repeat, and which change places.

A grouping gives, for each mode, the first mode of its group.
"""

from typing import NamedTuple

import numpy as np

from streamosel._methods.estimates.sums import Sums

# Beyond this, rounding error has a say in when the one mode takes the other's place.
OVERTAKING_NATS = 25.0


class Overtaking(NamedTuple):
    faster: int  # as the sweep has them
    slower: int
    steps: range
    nats: float


def grouping(joined: np.ndarray) -> np.ndarray:
    """From whether each mode but the first belongs with the one before."""
    return np.maximum.accumulate(np.arange(len(joined) + 1) * np.append(False, ~joined))


def separations(sums: Sums, count: int) -> Sums:
    """How far each of the first `count` columns has outgrown the next."""
    return sums.combined(np.eye(count, count - 1) - np.eye(count, count - 1, -1))


def unresolved(sums: Sums, count: int, start: int) -> np.ndarray:
    """Neighbours are distinct if they separate steadily, and by more than they wander.

    The second half must add two nats, which the polynomial growth of a Jordan block does not.
    """
    apart, rates = separations(sums, count), sums.rates(start)[:count]
    totals, swing = apart.totals, apart.departures(start, np.arange(start, sums.end + 1))
    steady = totals[-1] - totals[(start + sums.end) // 2] > 2
    # Brief swings are changes of angle, which odd units magnify.
    size = max(len(swing) // 32, 1)
    parts = swing[len(swing) % size :].reshape(len(swing) // size, size, count - 1)
    lasting = np.median(parts, axis=1)
    clear = totals[-1] - totals[start] > 3 * np.ptp(lasting, axis=0)
    ordered = np.minimum.accumulate(rates)[:-1] > np.maximum.accumulate(rates[::-1])[-2::-1]
    return ~(steady & clear & ordered)


def repeated(sums: Sums, count: int) -> np.ndarray:
    """Whether neighbours' separation stays bounded, or is the logarithm of a Jordan block.

    Exponents that are merely close drift apart, or wander like a random walk.
    """
    apart, end = separations(sums, count).totals, sums.end
    if end < 16:
        return np.zeros(count - 1, bool)
    late, earlier = np.ptp(apart[end // 2 :], axis=0), np.ptp(apart[end // 8 : end // 2], axis=0)
    found = (late < 0.01 * earlier + 1e-9) & (earlier < 1)
    if end >= 80:
        found |= _is_level(apart[end // 8 :])
    for power in (1, 2) if end >= 256 else ():
        rest = apart - power * np.log(np.maximum(sums.steps, 1))[:, None]
        level = _is_level(rest[end // 8 :]) | (np.ptp(rest[end // 8 :], axis=0) < 0.1)
        # Only over several doublings does a logarithm differ from a line.
        octaves = [rest[end >> i + 1 : end >> i].mean(axis=0) for i in range(5)]
        found |= level & (np.ptp(octaves, axis=0) < 0.4)
    return found


def _is_level(series: np.ndarray) -> np.ndarray:
    """Whether the means of its eighths differ no more than its fluctuations explain."""
    parts = series[len(series) % 64 :].reshape(8, 8, len(series) // 64, series.shape[1])
    between = parts.mean(axis=(1, 2)).var(axis=0, ddof=1)
    expected = parts.mean(axis=2).var(axis=1, ddof=1).mean(axis=0) / 8
    within = parts.var(axis=(1, 2)).mean(axis=0)
    return (between <= 4 * expected + 1e-3 * within) & (between <= 0.25 * within.clip(max=0.2))


def overtaking(sums: Sums, count: int) -> Overtaking | None:
    """The fastest mode on which a slower one gains by far more than chance explains."""
    # In odd units, the first steps only sort out the start.
    skip = sums.steps.searchsorted(min(8, sums.steps[-1] // 4))
    totals, at = sums.totals[skip:, :count], sums.steps[skip:]
    for faster in range(count - 1):
        behind = totals[:, faster + 1 :] - totals[:, faster, None]
        if (behind - np.minimum.accumulate(behind)).max() < OVERTAKING_NATS:
            continue
        from scipy.ndimage import median_filter

        behind = median_filter(behind, (5, 1), mode="nearest")  # brief swings are changes of angle
        gains = behind - np.minimum.accumulate(behind)
        last, slower = np.unravel_index(gains.argmax(), gains.shape)
        if (nats := gains[last, slower]) > OVERTAKING_NATS:
            steps = range(at[behind[:last, slower].argmin()], at[last])
            pair = np.eye(count)[:, [faster]] - np.eye(count)[:, [faster + 1 + slower]]
            if nats > 5 * sums.combined(pair).scatter()[0] * np.sqrt(len(steps)):
                return Overtaking(faster, faster + 1 + int(slower), steps, float(nats))
    return None
