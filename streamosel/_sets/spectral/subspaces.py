"""Each step's memberships, from the space that the leading n modes span there.

Singular vectors carried forward with QR converge to the span of the leading Oseledets vectors, and
that span is all that the sets depend on. The finite-time method also carries the left singular
vectors back, and takes the space halfway between, so that past and future count alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from streamosel._engine.checkpoints.tables import Table
from streamosel._engine.run import Run
from streamosel._engine.walks import qr_across
from streamosel._numerics.qr import orthonormal
from streamosel._sets.spectral.modes import Modes, leading_modes
from streamosel._sets.spectral.seba import halfway, memberships, orthonormal_functions
from streamosel._sets.transfer import Mass, even_shares

# The Oseledets sweep starts from the singular vectors of at most this many matrices.
_HORIZON = 128
# A solve that reads more than this in one pass takes checkpoints of its own.
_HEAVY_BYTES = 40e6


class _Past(NamedTuple):
    Q: np.ndarray
    mass: Mass
    alive: int

    def after(self, run: Run, steps: range) -> "_Past":
        Q, R = qr_across(run, self.Q, steps)
        annihilated = np.append((R.diagonal(0, 1, 2) == 0).any(axis=0), True)
        return _Past(Q, self.mass.after(run, steps), min(self.alive, int(annihilated.argmax())))

    @property
    def functions(self) -> np.ndarray:
        return orthonormal(_ratio(self.Q, self.mass.shares))


@dataclass(frozen=True)
class Subspaces:
    """Gives a table of each chunk's memberships (step, n, state)."""

    n: int
    two_sided: bool
    window: int | None
    multigrid: bool

    def around(self, step: int, length: int) -> range:
        """The matrices whose singular vectors serve `step`."""
        if self.window:
            return range(max(step - self.window, 0), min(step + self.window, length))
        return range(length if self.two_sided else min(length, _HORIZON))

    def modes(self, run: Run, steps: range) -> Modes:
        """A light solve is one task, which spares a cluster hundreds of round trips."""
        heavy, item = _is_heavy(run, steps), range(1)
        label = "" if heavy else "Singular vectors"
        return run.apart(lambda own, _: self._modes(own.part(steps)), [item], heavy, label)[item]

    def whole(self, run: Run, chunks: Sequence[range], start: Modes) -> Table[np.ndarray]:
        """One sweep each way leaves a basis at the edge of every chunk; the chunks do the rest."""
        segments, future = [range(c.start, min(c.stop, run.length)) for c in chunks], None
        end, past = run.scan(
            lambda p, s: (p.after(run, s), p), self._first(start), segments, "Forward"
        )
        if self.two_sided:
            _, future = run.scan(
                lambda F, s: (_back(run, F, s), F), end.functions, segments[::-1], "Backward"
            )

        def separate(chunk: range) -> np.ndarray:
            near, here = run.part(chunk).holding(), past[chunk]
            futures = [] if future is None else [future[chunk]]
            for i in range(near.length if futures else 0)[::-1]:
                futures.append(_back(near, futures[-1], range(i, i + 1)))
            found, even = np.empty((len(chunk), self.n, run.dim)), even_shares(run)
            for i in range(len(chunk)):
                here = here.after(near, range(i - 1, i)) if i else here
                found[i] = self._separated(even, here, futures.pop() if futures else None)
            return found

        return run.map(separate, chunks, "Separating")

    def windows(self, run: Run, chunks: Sequence[range]) -> tuple[Table[np.ndarray], Table[Modes]]:
        """Also gives each chunk's `Modes`, stacked, without their vectors."""
        modes = run.table(chunks)

        def solve(run: Run, chunk: range) -> np.ndarray:
            found = [run.once(partial(self._window, run, step)) for step in chunk]
            modes[chunk] = Modes(*map(np.array, zip(*(each for _, each in found), strict=True)))
            return np.array([membership for membership, _ in found])

        # Checkpoints within a window would leave all but one of a cluster's workers idle.
        in_tasks = len(chunks[0]) > 1 or run.scheduler.executor.is_remote
        heavy = not in_tasks and _is_heavy(run, self.around(run.length // 2, run.length))
        return run.apart(solve, chunks, heavy, "Windows"), modes

    def _modes(self, run: Run) -> Modes:
        return leading_modes(run, self.n, 1e-4 if self.window else 1e-5, self.multigrid)

    def _window(self, run: Run, step: int) -> tuple[np.ndarray, Modes]:
        steps = self.around(step, run.length)
        run, step = run.part(steps).holding(), step - steps.start
        start, segments, future = self._modes(run), run.segments(self.n, [step]), None
        before = [s for s in segments if s.start < step]
        after = [s for s in segments if s.start >= step]
        past = run.fold(lambda p, s: p.after(run, s), self._first(start), before)
        if self.two_sided:
            end = run.fold(lambda p, s: p.after(run, s), past, after)
            future = run.fold(partial(_back, run), end.functions, after[::-1])
        light = start._replace(masses=np.empty(0), shares=np.empty(0))
        return self._separated(even_shares(run), past, future), light

    def _first(self, start: Modes) -> _Past:
        alive = int(np.isfinite(start.logs[: self.n]).sum())
        return _Past(orthonormal(start.masses), Mass(start.shares, 0.0), alive)

    def _separated(self, even: np.ndarray, past: _Past, future: np.ndarray | None) -> np.ndarray:
        Q, (shares, survival), alive = past
        found = np.zeros((self.n, len(even)))
        if not (alive and shares.any()):
            return found
        # A mode's mass over all the mass is constant on a coherent set. Where mass has been lost,
        # other fluid has come in, which belongs to no set and dilutes what is left.
        usual = shares @ (shares / even)
        weights = np.maximum(shares, -np.expm1(min(survival, 0)) * usual * even)
        F = _ratio(Q[:, :alive], weights).T
        weights = weights / weights.sum()
        F = orthonormal_functions(F, weights)
        if future is not None:
            F = halfway(
                F, orthonormal_functions(future[:, :alive].T * (weights > 0), weights), weights
            )
        found[: len(F)] = memberships(F, weights)
        return found


def _ratio(masses: np.ndarray, total: np.ndarray) -> np.ndarray:
    return np.divide(masses, total[:, None], out=np.zeros(masses.shape), where=total[:, None] > 0)


def _back(run: Run, F: np.ndarray, steps: range) -> np.ndarray:
    return qr_across(run.part(steps).adjoint(), F, range(len(steps)))[0]


def _is_heavy(run: Run, steps: range) -> bool:
    return len(steps) * run.stream.step_bytes > _HEAVY_BYTES
