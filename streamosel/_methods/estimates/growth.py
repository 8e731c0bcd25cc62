"""What the diagonals of R say: exponents, their errors, the transient, and groups of modes.

Everything here is per step. Growth is in nats, the natural logarithms of factors.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamosel._methods.estimates import groups
from streamosel._methods.estimates.sums import Sums

_FORGOTTEN_NATS = 0.15  # a start that leaves less than this in a sum is forgotten
_CLEAR_NATS = 6.0
BURST_NATS = 3.0  # of early growth, beyond which the start is suspect


@dataclass(frozen=True)
class Growth:
    """Modes are in the sweep's order, the guard vector last."""

    k: int
    rates: np.ndarray
    errors: np.ndarray
    transient: int
    faded: int  # a step no earlier, from which even short means are free of the start
    deaths: np.ndarray  # the first step that annihilates each column, or -1
    first: np.ndarray  # of each mode's group of modes that the data cannot tell apart
    same: np.ndarray  # of each mode's group of truly equal exponents
    unsettled: np.ndarray  # the modes whose start matters more than their fluctuations
    drifting: dict[int, int]  # the modes whose rate changes, and about when
    overtaking: groups.Overtaking | None
    complete: bool  # whether the k modes have left all others behind

    @property
    def alive(self) -> int:
        """How many of the k modes have a finite exponent."""
        return min(self.k, int(np.count_nonzero(self.rates > -np.inf)))

    @property
    def order(self) -> np.ndarray:
        """The columns that give the k exponents, which include a guard that has taken over."""
        count = len(self.rates) if self.overtaking else self.k
        return np.argsort(-self.rates[:count], kind="stable")[: self.k]

    @property
    def displaced(self) -> np.ndarray:
        """Whether overtaking has given each mode the exponent of another column."""
        return (self.order != np.arange(self.k)) & bool(self.overtaking)

    @property
    def settled(self) -> bool:
        """Whether nothing suggests that more steps would tell another story."""
        return self.complete and not (len(self.unsettled) or self.drifting or self.overtaking)

    @property
    def cuts_a_group(self) -> bool:
        return self.alive == self.k < len(self.first) and self.first[self.k] < self.k


def plain_growth(sums: Sums, k: int) -> Growth:
    """The mean rates over all the steps, with nothing judged."""
    m = len(sums.deaths)
    alive = int(np.argmax(np.append(sums.deaths >= 0, True)))
    rates = np.where(np.arange(m) < alive, sums.rates(0), -np.inf)
    first, same = np.full(m, alive), np.maximum(np.arange(m), alive)
    return Growth(k, rates, np.zeros(m), 0, 0, sums.deaths, first, same, first[:0], {}, None, True)


