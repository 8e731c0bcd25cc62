"""Oseledets vectors by Ginelli's method.

The forward sweep gives A_n Q_n = Q_{n+1} R_n. Vector j is Q_n c_n, where c_n is carried backward
by c_n ~ R_n^-1 c_{n+1}. That pass needs no matrices; Q_n is recomputed where it is wanted.

Ginelli et al., Phys. Rev. Lett. 99, 130601; algorithms 4.3 and 4.5 of Froyland et al.
"""

from dataclasses import dataclass

import numpy as np

from streamosel._engine.run import Run
from streamosel._engine.sweeps import Sweep
from streamosel._engine.workspace import Record
from streamosel._kernels.buffers import recycled
from streamosel._kernels.coefficients import backward_steps


@dataclass(frozen=True)
class Ginelli:
    name: str
    sweep: Sweep
    first: np.ndarray  # of each column's group, which is kept well conditioned
    k: int  # the living modes; a further column is the guard

    def coefficients(self, run: Run, steps: np.ndarray) -> np.ndarray:
        return self.sweep.rows(run, self.name, steps)[:, : self.k, : self.k]

    def vectors(self, run: Run, steps: np.ndarray) -> np.ndarray:
        return self.sweep.combinations(run, steps, self.coefficients(run, steps))


def ginelli(run: Run, name: str, sweep: Sweep, first: np.ndarray, end: np.ndarray) -> Ginelli:
    """Carry the rows of `end` back from the sweep's last step."""
    k, m = len(end), len(first)
    last = np.eye(m)
    last[:k, :k] = end

    def backward(run: Run, segment: range, state: Record) -> Record:
        n = len(segment)
        C, growth = recycled(n + 1, m, m), recycled(n, 2, m)
        C[:n], C[n] = 0, state[0]
        backward_steps(sweep.R(run, segment), first, C, growth)
        run.save(name, segment.start, C, growth)
        return (C[0].copy(),)

    run.here().chain(f"{name}-chain", backward, lambda _: (last,), sweep.segments[::-1], "Backward")
    return Ginelli(name, sweep, first, k)
