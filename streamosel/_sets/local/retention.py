"""The water with which each track began, and the share of it that is in the track now."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from streamosel._sets.local.sharpening_kernels import sharpened
from streamosel._sets.local.surface import Surface
from streamosel._sets.local.water import areas_of, held, members

_DILUTE = 0.001  # a smaller share of a box is let go, which keeps the water sparse


class FirstWater(NamedTuple):
    """A sparse array (state, set) by its parts, which a checkpoint can hold."""

    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray
    areas: np.ndarray  # of each track at its birth

    @classmethod
    def of(cls, shares: sp.csr_array, areas: np.ndarray) -> "FirstWater":
        return cls(shares.data, shares.indices, shares.indptr, areas)

    @classmethod
    def none(cls, dim: int) -> "FirstWater":
        return cls.of(sp.csr_array((dim, 0)), np.zeros(0))

    @property
    def shares(self) -> sp.csr_array:
        """Of each box."""
        return sp.csr_array(self[:3], shape=(len(self.indptr) - 1, len(self.areas)))

    def retained(self, labels: np.ndarray, areas: np.ndarray) -> np.ndarray:
        return held(self.shares, labels, areas) / self.areas

    def only(self, wanted: np.ndarray) -> "FirstWater":
        return self if wanted.all() else self.of(self.shares[:, wanted], self.areas[wanted])

    def with_sets(self, labels: np.ndarray, areas: np.ndarray, count: int) -> "FirstWater":
        shares = sp.hstack([self.shares, members(labels, count)], "csr")
        return self.of(shares, np.append(self.areas, areas_of(labels, areas, count)))

    def unblurred(self, surface: Surface) -> "FirstWater":
        """An eddy is so few boxes wide that their blur would soon leak more than the flow does."""
        parts = self.data, self.indices.astype(np.int32), self.indptr.astype(np.int32)
        return self._replace(data=sharpened(*parts, surface.neighbours, surface.areas))

    def moved(self, shares: sp.csr_array) -> "FirstWater":
        """`shares` are ours, as one matrix has carried them."""
        shares.data[shares.data < _DILUTE] = 0
        shares.eliminate_zeros()
        return self.of(shares, self.areas)
