"""A coast that water flows along, and not into.

Merely stopping what runs aground would heap it up wherever the data flows onshore. So in a strip
along the coast the flow is changed, as little as will do, to cross no coast and have no divergence.
The water that the wall turns away then runs along it, to where the data flows offshore.
"""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from streamosel._ulam.advection.advection_kernels import DRY, OFFSHORE

_STRIP = 3  # cells
_REACH = 100  # cells along the coast; what finds no way out by then spreads over the strip


class Walls:
    """The strip beside the land of one mask. Arrays are shaped (y, x), and pairs are x, then y.

    `widths` are the cells' sizes in the units in which the velocities move, `areas` their true
    areas. On a periodic axis the last node repeats the first.
    """

    def __init__(
        self, wet: np.ndarray, widths: list[np.ndarray], areas: np.ndarray, periodic: list[bool]
    ) -> None:
        self.wet, self.periodic = wet, periodic
        self.shape = wet.shape[0] - periodic[1], wet.shape[1] - periodic[0]
        own = wet[: self.shape[0], : self.shape[1]]
        modes = ["wrap" if wraps else "nearest" for wraps in periodic[::-1]]
        strip = own & ndimage.maximum_filter(~own, 2 * _STRIP + 1, mode=modes)
        self.cells = j, i = np.nonzero(strip)
        self.aspects = [widths[1 - axis][j, i] / widths[axis][j, i] for axis in range(2)]
        kinds = np.where(own, OFFSHORE, DRY).astype(np.int32)
        kinds[strip] = rows = np.arange(len(j))
        self.kinds = np.pad(kinds, [(0, int(wraps)) for wraps in periodic[::-1]], mode="wrap")

        # For each cell, axis and side: what lies beyond the face, its length, and the ease with
        # which water is sent through it.
        self.beyond = np.empty((len(j), 2, 2), dtype=np.int64)
        self.lengths, self.ease = np.empty((2, len(j), 2, 2))
        for axis, side in np.ndindex(2, 2):
            other = self._shifted(axis, 2 * side - 1, 0)
            area, width = ((each[j, i] + each[other]) / 2 for each in (areas, widths[axis]))
            self.beyond[:, axis, side], self.lengths[:, axis, side] = kinds[other], area / width
            self.ease[:, axis, side] = (kinds[other] >= 0) * area / width**2
        # At an open edge a cell is its own neighbour, and water may be sent out.
        self.inner = (self.beyond >= 0) & (self.beyond != rows[:, None, None])
        links = (-self.ease[self.inner], (np.nonzero(self.inner)[0], self.beyond[self.inner]))
        leak = (areas / (widths[0] * widths[1]))[j, i] / _REACH**2
        diagonal = sparse.diags_array(self.ease.sum(axis=(1, 2)) + leak)
        laplacian = sparse.csc_array(sparse.coo_array(links, shape=(len(j), len(j))) + diagonal)
        self.solve = splu(laplacian, permc_spec="MMD_AT_PLUS_A").solve if len(j) else np.copy

    def _shifted(self, axis: int, along: int, across: int) -> tuple[np.ndarray, np.ndarray]:
        """The nodes so far from those of the strip, along an axis and across it."""
        moves = (along, across) if axis else (across, along)
        j, i = (
            (index + move) % size if wraps else np.clip(index + move, 0, size - 1)
            for index, move, size, wraps in zip(
                self.cells, moves, self.shape, self.periodic[::-1], strict=True
            )
        )
        return j, i

    def faces(self, field: np.ndarray) -> np.ndarray:
        """The velocities through the strip's faces, shaped (cell, axis, side, slice, term).

        The terms are the mean, the tilt and the kink along the face, and the cell's aspect ratio.
        """
        terms = np.zeros((len(self.beyond), 2, 2, 2, 4))
        for axis, side in np.ndindex(2, 2):
            low, middle, high = (
                sum(field[self._shifted(axis, n, across)][:, axis::2] for n in (0, 2 * side - 1))
                / 2
                for across in (-1, 0, 1)
            )
            tilt, kink = (high - low) / 2, (high + low) / 2 - middle
            terms[:, axis, side, :, :3] = np.stack([middle + kink / 4, tilt, kink], axis=-1)
            terms[:, axis, side, :, 3] = self.aspects[axis][:, None]
        terms[self.beyond == DRY] = 0
        speeds, outward = terms[..., 0], np.array([[-1.0], [1.0]])
        pressure = self.solve(-(outward * speeds * self.lengths[..., None]).sum(axis=(1, 2)))
        drop = pressure[:, None, None] - self.inner[..., None] * pressure[self.beyond.clip(0)]
        speeds += outward * drop * (self.ease / self.lengths)[..., None]
        return terms
