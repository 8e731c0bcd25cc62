"""Reading back the result from before the cocycle grew, at the steps whose window was whole."""

from dataclasses import dataclass

import numpy as np

from streamosel._analyses.sets.local.census import Fields, Measures, in_order
from streamosel._analyses.sets.local.following import Links
from streamosel._store.arrays import Array


@dataclass(frozen=True)
class Earlier:
    arrays: dict[str, Array]
    measures: list[str]  # the result's names for those of `Measures`
    settled: int  # the number of steps that stay as they are

    @classmethod
    def of(
        cls, arrays: dict[str, Array], measures: list[str], window: int, steady: bool
    ) -> "Earlier":
        # Only a steady flow has a past at step 0.
        if not arrays or steady == np.isnan(arrays["backward_spread"].read(0, 1)).all():
            return cls({}, measures, 0)
        return cls(arrays, measures, max(arrays["labels"].shape[0] - (0 if steady else window), 0))

    def census(self, step: int) -> tuple[np.ndarray, Fields, Measures]:
        labels, places = self._sets(step)
        fields = Fields(*(self._row(name, step) for name in Fields._fields))
        measures = Measures(*(self._row(name, step)[places] for name in self.measures))
        return labels, fields, measures

    def links(self, step: int) -> Links:
        old, new = self._sets(step)[1], self._sets(step + 1)[1]
        before, after = self._row("track", step)[old], self._row("track", step + 1)[new]
        merged, split = self._row("merged_into", step)[old], self._row("split_from", step + 1)[new]
        return Links(
            _positions(np.where(merged, merged, before), after),
            _positions(np.where(split, split, after), before),
            self._row("coherence", step)[old],
        )

    def _row(self, name: str, step: int) -> np.ndarray:
        return self.arrays[name].read(step, step + 1)[0]

    def _sets(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """The labels as a census gives them, and where each set stands along `set`."""
        labels, numbers = in_order(self._row("labels", step))
        return labels, numbers - 1


def _positions(wanted: np.ndarray, tracks: np.ndarray) -> np.ndarray:
    known = {track: i for i, track in enumerate(tracks.tolist())}
    return np.array([known.get(track, -1) for track in wanted.tolist()], int)
