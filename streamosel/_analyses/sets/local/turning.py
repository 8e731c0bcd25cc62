"""How far each set turns in one step, and which way.

A matrix shows an angle only up to whole turns, and an ocean eddy may turn once a week. But a
vortex turns faster in its core than at its rim, so the way in which the rim lags gives the sense.
"""

from typing import NamedTuple

import numpy as np

from streamosel._analyses.sets.local.images import Images
from streamosel._analyses.sets.local.surface import Surface, means_by

_MOST_RINGS = 8
_LEAST_LAG = 0.1  # of the rim, against the angle of the core
_STEADY_LAG = 0.8  # the lag from core to rim, against the sum of its sizes from ring to ring


class Turning(NamedTuple):
    angle: np.ndarray  # the least that the set can have turned, in radians
    sense: np.ndarray  # 1 for anticlockwise as time runs towards the images, -1, or 0 if unknown


def turning(surface: Surface, labels: np.ndarray, near: Images) -> Turning:
    """For each label from 1, from the boxes' images one step away."""
    (states,) = np.nonzero((labels > 0) & np.isfinite(near.means[:, 0]))
    sets, count, areas = labels[states] - 1, labels.max(), surface.areas[states]

    def mean(values: np.ndarray) -> np.ndarray:
        parts = means_by(sets, np.column_stack([values.real, values.imag]), areas, count)
        return parts[:, 0] + 1j * parts[:, 1]

    before, after = (
        surface.offsets(places, means_by(sets, places, areas, count)[sets])
        for places in (surface.places[states], near.means[states])
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        sizes = [mean(abs(z) ** 2).real for z in (before, after)]
        match = mean(before.conj() * after) / np.sqrt(sizes[0] * sizes[1])
        # Its phase is the mean angle, and its length tells how much the angles differ.
        angle = np.fmax(abs(np.angle(match)), np.sqrt(-2 * np.log(abs(match).clip(max=1))))
        # Ellipses become circles, on which the angle is the same all the way round.
        circles = []
        for z, size in zip((before, after), sizes, strict=True):
            squash = mean(z**2) / size
            z = z - (squash / (1 + np.sqrt(1 - abs(squash) ** 2)))[sets] * z.conj()
            circles.append(np.nan_to_num(z / np.sqrt(mean(abs(z) ** 2).real)[sets]))
    return Turning(np.nan_to_num(angle), _sense(sets, count, *circles))


def _sense(sets: np.ndarray, count: int, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """`before` and `after` have a mean square of 1 in each set."""
    boxes = np.bincount(sets, minlength=count)
    rings = np.sqrt(boxes / np.pi).round().clip(2, _MOST_RINGS).astype(int)
    # The innermost is wider, since a box or two show no angle.
    ring = (abs(before) / np.sqrt(2) * (rings[sets] + 0.5) - 0.5).clip(0, rings[sets] - 1)
    phases = np.zeros((count, _MOST_RINGS), complex)
    np.add.at(phases, (sets, ring.astype(int)), before.conj() * after)
    lags = np.angle(phases[:, :-1] * phases[:, 1:].conj())
    lag = lags.sum(axis=1)
    sense = np.sign(lag)
    core = (sense * np.angle(phases[:, 0])) % (2 * np.pi)
    # Sampling moves each image by a fraction of a box.
    clear = abs(lag) > np.maximum(_LEAST_LAG * core, 1 / np.sqrt(boxes.clip(1)))
    steady = (abs(lag) >= _STEADY_LAG * abs(lags).sum(axis=1)) & (abs(lags).max(axis=1) < 2)
    return (sense * (clear & steady)).astype(np.int8)
