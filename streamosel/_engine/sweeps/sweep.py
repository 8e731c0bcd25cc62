"""A QR sweep, A_n Q_n = Q_{n+1} R_n, on record: its growth alone, or Q and R at any step."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np

from streamosel._engine.checkpoints.tables import Table
from streamosel._engine.run import Run
from streamosel._engine.stream import Stream
from streamosel._engine.sweeps.bases import Replayed, Stored
from streamosel._engine.walks import qr_across
from streamosel._numerics.buffers import recycled

_TINY_BYTES = 2048  # so small a Q takes far longer to factor than to copy


def is_cheaper_to_store(stream: Stream, k: int) -> bool:
    """Than to recompute Q, which means reading the matrices again or calling the operators."""
    size, source = 8 * stream.source.dim * k, stream.source
    costly = not source.has_matrices or bool(source.checkpoint_every) or 4 * k > source.dim
    return costly or size <= max(stream.step_bytes / 6, _TINY_BYTES)


@dataclass
class Seams:
    """Where lanes met."""

    count: int = 0
    repaired: int = 0
    misses: dict[int, float] = field(default_factory=dict)  # what each let through, by step


class Sweep:
    """Keeps the logarithms of the diagonals of R. A column beyond the first k is a guard."""

    def __init__(self, run: Run, segments: list[range], k: int) -> None:
        self.run, self.segments, self.k, self.seams = run, segments, k, Seams()
        self.records: Table[np.ndarray] = run.table(segments)
        self.wanted: set[int] = set()  # the starts of the segments in which Q can be had
        self.stored: Table[np.ndarray] | None = None  # Q at their every step, if that is kept

    def advance(self, Q: np.ndarray, segment: range) -> np.ndarray:
        Q, R = qr_across(self.run, Q, segment, guard=Q.shape[1] > self.k)
        self.keep(segment, R)
        return Q

    def keep(self, segment: range, R: np.ndarray) -> None:
        self.records[segment] = _logs(R)

    def logs(self, segment: range) -> np.ndarray:
        return self.records[segment]

    def logs_over(self, steps: range) -> Iterator[np.ndarray]:
        for s in self.segments:
            if s.start < steps.stop and steps.start < s.stop:
                yield self.logs(s)[max(steps.start - s.start, 0) : steps.stop - s.start]


class FullSweep(Sweep):
    """Keeps every R, and gives Q in the segments that hold `steps`; None is all of them."""

    def __init__(
        self, run: Run, segments: list[range], k: int, steps: np.ndarray | None, store: bool = False
    ) -> None:
        super().__init__(run, segments, k)
        self.R = self.records
        self.bases: Table[Replayed | Stored] = run.table(segments)
        self.stored = run.table(segments).unlisted() if store else None
        holding = segments if steps is None else (s for s, _ in self.R.split(steps))
        self.wanted = {segment.start for segment in holding}

    def advance(self, Q: np.ndarray, segment: range) -> np.ndarray:
        if segment.start not in self.wanted:
            return super().advance(Q, segment)
        if self.stored is not None:
            self.bases[segment] = Stored(segment.start, Q, self.stored)
            frames = recycled(len(segment), self.run.dim, self.k)
            Q, self.R[segment] = qr_across(self.run, Q, segment, Q.shape[1] > self.k, frames)
            self.stored[segment] = frames
            return Q
        basis = Replayed(segment.start, Q, self.R.unlisted(), Q.shape[1] > self.k)
        if Q.nbytes <= 4 << 20:
            self.bases[segment] = basis
            return super().advance(Q, segment)
        with ThreadPoolExecutor(1) as pool:  # a large Q goes to disk meanwhile
            written = pool.submit(self.bases.__setitem__, segment, basis)
            Q = super().advance(Q, segment)
        written.result()
        return Q

    def keep(self, segment: range, R: np.ndarray) -> None:
        self.R[segment] = R

    def logs(self, segment: range) -> np.ndarray:
        return _logs(self.R[segment])

    def Q(self, steps: np.ndarray | list[int], width: int) -> np.ndarray:
        """Its first `width` columns at ascending `steps`, shaped (step, state, column)."""
        found = np.empty((len(steps), self.run.dim, width))
        for at, Q, turns in self.bases_at(np.asarray(steps), width):
            found[at] = Q[:, :, :width] if turns is None else Q @ turns
        return found

    def combinations(
        self, steps: np.ndarray, C: np.ndarray, into: np.ndarray | None = None
    ) -> np.ndarray:
        """C[n] @ Q.T at each of `steps`, for as many columns of Q as C has."""
        V = recycled(*C.shape[:2], self.run.dim) if into is None else into
        for at, Q, turns in self.bases_at(steps, C.shape[2]):
            turned = C[at] if turns is None else C[at] @ turns.mT
            self.run.backend.combine(turned, Q, V[at])
        return V

    def bases_at(
        self, steps: np.ndarray, width: int
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray | None]]:
        for segment, share in self.bases.split(steps):
            basis, done = self.bases[segment], share.start
            if steps[done] == basis.step:
                yield slice(done, done + 1), basis.Q[None], None
                done += 1
            if done < share.stop:
                later = steps[done : share.stop]
                for some, Q, turns in basis.later(self.run, segment, later, width):
                    first = done + int(later.searchsorted(some[0]))
                    yield slice(first, first + len(Q)), Q, turns


def _logs(R: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(R.diagonal(0, 1, 2))
