"""Keeping a finished sweep in its result, so that a longer cocycle need not repeat it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamosel._engine.factors.replay import stored_basis
from streamosel._engine.run import Run
from streamosel._engine.sweeps.bases import Replayed, fits
from streamosel._engine.sweeps.parallel_in_time import sweep_forward
from streamosel._engine.sweeps.sweep import FullSweep, Sweep
from streamosel._engine.walks import qr_across
from streamosel._methods.sweeps.start import SHORT
from streamosel._numerics.qr import orthonormal
from streamosel._store.results import factors
from streamosel._store.results.arrays import Array
from streamosel._store.results.result import SWEEP, Result

# A vector that stands out of the span of the faster ones by less leaves its column of Q in doubt.
_LEAST_HEIGHT = 1e-6


@dataclass(frozen=True)
class Earlier:
    """The arrays of the result for the cocycle before it grew, if there are any to use."""

    arrays: dict[str, Array]

    @classmethod
    def usable(cls, arrays: dict[str, Array], steps: np.ndarray | None = None) -> "Earlier":
        """With `steps`, Q is wanted there, and must come from the earlier Ginelli vectors."""
        earlier = cls(arrays if f"{SWEEP}/Q" in arrays else {})
        # A short cocycle starts from a basis that depends on its length.
        if earlier.length <= SHORT:
            return cls({})
        if steps is not None:
            same = np.array_equal(earlier._all("step"), steps[steps <= earlier.length])
            if not (same and np.isfinite(earlier._all("exponents")).all()):
                return cls({})
        return earlier

    @property
    def length(self) -> int:
        return self.arrays["local_exponents"].shape[0] if self.arrays else 0

    def _all(self, name: str) -> np.ndarray:
        return self.arrays[name].read_all()

    @property
    def checked(self) -> int:
        """The steps in which no mode was lost in the errors of the matrices."""
        return self.length if self.length and np.isfinite(self._all("exponent_error")).all() else 0

    def sweep_on(self, sweep: Sweep, result: Result, start: Callable[[], np.ndarray]) -> np.ndarray:
        """Sweep what this has not, leave what a later run will need, and return the last Q."""
        run, full = sweep.run, isinstance(sweep, FullSweep)
        name = f"{SWEEP}/R" if full else f"{SWEEP}/growth"
        done = self.length if self.arrays and self._restore(sweep, self.arrays[name]) else 0
        Q = sweep_forward(
            sweep, self._all(f"{SWEEP}/Q") if done else start(), range(done, run.length)
        )
        if done:
            result.attributes["extended_from"] = done
        if result.location:
            dims = ("row", "column") if full else ("column",)
            shape = (run.length, *[Q.shape[1]] * len(dims))
            result.fill(name, ("interval", *dims), shape, sweep.records)
            result.put(f"{SWEEP}/Q", ("state", "column"), Q)
            result.put(f"{SWEEP}/order", ("mode",), np.arange(sweep.k))
        return Q

    def _restore(self, sweep: Any, records: Array) -> bool:
        """False if the earlier vectors are too nearly parallel to give their basis back."""
        run = sweep.run

        def restore(segment: range) -> bool:
            sweep.records[segment] = R = records.read(segment.start, segment.stop)
            if segment.start not in sweep.wanted:
                return True
            i, step = firsts[segment.start]
            Q = self._from_vectors(i) if "vectors" in self.arrays else self._from_bases(run, step)
            if Q is None:
                return False
            sweep.bases[segment] = Replayed(step, Q, sweep.R.unlisted())
            trial = range(step, segment.stop)[: 2 + len(segment) // 8]
            return fits(qr_across(run, Q, trial)[1], R[step - segment.start :])

        segments = [segment for segment in sweep.segments if segment.stop <= self.length]
        firsts = self._first_vectors([s.start for s in segments if s.start in sweep.wanted])
        return all(run.map(restore, segments, "Restoring"))

    def _from_vectors(self, position: int) -> np.ndarray | None:
        """Q, from V = Q C with C triangular and its diagonal positive."""
        order = np.argsort(self._all(f"{SWEEP}/order"))
        V = self.arrays["vectors"].read(position, position + 1)[0][order]
        Q = orthonormal(V.T)
        return Q if np.einsum("ji,ij->j", V, Q).min() > _LEAST_HEIGHT else None

    def _from_bases(self, run: Run, step: int) -> np.ndarray | None:
        """Q, from a result that keeps factors. Unless the segments have changed, it has that Q."""
        index = int(self._all(factors.BASIS_STEPS).searchsorted(step, "right")) - 1
        first, Q = stored_basis(self.arrays, index)
        Q, R = qr_across(run, Q, range(first, step))
        return Q if first == step or fits(R, self.arrays[factors.R].read(first, step)) else None

    def _first_vectors(self, starts: list[int]) -> dict[int, tuple[int, int]]:
        """The position and the step of the first vectors from each of `starts` on."""
        steps = self._all("step") if starts else np.empty(0, int)
        places = steps.searchsorted(starts).tolist()
        return {start: (i, int(steps[i])) for start, i in zip(starts, places, strict=True)}
