"""The matrices of a model's steps, for a store that can be used without the model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from streamosel._cocycle.cocycle import Cocycle
from streamosel._errors import InputError
from streamosel._models.from_file.model import ModelFile
from streamosel._numerics.runge_kutta import STAGES

# Beyond this many entries a row, following the orbit again costs less than reading its matrices.
_MOST_PER_ROW = 128
_MOST_DENSE = 4096


@dataclass
class StepMatrices:
    model: ModelFile
    cocycle: Cocycle

    @cached_property
    def are_small(self) -> bool:
        d = self.model.dim
        if d <= _MOST_PER_ROW or not self._is_sparse:
            return d <= _MOST_PER_ROW
        return self._sparse(0, _MOST_PER_ROW * d) is not None

    @property
    def working_bytes(self) -> int:
        d = self.model.dim
        if not self._is_sparse and d > _MOST_DENSE:
            raise InputError(
                f"Each matrix would be dense, {d} x {d}. Give a sparse `jacobian`, or keep=orbit."
            )
        return 100 * (self._sparse(0).nnz if self._is_sparse else d * d)

    def between(self, start: int, stop: int) -> Iterator[Any]:
        for n in range(start, stop):
            if self._is_sparse:
                yield self._sparse(n)
            else:
                A = self.cocycle[n]
                yield A if sp.issparse(A) else A @ np.eye(self.model.dim)

    @cached_property
    def _is_sparse(self) -> bool:
        given = self.model.arguments
        if self.cocycle._source.has_matrices or not given["jacobian"]:
            return False
        return sp.issparse(given["jacobian"](0.0, given["x0"].copy(), *given["args"]))

    def _sparse(self, n: int, most: float = math.inf) -> Any:
        """The derivative of step n; or None, once it has filled in beyond `most` entries."""
        c, given = self.cocycle, self.model.arguments
        x, args = c._source.states(range(n, n + 1))[0], given["args"]
        start = (c.provenance["spin_up"] + n) * c.dt

        def jacobian(t: float, x: np.ndarray) -> sp.csr_array:
            return sp.csr_array(given["jacobian"](t, x.copy(), *args), dtype=float, copy=True)

        if given["kind"] == "map":
            return A if (A := jacobian(start, x)).nnz <= most else None
        A, substeps = sp.eye_array(len(x), format="csr"), c.provenance["substeps"]
        h = c.dt / substeps
        for j in range(substeps):
            slope, change, x_after, A_after = np.zeros(len(x)), sp.csr_array(A.shape), x, A
            for reach, weight in STAGES:
                t, point = start + j * h + reach * h, x + reach * h * slope
                change = jacobian(t, point) @ (A + reach * h * change)
                if change.nnz > most:
                    return None
                slope = np.array(given["function"](t, point, *args), float)
                x_after = x_after + weight * h / 6 * slope
                A_after = A_after + weight * h / 6 * change
            x, A = x_after, A_after
        return A