def assess(
    sums: Sums, k: int, dim: int, transient: int | None, second: Callable[[], Sums]
) -> Growth:
    """`second` sweeps again from another start, which tells the start's drift from the data's."""
    plain = plain_growth(sums, k)
    rates, errors, first, same, n = plain.rates, plain.errors, plain.first, plain.same, plain.alive
    if not (alive := int(np.isfinite(rates).sum())):
        return plain

    repeats = groups.repeated(sums, alive)
    same[:alive] = groups.grouping(repeats)
    left = _left_by_start(sums, same[:alive], dim)
    candidates = _candidates(sums, transient)
    noise = sums.noise(candidates)[:, :alive]

    def choose() -> tuple[int, np.ndarray, np.ndarray]:
        choice = _transient(left[candidates, :n], noise[:, :n])
        start = candidates[choice]
        first[:alive] = groups.grouping(groups.unresolved(sums, alive, start) | repeats)
        nats, when = sums.combined(group_means(first[:n])).drift(start)
        return choice, nats, when

    choice, drift, when = choose()
    overtaking, remains = groups.overtaking(sums, alive), left[candidates[choice], :n]
    means = group_means(first[:n])
    burst = sums.combined(means).excess(4).max() > BURST_NATS
    changing = sums.combined(means).drift(sums.end // 2)[0] > _FORGOTTEN_NATS
    unexplained = drift > 3 * remains
    suspect = burst | (changing & (remains > _FORGOTTEN_NATS))
    if (unexplained | suspect).any() and not overtaking:
        other, start = second(), candidates[choice]
        own = other.combined(means).drift(start)[0] < drift / 4
        (blamed,) = np.nonzero(np.where(unexplained, own, suspect))
        differences = ((sums.totals[::-1, :n] - other.totals[::-1, :n]) @ means)[:, blamed]
        still = np.maximum.accumulate(differences) - np.minimum.accumulate(differences)
        left[:, blamed] = np.maximum(left[:, blamed], still[::-1])
        noise[:, blamed] = np.minimum(noise[:, blamed], other.noise(candidates)[:, blamed])
        choice, drift, when = choose()

    start = candidates[choice]
    span = sums.steps[-1] - sums.steps[start]
    rates[:alive] = sums.rates(start)[:alive]
    errors[:alive] = np.hypot(sums.noise(np.array([start]))[0, :alive], left[start]) / span
    # The growth of a Jordan block only looks like a rate.
    spread = abs(rates[:alive] - rates[:alive] @ group_means(same[:alive]))
    errors[:alive] = np.maximum(errors[:alive], spread)
    complete = alive <= k or (
        first[k] == k and np.diff(sums.totals[-1, k - 1 : k + 1]) < -_CLEAR_NATS
    )
    tied = same[:n] == (same[k] if alive > k else -1)
    # Where the rate is still changing, its fluctuations are no measure of what is left.
    bearable = np.where(changing, 0, 2 * noise[choice, :n]).clip(_FORGOTTEN_NATS)
    drifting = drift > 3 * left[start, :n]
    unsettled = (left[start, :n] > bearable) & ~tied & ~drifting
    gone = left[: sums.end // 10 + 1, :n] < 1e-3
    return Growth(
        k,
        rates,
        errors,
        int(sums.steps[start]),
        int(sums.steps[max(start, 0 if transient is not None else gone.argmax(axis=0).max())]),
        sums.deaths,
        first,
        same,
        np.flatnonzero(unsettled),
        {int(j): int(when[j]) for j in np.flatnonzero(drifting)},
        overtaking,
        bool(complete),
    )


def group_means(first: np.ndarray) -> np.ndarray:
    together = first[:, None] == first
    return together / together.sum(axis=0)


def _left_by_start(sums: Sums, same: np.ndarray, dim: int) -> np.ndarray:
    """The nats that the start may still add to each mode's growth, from each position on.

    A random start holds one part in `dim` of each mode. What else it holds fades as fast as the
    mode's group separates from its neighbours.
    """
    alive = len(same)
    fading = np.zeros((len(sums.steps), alive + 1))  # at the gap above each mode
    fading[:, 1:-1] = np.exp(-groups.separations(sums, alive).totals.clip(0))
    if alive < len(sums.deaths):
        fading[:, -1] = sums.steps <= min(sums.deaths[alive], alive)
    elif alive < dim:
        fading[:, -1] = 1
    below = np.searchsorted(same, same, "right")
    return (1 + np.log(dim) / 2) * np.maximum(fading[:, same], fading[:, below])


def _candidates(sums: Sums, transient: int | None) -> np.ndarray:
    if transient is not None:
        return np.searchsorted(sums.steps, [transient])
    return np.unique(np.geomspace(1, sums.end // 2 + 1, 64).round().astype(int)) - 1


def _transient(left: np.ndarray, noise: np.ndarray) -> int:
    """The first candidate from which the start is lost in every mode's noise.

    A mode that never gets there waits for the last, if that is worth the wait.
    """
    lost = left <= noise / 2
    otherwise = np.where(left[-1] < 0.3 * left[0], len(left) - 1, 0)
    return int(np.where(lost.any(axis=0), lost.argmax(axis=0), otherwise).max())
