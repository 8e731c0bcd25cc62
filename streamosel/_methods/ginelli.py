"""Oseledets vectors by Ginelli's method.

The forward sweep gives A_n Q_n = Q_{n+1} R_n. Vector j is Q_n c_n, where c_n is carried backward
by c_n ~ R_n^-1 c_{n+1}. That pass needs no matrices; Q_n is recomputed where it is wanted.

Ginelli et al., Phys. Rev. Lett. 99, 130601; algorithms 4.3 and 4.5 of Froyland et al.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from streamosel._engine.checkpoints.tables import Table
from streamosel._engine.execution.schedule import Chain
from streamosel._engine.sweeps.sweep import FullSweep
from streamosel._methods.method import Found, Problem, StartedMethod
from streamosel._methods.sweeps.start import SHORT, generic_triangle
from streamosel._numerics.buffers import recycled


class Backward(NamedTuple):
    C: np.ndarray  # at each step of a segment, both ends included
    growth: np.ndarray


@dataclass(frozen=True)
class Coefficients:
    sweep: FullSweep
    table: Table[Backward]
    groups: np.ndarray  # for each column, the first of its group, which is kept well conditioned
    k: int  # the living modes; a further column is the guard

    def C(self, steps: np.ndarray) -> np.ndarray:
        return self.table.at(steps, lambda record: record.C)

    def __call__(self, steps: np.ndarray, into: np.ndarray | None = None) -> Found:
        return Found(self.sweep.combinations(steps, self.C(steps)[:, : self.k, : self.k], into))


def backward_passes(
    sweep: FullSweep, groupings: Sequence[np.ndarray], end: np.ndarray
) -> list[Coefficients]:
    """Carry the rows of `end` back from the sweep's last step, once for each grouping."""
    k, m = len(end), len(groupings[0])
    last = np.eye(m)
    last[:k, :k] = end

    def step(groups: np.ndarray, later: np.ndarray, segment: range) -> tuple[np.ndarray, Backward]:
        C, growth = recycled(len(segment) + 1, m, m), recycled(len(segment), 2, m)
        C[-1] = later
        sweep.run.backend.backward_steps(sweep.R[segment], groups, C, growth)
        return C[0].copy(), Backward(C, growth)

    chains = [Chain(partial(step, groups), last.copy, sweep.segments[::-1]) for groups in groupings]
    scanned = zip(sweep.run.here().scans(chains, "Backward"), groupings, strict=True)
    return [Coefficients(sweep, table, groups, k) for (_, table), groups in scanned]


class Ginelli(StartedMethod):
    name = "ginelli"
    is_reference = True

    def solve(self, problem: Problem) -> Coefficients:
        return self.grouped(problem, [problem.repeated_groups])[0]

    def grouped(self, problem: Problem, groupings: Sequence[np.ndarray]) -> list[Coefficients]:
        run, k = problem.run, problem.k
        end = np.eye(k) if self.window or run.length <= SHORT else generic_triangle(run, k).T
        # A guard vector is a group by itself, so that errors towards it count.
        guard = np.arange(k, min(k + 1, len(problem.forward.growth.rates)))
        return backward_passes(problem.sweep, [np.append(g[:k], guard) for g in groupings], end)
