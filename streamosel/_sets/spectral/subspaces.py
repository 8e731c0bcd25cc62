"""Each step's memberships, from the space that the leading n modes span there.

Singular vectors carried forward with QR converge to the span of the leading Oseledets vectors, and
that span is all that the sets depend on. The finite-time method also carries the left singular
vectors back, and takes the space halfway between, so that past and future count alike.
"""

from collections.abc import Callable, Iterator, Sequence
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
from streamosel._sets.spectral.uncertainty import sines_between, sketch
from streamosel._sets.transfer import Mass, even_shares

# The Oseledets sweep starts from the singular vectors of at most this many matrices.
_HORIZON = 128
# A solve that reads more than this in one pass takes checkpoints of its own.
_HEAVY_BYTES = 40e6
_TRIMMED = 8  # to find the errors, one in so many matrices is cut from an end of the record
_ROUGH_TOLERANCE = 1e-3  # of that second solve, which need only show an angle


class _Space(NamedTuple):
    functions: np.ndarray  # (mode, state), orthonormal in the mean that the weights define
    weights: np.ndarray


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

    def modes(self, run: Run, steps: range, tolerance: float | None = None) -> Modes:
        """A light solve is one task, which spares a cluster hundreds of round trips."""
        heavy, item = _is_heavy(run, steps), range(1)
        label = "" if heavy else "Singular vectors"

        def solve(own: Run, _: range) -> Modes:
            return self._modes(own.part(steps), tolerance)

        return run.apart(solve, [item], heavy, label)[item]

    def whole(self, run: Run, chunks: Sequence[range], start: Modes) -> tuple[Table, Table]:
        """The memberships, and the errors: against the record without its first and last parts."""
        sketches, spaces = run.table(chunks), self._swept(run, chunks, start)

        def separate(chunk: range) -> np.ndarray:
            found, drawn = np.empty((len(chunk), self.n, run.dim)), []
            for i, space in enumerate(spaces(chunk)):
                found[i] = self._memberships(space)
                drawn.append(self._sketch(run, space))
            sketches[chunk] = np.array(drawn)
            return found

        found = run.map(separate, chunks, "Separating")
        trim = max(len(self.around(0, run.length)) // _TRIMMED, 1)
        steps = range(trim, run.length - trim * self.two_sided)
        if not steps:
            return found, run.here().map(
                lambda chunk: np.full((len(chunk), self.n), np.nan), chunks
            )
        less, rows = run.part(steps), len(chunks[0])
        shorter = [range(a, min(a + rows, len(steps) + 1)) for a in range(0, len(steps) + 1, rows)]
        restart = self.modes(less, self.around(0, less.length), _ROUGH_TOLERANCE)
        others = self._swept(less, shorter, restart)

        def compare(chunk: range) -> np.ndarray:
            ours = sketches.at(np.array(chunk) + trim)
            theirs = (self._sketch(run, space) for space in others(chunk))
            return np.array(list(map(sines_between, ours, theirs)))

        sines = run.map(compare, shorter, "Errors")

        def nearest(chunk: range) -> np.ndarray:
            wanted, places = np.unique(
                (np.array(chunk) - trim).clip(0, len(steps)), return_inverse=True
            )
            return sines.at(wanted)[places]

        return found, run.here().map(nearest, chunks)

    def _swept(
        self, run: Run, chunks: Sequence[range], start: Modes
    ) -> Callable[[range], Iterator[_Space]]:
        """One sweep each way leaves a basis at the edge of every chunk; the chunks do the rest."""
        segments, future = [range(c.start, min(c.stop, run.length)) for c in chunks], None
        end, past = run.scan(
            lambda p, s: (p.after(run, s), p), self._first(start), segments, "Forward"
        )
        if self.two_sided:
            _, future = run.scan(
                lambda F, s: (_back(run, F, s), F), end.functions, segments[::-1], "Backward"
            )

        def spaces(chunk: range) -> Iterator[_Space]:
            near, here, even = run.part(chunk).holding(), past[chunk], even_shares(run)
            futures = [] if future is None else [future[chunk]]
            for i in range(near.length if futures else 0)[::-1]:
                futures.append(_back(near, futures[-1], range(i, i + 1)))
            for i in range(len(chunk)):
                here = here.after(near, range(i - 1, i)) if i else here
                yield _space(even, here, futures.pop() if futures else None)

        return spaces

    def windows(self, run: Run, chunks: Sequence[range]) -> tuple[Table, Table, Table[Modes]]:
        """The memberships; the errors, against the window of the step before; and each chunk's
        `Modes`, stacked, without their vectors."""
        modes, sketches = run.table(chunks), run.table(chunks)

        def solve(run: Run, chunk: range) -> np.ndarray:
            found = [run.once(partial(self._window, run, step)) for step in chunk]
            membership, drawn, light = zip(*found, strict=True)
            modes[chunk] = Modes(*map(np.array, zip(*light, strict=True)))
            sketches[chunk] = np.array(drawn)
            return np.array(membership)

        def compare(chunk: range) -> np.ndarray:
            sines = np.full((len(chunk), self.n), np.nan)
            for i, step in enumerate(np.maximum(chunk, 1).tolist()):
                if self.around(step - 1, run.length) != self.around(step, run.length):
                    (_, foreseen), (own, _) = sketches.at([step - 1, step])
                    sines[i] = sines_between(foreseen, own)
            return sines

        # Checkpoints within a window would leave all but one of a cluster's workers idle.
        in_tasks = len(chunks[0]) > 1 or run.scheduler.executor.is_remote
        heavy = not in_tasks and _is_heavy(run, self.around(run.length // 2, run.length))
        found = run.apart(solve, chunks, heavy, "Windows")
        return found, run.map(compare, chunks, "Errors"), modes

    def _modes(self, run: Run, tolerance: float | None = None) -> Modes:
        tolerance = tolerance or (1e-4 if self.window else 1e-5)
        return leading_modes(run, self.n, tolerance, self.multigrid)

    def _window(self, run: Run, step: int) -> tuple[np.ndarray, np.ndarray, Modes]:
        """Also gives sketches of this window's space at the step, and at the next."""
        steps, even = self.around(step, run.length), even_shares(run)
        run, step = run.part(steps).holding(), step - steps.start
        onward = range(step, min(step + 1, run.length))
        start, segments = self._modes(run), run.segments(self.n, [step, onward.stop])
        before = [s for s in segments if s.start < step]
        after = [s for s in segments if s.start >= onward.stop]
        past = run.fold(lambda p, s: p.after(run, s), self._first(start), before)
        next_past, future, next_future = past.after(run, onward) if onward else past, None, None
        if self.two_sided:
            end = run.fold(lambda p, s: p.after(run, s), next_past, after)
            next_future = run.fold(partial(_back, run), end.functions, after[::-1])
            future = _back(run, next_future, onward) if onward else next_future
        foreseen = self._sketch(run, _space(even, next_past, next_future))
        space = _space(even, past, future)
        light = start._replace(masses=np.empty(0), shares=np.empty(0))
        return self._memberships(space), np.array([self._sketch(run, space), foreseen]), light

    def _first(self, start: Modes) -> _Past:
        alive = int(np.isfinite(start.logs[: self.n]).sum())
        return _Past(orthonormal(start.masses), Mass(start.shares, 0.0), alive)

    def _memberships(self, space: _Space) -> np.ndarray:
        found = np.zeros((self.n, len(space.weights)))
        found[: len(space.functions)] = memberships(*space)
        return found

    def _sketch(self, run: Run, space: _Space) -> np.ndarray:
        return sketch(space.functions, even_shares(run), self.n)


def _space(even: np.ndarray, past: _Past, future: np.ndarray | None) -> _Space:
    Q, (shares, survival), alive = past
    if not (alive and shares.any()):
        return _Space(np.empty((0, len(even))), even)
    # A mode's mass over all the mass is constant on a coherent set. Where mass has been lost,
    # other fluid has come in, which belongs to no set and dilutes what is left.
    usual = shares @ (shares / even)
    weights = np.maximum(shares, -np.expm1(min(survival, 0)) * usual * even)
    F = _ratio(Q[:, :alive], weights).T
    weights = weights / weights.sum()
    F = orthonormal_functions(F, weights)
    if future is not None:
        F = halfway(F, orthonormal_functions(future[:, :alive].T * (weights > 0), weights), weights)
    return _Space(F, weights)


def _ratio(masses: np.ndarray, total: np.ndarray) -> np.ndarray:
    return np.divide(masses, total[:, None], out=np.zeros(masses.shape), where=total[:, None] > 0)


def _back(run: Run, F: np.ndarray, steps: range) -> np.ndarray:
    return qr_across(run.part(steps).adjoint(), F, range(len(steps)))[0]


def _is_heavy(run: Run, steps: range) -> bool:
    return len(steps) * run.stream.step_bytes > _HEAVY_BYTES
