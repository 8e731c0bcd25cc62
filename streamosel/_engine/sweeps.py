"""A QR sweep on record, from which Q and R can be had again at any step."""

import bisect
import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from streamosel._engine.run import Run
from streamosel._engine.stream import Stream
from streamosel._engine.walks import qr_across, qr_walk
from streamosel._engine.workspace import Record
from streamosel._kernels.buffers import recycled
from streamosel._kernels.combinations import combine
from streamosel._store.sources import Operators

_TINY_BYTES = 2048  # so small a block takes far longer to factor than to copy


def is_cheaper_to_store(stream: Stream, k: int) -> bool:
    """Than to recompute Q, which means reading the matrices again or calling the operators."""
    size = 8 * stream.source.dim * k
    return isinstance(stream.source, Operators) or size <= max(stream.step_bytes / 6, _TINY_BYTES)


@contextlib.contextmanager
def _meanwhile(write: Callable[[], None], worthwhile: bool) -> Iterator[None]:
    if not worthwhile:
        write()
        yield
        return
    with ThreadPoolExecutor(1) as pool:
        written = pool.submit(write)
        yield
    written.result()


def _at(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """array[rows] for ascending rows, without a copy if they are adjacent."""
    return array[rows[0] : rows[-1] + 1] if rows[-1] - rows[0] < len(rows) else array[rows]


@dataclass(frozen=True)
class Sweep:
    """The records of a forward QR sweep, under `name`, for each of its segments.

    They are R if `factors`, or else log diag R; and Q where the segment starts, if that is in
    `kept`. Q at other steps is recomputed from there, unless the segment is in `stored`: then k
    columns at every step are on record too.
    """

    name: str
    segments: list[range]
    k: int
    factors: bool = False
    kept: frozenset[int] = frozenset()
    stored: frozenset[int] = frozenset()

    @classmethod
    def serving(cls, name: str, segments: list[range], k: int, steps: np.ndarray | None) -> "Sweep":
        """A sweep that can give Q and R at `steps`; None is all of them."""
        starts = np.array([segment.start for segment in segments])
        if steps is not None:
            starts = starts[np.unique(np.searchsorted(starts, steps, "right") - 1)]
        return cls(name, segments, k, True, frozenset(starts.tolist()))

    def stage(self, run: Run, segment: range, state: Record) -> Record:
        (Q,) = state
        keep = partial(self.keep_basis, run, segment, segment.start, Q)
        with _meanwhile(keep, worthwhile=Q.nbytes > 4 << 20 and segment.start in self.kept):
            across = self._store_across if segment.start in self.stored else qr_across
            Q, R = across(run, Q, segment, Q.shape[1] > self.k)
        self.keep_factors(run, segment, R)
        return (Q,)

    def _store_across(
        self, run: Run, Q: np.ndarray, segment: range, guard: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        n, m = len(segment), Q.shape[1]
        bases, R = recycled(n, run.dim, self.k), recycled(n, m, m)
        for steps, frames, factors in qr_walk(run, Q, segment, guard=guard):
            at = slice(steps.start - segment.start, steps.stop - segment.start)
            bases[at], R[at], Q = frames[:, :, : self.k], factors, frames[-1]
        run.save(f"{self.name}/bases", segment.start, bases)
        return Q.copy(), R

    def keep_basis(
        self,
        run: Run,
        segment: range,
        step: int,
        Q: np.ndarray,
        lane: tuple[str, np.ndarray] | None = None,
    ) -> None:
        """Keep Q at `step`. `lane` names a sweep whose stored bases, once turned, are ours."""
        if segment.start in self.kept:
            run.save(f"{self.name}/Q", segment.start, step, Q, *(lane or ()))

    def keep_factors(self, run: Run, segment: range, R: np.ndarray) -> None:
        if self.factors:
            run.save(f"{self.name}/R", segment.start, R)
        else:
            run.save(f"{self.name}/growth", segment.start, _logs(R))

    def growth(self, run: Run, segment: range) -> np.ndarray:
        if self.factors:
            return _logs(self.R(run, segment))
        return run.load(f"{self.name}/growth", segment.start)[0]

    def growth_over(self, run: Run, steps: range) -> Iterator[np.ndarray]:
        for s in self.segments:
            if s.start < steps.stop and steps.start < s.stop:
                yield self.growth(run, s)[max(steps.start - s.start, 0) : steps.stop - s.start]

    def R(self, run: Run, segment: range) -> np.ndarray:
        return run.load(f"{self.name}/R", segment.start)[0]

    def split(self, steps: np.ndarray) -> Iterator[tuple[range, slice]]:
        """The segments that hold ascending `steps`, each with its share of them."""
        start = 0
        while start < len(steps):
            index = bisect.bisect_right(self.segments, steps[start], key=lambda s: s.start) - 1
            segment = self.segments[index]
            last = index == len(self.segments) - 1
            stop = len(steps) if last else int(np.searchsorted(steps, segment.stop))
            yield segment, slice(start, stop)
            start = stop

    def rows(self, run: Run, name: str, steps: np.ndarray) -> np.ndarray:
        """Rows for `steps` from records that have one for each step of a segment, ends included."""
        parts = [
            _at(run.load(name, s.start)[0], steps[at] - s.start) for s, at in self.split(steps)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def frames(self, run: Run, steps: np.ndarray, width: int) -> np.ndarray:
        """The first `width` columns of Q at `steps`."""
        found = np.empty((len(steps), run.dim, width))
        for where, Q, turns in self._replay(run, steps, width):
            found[where] = Q[:, :, :width] if turns is None else Q @ turns
        return found

    def combinations(self, run: Run, steps: np.ndarray, C: np.ndarray) -> np.ndarray:
        """C[n] @ Q.T at each of `steps`, for as many columns of Q as C has."""
        V = recycled(*C.shape[:2], run.dim)
        for where, Q, turns in self._replay(run, steps, C.shape[2]):
            combine(C[where] if turns is None else C[where] @ turns.transpose(0, 2, 1), Q, V[where])
        return V

    def _replay(
        self, run: Run, steps: np.ndarray, width: int
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray | None]]:
        """At least `width` columns of Q, a few of `steps` at a time, in memory that is reused.

        With them come the small matrices that they must be multiplied by, if any.
        """
        for segment, share in self.split(steps):
            known, Q, *lane = run.load(f"{self.name}/Q", segment.start)
            wanted, done = steps[share], share.start
            if wanted[0] == known:
                yield slice(done, done + 1), Q[None], None
                wanted, done = wanted[1:], done + 1
            if not len(wanted):
                continue
            if segment.start in self.stored:
                (bases,) = run.load(f"{lane[0] if lane else self.name}/bases", segment.start)
                rows = wanted - known - 1
                turns = _at(lane[1], rows)[:, :, :width] if lane else None
                yield slice(done, share.stop), _at(bases, rows), turns
                continue
            Q, _ = qr_across(run, Q[:, :width], range(int(known), wanted[0] - 1))
            for taken, frames, _ in qr_walk(run, Q, range(wanted[0] - 1, wanted[-1])):
                stop = min(int(steps.searchsorted(taken.stop, "right")), share.stop)
                if stop - done == len(frames):
                    yield slice(done, stop), frames, None
                elif stop > done:
                    yield slice(done, stop), frames[steps[done:stop] - taken.start - 1], None
                done = stop


def _logs(R: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(R.diagonal(0, 1, 2))
