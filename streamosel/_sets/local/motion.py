"""What one step does to each set: how it is stretched, how far it turns, and which way.

A matrix shows an angle only up to whole turns, and an ocean eddy may turn once a week. The
vorticity settles that, if the cocycle has it. If not, the way in which the rim lags gives the
sense, since a vortex turns faster in its core than at its rim.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamosel._engine.run import Run
from streamosel._sets.local.images import Images
from streamosel._sets.local.surface import Surface, means_by

_RING_BOXES, _MOST_RINGS = 6, 8
_LEAST_LAG = 0.1  # over one radius, against the angle itself
_LEAST_HIDDEN_LAG = 0.25  # beyond half a turn, where a slow set's uneven lag would mislead
_STEADY_LAG = 0.85  # the correlation of angle with radius
_WIDEST_LAG = 2.6  # between two rings; nearer to half a turn, it too could be either way
_FASTEST_CORE = 2  # a set counts as turning at most this many times as fast as its rim


class Motion(NamedTuple):
    """By set."""

    fullness: np.ndarray  # its area, against the ellipse with the same second moments
    angle: np.ndarray  # the least that it can have turned, in radians
    strain: np.ndarray  # against its spin: 1 in shear, and less where streamlines close
    true_strain: np.ndarray  # the same, with any whole turns that the vorticity shows
    sense: np.ndarray  # 1 for anticlockwise, -1 for clockwise, 0 if unknown
    lags: np.ndarray  # whether its rim plainly lags behind its core


def spin_over(run: Run, steps: Sequence[int]) -> np.ndarray | None:
    """The angle through which each box's water turns in a step, if the vorticity is known."""
    stored = range(run.stream.source_step(steps[0]), run.stream.source_step(steps[-1]) + 1)
    if not run.stream.source.has_vorticity(stored):
        return None
    vorticity = run.stream.source.vorticity(stored)
    return vorticity.mean(axis=0, dtype=float) * run.dt / 2


def motion(
    surface: Surface, labels: np.ndarray, sides: Sequence[Images], box_spins: np.ndarray | None
) -> Motion:
    """For each label from 1, from the boxes' images one step away on one side or both."""
    known = [np.isfinite(side.means[:, 0]) for side in sides]
    (states,) = np.nonzero(np.all([labels > 0, *known], axis=0))
    sets = _Sets(surface, states, labels[states] - 1, labels.max())
    with np.errstate(divide="ignore", invalid="ignore"):
        area, blur = sets.total(surface.areas[states]), sets.mean(surface.blur[states])
        own = sets.shape(surface.places)
        # The product of the variances along the ellipse's two axes is a quarter of this.
        squared = (own.variance + blur) ** 2 - abs(own.variance * own.squash) ** 2
        fullness = area / (2 * np.pi * np.sqrt(squared))
        circles = sets.circles(own)
        rings, found = _Rings.of(sets, circles), []
        for side in sides:
            image = sets.shape(side.means, own.centres)
            angle, sense = rings.turning(circles, sets.circles(image))
            spin, strain = sets.deformation(own, image)
            found.append((angle, sense if side.forward else -sense, spin, strain))
        angles, senses, spins, strains = np.swapaxes(found, 0, 1)
        sense = np.where(np.ptp(senses, axis=0) == 0, senses[0], 0).astype(np.int8)
        # In a twisted set the spins of the rings may cancel.
        strain = strains.sum(axis=0) / np.maximum(spins, angles).sum(axis=0)
        lags = sense != 0
        if box_spins is not None:
            # By Stokes's theorem, the mean over a set is the angle through which its rim turns.
            rim = np.nan_to_num(sets.mean(box_spins[states]))
            hidden = np.where(abs(rim) > np.pi, abs(rim), 0)  # a matrix shows up to half a turn
            angles = angles.clip(hidden, _FASTEST_CORE * abs(rim))
            sense = np.sign(rim).astype(np.int8)
        true_strain = strains.sum(axis=0) / np.maximum(spins, angles).sum(axis=0)
    return Motion(fullness, angles.mean(axis=0), strain, true_strain, sense, lags)


class _Shape(NamedTuple):
    centres: np.ndarray
    variance: np.ndarray
    squash: np.ndarray  # 0 for a circle, and of size 1 for a line
    offsets: np.ndarray  # by state


