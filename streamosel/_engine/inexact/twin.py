"""The twin of an inexact cocycle, which differs from it about as much as it does from the truth.

What the twin changes in an answer is what the errors of the matrices may have changed.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from streamosel._cocycle.sources import Map, Source, Unread
from streamosel._engine.inexact.matrix_errors import MatrixErrors, recorded_errors, shown_error
from streamosel._engine.run import Run
from streamosel._store.matrices.slabs import Slab

# Random factors of either sign. None is near 0, so that no entry is left as it was by chance.
_FACTORS = np.random.default_rng(0).uniform(-1, 1, 4096)
_FACTORS += np.copysign(0.5, _FACTORS)
_ROW_STRIDE, _STEP_STRIDE = 67, 1237  # primes, which scatter rows and steps over those factors
_ROW_FACTOR = -1  # stands for a column, where a whole row has one factor


def matrix_errors(run: Run, step: int, always_integrator: bool = False) -> MatrixErrors:
    """Those on record, and those that the matrix of `step` shows."""
    source = run.stream.source
    shown = run.once(partial(shown_error, source, run.stream.source_step(step)))
    errors = recorded_errors(source, always_integrator)._replace(entries=float(shown))
    if source.period_length < source.length:
        mismatch = run.once(partial(source.mismatch, run.stream.extent))
        if mismatch and not mismatch.is_open:
            return errors.with_mismatch(mismatch)
    return errors


def twin_run(run: Run, errors: MatrixErrors) -> Run:
    source = run.stream.source
    # Matrices that are made again have real errors of their own, and need fewer invented ones.
    if again := source.made_again():
        source, errors = again, errors._replace(norm=recorded_errors(again).norm)
    return replace(run, stream=replace(run.stream, source=Perturbed(source, errors), held=()))


def _factors(steps: np.ndarray | int, rows: np.ndarray, columns: np.ndarray | int) -> np.ndarray:
    """Real errors are partly systematic and partly random, so even steps share their factors."""
    return _FACTORS[(_start(steps, rows) + columns) % len(_FACTORS)]


def _start(steps: np.ndarray | int, rows: np.ndarray) -> np.ndarray:
    return rows * _ROW_STRIDE + steps % 2 * steps * _STEP_STRIDE


class Perturbed(Source):
    """A source with errors added. Each step stays one linear map, and a period still repeats."""

    def __init__(self, source: Source, errors: MatrixErrors) -> None:
        self.source, self.errors = source, errors
        self.dim, self.length, self.description = source.dim, source.length, source.description
        self.has_matrices, self.checkpoint_every = source.has_matrices, source.checkpoint_every

    @property
    def entries_per_step(self) -> int:
        return self.source.entries_per_step

    @property
    def has_adjoint(self) -> bool:
        return self.source.has_adjoint

    @property
    def _units(self) -> np.ndarray:
        return np.ones(self.dim) if self.errors.units is None else self.errors.units

    @property
    def _diagonals(self) -> np.ndarray:
        """Those that hold an error of the norm: enough to couple all states, yet sparse."""
        return np.unique(np.array([0, 1, -1, self.dim // 2]) % self.dim)

    def slabs(self, steps: range, backward: bool = False) -> Iterator[Unread]:
        wanted = range(steps.start * self.dim, steps.stop * self.dim)
        for unread in self.source.slabs(steps, backward):
            rows = range(max(unread.rows.start, wanted.start), min(unread.rows.stop, wanted.stop))
            yield Unread(rows, unread.nbytes, partial(self._slab, unread, rows))

    def _slab(self, unread: Unread, wanted: range) -> Slab:
        slab, errors = unread.read().part(wanted), self.errors
        steps, rows = np.divmod(np.arange(wanted.start, wanted.stop), self.dim)
        phases, counts = steps % self.source.period_length, np.diff(slab.indptr)
        if errors.entries:
            places = (_start(phases, rows) % len(_FACTORS)).astype(np.int32).repeat(counts)
            places += slab.indices
            places &= len(_FACTORS) - 1
            slab = slab._replace(data=slab.data * (1 + errors.entries * _FACTORS)[places])
        if errors.rows:
            changes = 1 + errors.rows * _factors(phases, rows, _ROW_FACTOR)
            slab = slab._replace(data=slab.data * changes.repeat(counts))
        return self._with_noise(slab, steps, rows) if errors.norm and len(slab.data) else slab

    def _with_noise(self, slab: Slab, steps: np.ndarray, rows: np.ndarray) -> Slab:
        units, diagonals, counts = self._units, self._diagonals, np.diff(slab.indptr)
        # The root mean square of a step's rows is what it does to a random vector.
        balanced = abs(slab.data) * units[slab.indices] / units[rows].repeat(counts)
        largest, own = balanced.max() or 1.0, steps - steps[0]
        squares = np.bincount(own.repeat(counts), (balanced / largest) ** 2, own[-1] + 1)
        gains = largest * np.sqrt(squares / np.bincount(own) / len(diagonals))

        columns = (rows[:, None] + diagonals) % self.dim
        phases = steps[:, None] % self.source.period_length
        values = _factors(phases, rows[:, None], columns) / units[columns]
        values *= (self.errors.norm * gains[own] * units[rows])[:, None]
        indptr = np.arange(len(rows) + 1) * len(diagonals)
        noise = sp.csr_array((values.ravel(), columns.ravel(), indptr), (len(rows), self.dim))
        A = slab.matrix(slab.rows, self.dim) + noise.sorted_indices()
        return Slab(slab.first_row, A.indptr.astype(np.int64), A.indices.astype(np.int32), A.data)

    def apply(self, step: int, X: np.ndarray, transposed: bool, together: Map = map) -> np.ndarray:
        def product(V: np.ndarray) -> np.ndarray:
            return np.array(self.source.apply(step, V, transposed, together), np.float64)

        errors, rows, phase = self.errors, np.arange(self.dim), step % self.source.period_length
        if errors.entries:
            # An operator's entries cannot be reached, but the two parts of a vector round anew.
            part = X * _factors(phase, rows, 0)[:, None]
            Y = product(part)
            Y += product(np.subtract(X, part, out=part))
        else:
            Y = product(X)
        Y *= 1 + (errors.rows + errors.entries) * _factors(phase, rows, _ROW_FACTOR)[:, None]
        if errors.norm:
            units, diagonals = 1 / self._units if transposed else self._units, self._diagonals
            probe = _factors(0, rows, 0) / np.sqrt(self.dim)
            gain = np.hypot.reduce(product((probe * units)[:, None])[:, 0] / units)
            size = errors.norm * gain / np.sqrt(len(diagonals))
            for diagonal in diagonals:
                columns = (rows + diagonal) % self.dim
                weights = size * _factors(phase, rows, columns) * units / units[columns]
                Y += weights[:, None] * X[columns]
        return Y
