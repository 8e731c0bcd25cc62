"""How the two components move a point across a grid's rows and columns.

Directions are complex numbers: east + i north on the Earth, and x + i y in a plane.
"""

from dataclasses import dataclass

import numpy as np

from streamosel._sources.ulam.sheets import Sheet

AGREEMENT = np.radians(5)


@dataclass(frozen=True)
class Frame:
    """At each point, the step to the next column and to the next row, in degrees of arc."""

    across: np.ndarray
    up: np.ndarray

    @classmethod
    def of(cls, sheet: Sheet, periodic: bool) -> "Frame":
        r = sheet.vectors()
        steps = []
        for axis, wraps in ((1, periodic), (0, False)):
            step = _step(r.swapaxes(0, axis), wraps).swapaxes(0, axis)
            level = step[..., 0] + 1j * step[..., 1]
            if sheet.spherical:
                level, lat = level * np.exp(-1j * np.radians(sheet.x)), np.radians(sheet.y)
                north = step[..., 2] * np.cos(lat) - level.real * np.sin(lat)
                level = (level.imag + 1j * north) * (180 / np.pi)
            steps.append(level)
        return cls(*steps)

    @property
    def areas(self) -> np.ndarray:
        """Negative where the rows run to the right of the columns."""
        return _cross(self.across, self.up)

    @property
    def handedness(self) -> float:
        return float(np.sign(np.nanmedian(self.areas)))

    @property
    def skew(self) -> np.ndarray:
        """How far the lines are from crossing at right angles, in radians."""
        return np.abs(np.abs(np.angle(self.up * self.across.conj())) - np.pi / 2)

    def along_lines(self, backward: bool) -> tuple[np.ndarray, np.ndarray]:
        """The velocities that have 1 along one line and 0 along the other. v is left of u."""
        with np.errstate(all="ignore"):
            a = self.across / np.abs(self.across) * (-1 if backward else 1)
            b = self.up / np.abs(self.up) * (-1 if backward else 1) * self.handedness
            return -1j * b / _cross(a, b), 1j * a / _cross(a, b)

    def rates(self, u: np.ndarray | complex, v: np.ndarray | complex) -> np.ndarray:
        """`rates[m, n]`: the columns (m = 0) or rows that a unit of u (n = 0) or v crosses."""
        areas = np.where(self.areas * self.handedness > 0, self.areas, np.nan)
        rates = [[_cross(w, self.up) for w in (u, v)], [_cross(self.across, w) for w in (u, v)]]
        return (np.array(rates) / areas).astype(np.float32)


def _cross(a: np.ndarray | complex, b: np.ndarray | complex) -> np.ndarray:
    return (np.conj(a) * b).imag


def _step(r: np.ndarray, periodic: bool) -> np.ndarray:
    """The derivative along the first axis. Its length is that of the bent line, not of a chord."""
    if periodic:
        r = np.concatenate([r[-1:], r, r[:1]])
    else:
        ends = (r[:3], r[:-4:-1])
        first, last = (3 * (e[0] - e[1]) + e[2] if len(e) > 2 else 2 * e[0] - e[1] for e in ends)
        r = np.concatenate([first[None], r, last[None]])
    chord, lengths = r[2:] - r[:-2], np.linalg.norm(np.diff(r, axis=0), axis=-1)
    with np.errstate(all="ignore"):
        return (
            chord * ((lengths[1:] + lengths[:-1]) / 2 / np.linalg.norm(chord, axis=-1))[..., None]
        )


def at_nodes(values: np.ndarray, columns: np.ndarray, rows: np.ndarray, wraps: bool) -> np.ndarray:
    """Interpolate along the last two axes, at fractional indices. Beyond the ends, extrapolate."""
    for axis, places, periodic in ((-1, columns, wraps), (-2, rows, False)):
        size = values.shape[axis]
        low = np.floor(places).astype(int)
        if (low == places).all():
            values = values.take(low % size, axis)
            continue
        low = low if periodic else low.clip(0, size - 2)
        share = (places - low).astype(np.float32)[(slice(None), None)[:-axis]]
        first, second = values.take(low % size, axis), values.take((low + 1) % size, axis)
        values = first + share * (second - first)
    return values