@dataclass(frozen=True)
class _Sets:
    surface: Surface
    states: np.ndarray
    owners: np.ndarray  # of those states, from 0
    count: int

    def total(self, values: np.ndarray) -> np.ndarray:
        return _sums(self.owners, values, self.count)

    def mean(self, values: np.ndarray) -> np.ndarray:
        areas = self.surface.areas[self.states]
        return self.total(areas * values) / self.total(areas)

    def shape(self, places: np.ndarray, origins: np.ndarray | None = None) -> _Shape:
        """East is as at the `origins`, from which the sets have come."""
        own = places[self.states]
        centres = means_by(self.owners, own, self.surface.areas[self.states], self.count)
        z = self.surface.offsets(own, centres, self.owners)
        if origins is not None:
            z *= np.exp(1j * self.surface.veering(origins, centres))[self.owners]
        variance = self.mean(abs(z) ** 2)
        return _Shape(centres, variance, self.mean(z**2) / variance, z)

    def circles(self, shape: _Shape) -> np.ndarray:
        """The offsets with each ellipse made a circle, on which an angle is even all round."""
        squeeze = shape.squash / (1 + np.sqrt(1 - abs(shape.squash) ** 2))
        z = shape.offsets - squeeze[self.owners] * shape.offsets.conj()
        return np.nan_to_num(z / np.sqrt(self.mean(abs(z) ** 2))[self.owners])

    def deformation(self, own: _Shape, image: _Shape) -> tuple[np.ndarray, np.ndarray]:
        """The spin |Im a| and strain |b| of the best map z -> a z + b conj(z)."""
        along = self.mean(image.offsets * own.offsets.conj()) / own.variance
        across = self.mean(image.offsets * own.offsets) / own.variance
        b = (across - own.squash * along) / (1 - abs(own.squash) ** 2)
        return abs((along - b * own.squash.conj()).imag), abs(b)


@dataclass(frozen=True)
class _Rings:
    """Each set's boxes in rings of equal area, from the core outward."""

    index: np.ndarray  # of each box, in the flattened table of (set, ring)
    boxes: np.ndarray  # (set, ring)

    @classmethod
    def of(cls, sets: _Sets, offsets: np.ndarray) -> "_Rings":
        owners, sizes = sets.owners, np.bincount(sets.owners, minlength=sets.count)
        rank = np.empty(len(owners), int)
        radii = abs(offsets).round(5)
        rank[np.argsort(owners + radii / (1 + radii), kind="stable")] = np.arange(len(owners))
        rank -= (np.cumsum(sizes) - sizes)[owners]
        rings = (sizes // _RING_BOXES).clip(2, _MOST_RINGS)
        index = _MOST_RINGS * owners + rank * rings[owners] // sizes[owners]
        boxes = np.bincount(index, minlength=_MOST_RINGS * sets.count)
        return cls(index, boxes.reshape(-1, _MOST_RINGS))

    def mean(self, values: np.ndarray) -> np.ndarray:
        sums = _sums(self.index, values, self.boxes.size)
        return sums.reshape(self.boxes.shape) / self.boxes.clip(1)

    def turning(self, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        turns = self.mean(before.conj() * after) - self.mean(before).conj() * self.mean(after)
        boxes, phases = self.boxes.sum(axis=1), np.angle(turns)
        shares = self.boxes * abs(phases) / boxes[:, None]
        outer = self.boxes.cumsum(axis=1) > 0.55 * boxes[:, None]
        # A core that turns does not make a vortex of the still water round it.
        angle = np.minimum(shares.sum(axis=1), 4 * np.sum(shares * outer, axis=1))

        # A straight line through the rings' angles against their radii.
        phases, radii = np.unwrap(phases), self.mean(abs(before))
        weights = self.boxes * np.sqrt(abs(turns))
        weights /= weights.sum(axis=1, keepdims=True)
        middle = np.sum(weights * phases, axis=1)
        x, y = radii - np.sum(weights * radii, axis=1, keepdims=True), phases - middle[:, None]
        xx, xy, yy = (np.sum(weights * product, axis=1) for product in (x * x, x * y, y * y))
        sense, lag = -np.sign(xy), abs(xy / xx)
        whole = sense * middle % (2 * np.pi)
        least = whole * np.where(whole > np.pi, _LEAST_HIDDEN_LAG, _LEAST_LAG)
        # Sampling moves each image by a fraction of a box, and so small sets need more.
        clear = lag > np.maximum(least, 1 / np.sqrt(boxes))
        clear &= xy**2 > _STEADY_LAG**2 * xx * yy
        clear &= np.all(abs(np.diff(phases)) * (self.boxes[:, 1:] > 0) < _WIDEST_LAG, axis=1)
        # With its sense known, a turn that just comes full circle is not taken for none.
        angle = np.where(clear & (whole > np.pi) & (self.boxes[:, 2] > 0), whole, angle)
        return angle, np.where(clear, sense, 0)


def _sums(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    real = np.bincount(groups, values.real, count)
    return real + 1j * np.bincount(groups, values.imag, count) if np.iscomplexobj(values) else real
