"""What is taken over from the result from before the cocycle grew: censuses, and track numbers."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from streamosel._engine.checkpoints.tables import Table
from streamosel._engine.run import Run
from streamosel._sets.local.carrying import Eddies
from streamosel._sets.local.census import Census, Fields
from streamosel._sets.local.tracks import Followed
from streamosel._sets.local.water import areas_of, members, shared
from streamosel._store.results.arrays import Array
from streamosel._store.results.result import SWEEP

# By time and state: each census's labels times 3, plus the sense of the set there. Outside
# the sets it is 1 for still water, some of which the result's `still` leaves to the tracks.
CENSUS = f"{SWEEP}/census"
LAST_TRACK = f"{SWEEP}/last_track"  # the highest number that any version of the result has used
_SAME_PLACE = 0.5  # of the smaller of two sets at one step, for them to be the same eddy


def packed(found: Eddies, still: np.ndarray) -> np.ndarray:
    return 3 * found.labels + np.append(0, found.senses)[found.labels] + still


@dataclass(frozen=True)
class Earlier:
    arrays: dict[str, Array]
    settled: int  # the number of steps whose census stays as it is

    @classmethod
    def of(cls, arrays: dict[str, Array], window: int, steady: bool) -> "Earlier":
        # Only a steady flow has a past at step 0. Its one census is soon taken again.
        was_steady = arrays and not np.isnan(arrays["backward_spread"].read(0, 1)).all()
        if CENSUS not in arrays or steady or was_steady:
            return cls(arrays, 0)
        return cls(arrays, max(arrays["labels"].shape[0] - window, 0))

    def census(self, step: int, areas: np.ndarray) -> Census:
        labels, codes = np.divmod(self._row(CENSUS, step) + 1, 3)
        senses = np.zeros(labels.max() + 1, np.int8)
        senses[labels] = codes - 1
        fields = Fields(*(self._row(name, step) for name in Fields._fields))
        fields = fields._replace(still=fields.still | ((labels == 0) & (codes == 2)))
        return Eddies(labels, areas_of(labels, areas, labels.max()), senses[1:]), fields

    def track_numbers(
        self, run: Run, followed: Table[list[Followed]], kept: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """The number to publish for each track from 0, and the highest that has ever been used.

        A track takes the number of the first published track whose place it shares. Any other
        track gets a number that was never used, so one that finds no heir is retired. A track that
        is not `kept` gets 0.
        """
        count = len(kept) - 1
        if not self.arrays:
            return np.arange(count + 1) * kept, count
        chunks = [c for c in followed.segments if c.start < self.arrays["labels"].shape[0]]
        numbers, taken, last = np.zeros(count + 1, int), set(), self._last_track()
        for pairs in run.map(partial(self._namesakes, run, followed), chunks, "Numbering"):
            for own, published in pairs.tolist():
                if kept[own] and not numbers[own] and published not in taken:
                    numbers[own] = published
                    taken.add(published)
        (new,) = np.nonzero(kept & (numbers == 0))
        numbers[new] = last + 1 + np.arange(len(new))
        return numbers, last + len(new)

    def _namesakes(self, run: Run, followed: Table[list[Followed]], chunk: range) -> np.ndarray:
        """Pairs of our tracks and published ones, by step and then by the area that they share."""
        assert run.grid
        areas, pairs = run.grid.areas, []
        for step, now in zip(chunk, followed[chunk], strict=True):
            if step < self.arrays["labels"].shape[0]:
                water, count = members(now.labels, len(now.track)), len(now.track)
                sizes, labels = areas_of(now.labels, areas, count), self._row("labels", step)
                own, other, area = shared(water, sizes, labels, areas, _SAME_PLACE)
                both = np.column_stack([now.track[own], self._row("track", step)[other]])
                pairs.append(both[np.argsort(-area, kind="stable")])
        return np.concatenate(pairs)

    def _last_track(self) -> int:
        array = self.arrays.get(LAST_TRACK, self.arrays["track"])
        starts = range(0, array.shape[0], array.rows)
        return max(int(array.read(at, min(at + array.rows, array.shape[0])).max()) for at in starts)

    def _row(self, name: str, step: int) -> np.ndarray:
        return self.arrays[name].read(step, step + 1)[0]
