"""Keeping a finished sweep in its result, so that a longer cocycle need not repeat it."""

from dataclasses import dataclass

import numpy as np

from streamosel._engine.run import Run
from streamosel._engine.sweeps import Sweep
from streamosel._kernels.qr import orthonormal
from streamosel._methods.forward import Forward
from streamosel._methods.start import SHORT
from streamosel._store.arrays import Array
from streamosel._store.results import SWEEP, Result


def keep_sweep(run: Run, result: Result, forward: Forward) -> None:
    sweep, m = forward.sweep, forward.end.shape[1]
    if result.location is None or sweep.segments[-1].stop < run.length:
        return
    result.put(f"{SWEEP}/Q", ("state", "column"), forward.end)
    result.put(f"{SWEEP}/order", ("mode",), np.arange(sweep.k))
    if sweep.factors:
        array = result.declare(f"{SWEEP}/R", ("interval", "row", "column"), (run.length, m, m))
        result.unsynced += array.write_all(sweep.R(run, segment) for segment in sweep.segments)
    else:
        array = result.declare(f"{SWEEP}/growth", ("interval", "column"), (run.length, m))
        result.unsynced += array.write_all(forward.logs(run))


@dataclass(frozen=True)
class Earlier:
    """The arrays of the result for the cocycle before it grew."""

    arrays: dict[str, Array]

    @classmethod
    def usable(cls, arrays: dict[str, Array], steps: np.ndarray | None = None) -> "Earlier | None":
        """With `steps`, Q is wanted there, and must come from the earlier Ginelli vectors."""
        earlier = cls(arrays)
        # A short cocycle starts from a block that depends on its length.
        if f"{SWEEP}/Q" not in arrays or earlier.length <= SHORT:
            return None
        if steps is not None:
            same = np.array_equal(earlier._all("step"), steps[steps <= earlier.length])
            if not (same and np.isfinite(earlier._all("exponents")).all()):
                return None
        return earlier

    @property
    def length(self) -> int:
        return self.arrays["local_exponents"].shape[0]

    def _all(self, name: str) -> np.ndarray:
        return self.arrays[name].read(0, self.arrays[name].shape[0])

    def restore(self, run: Run, sweep: Sweep) -> np.ndarray | None:
        """Fill in the sweep's records up to the earlier end, and return Q there.

        Returns None if the earlier vectors are too nearly parallel to give their basis back.
        """

        def copy(run: Run, segment: range) -> None:
            if sweep.factors:
                R = self.arrays[f"{SWEEP}/R"].read(segment.start, segment.stop)
                sweep.keep_factors(run, segment, R)
            else:
                logs = self.arrays[f"{SWEEP}/growth"].read(segment.start, segment.stop)
                run.save(f"{sweep.name}/growth", segment.start, logs)
            if segment.start in sweep.kept:
                steps = self._all("step")
                i = int(np.searchsorted(steps, segment.start))
                V = self.arrays["vectors"].read(i, i + 1)[0][
                    np.argsort(self._all(f"{SWEEP}/order"))
                ]
                # V = Q C with C triangular and its diagonal positive.
                Q = orthonormal(V.T)
                sweep.keep_basis(run, segment, int(steps[i]), Q)
                run.save("least-sine", segment.start, np.einsum("ji,ij->j", V, Q).min())

        segments = [s for s in sweep.segments if s.stop <= self.length]
        run.map("restore", copy, segments, "Restoring")
        sines = [run.load("least-sine", s.start)[0] for s in segments if s.start in sweep.kept]
        return self._all(f"{SWEEP}/Q") if min(sines, default=1) > 1e-6 else None
