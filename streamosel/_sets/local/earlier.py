"""Reading back the result from before the cocycle grew, at the steps whose window was whole."""

from dataclasses import dataclass

import numpy as np

from streamosel._sets.local.census import Census, Fields, Measures, in_order
from streamosel._sets.local.following import Links
from streamosel._store.results.arrays import Array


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

    def census(self, step: int) -> Census:
        labels, numbers = in_order(self._row("labels", step))
        fields = Fields(*(self._row(name, step) for name in Fields._fields))
        measures = Measures(*(self._row(name, step)[numbers - 1] for name in self.measures))
        return labels, fields, measures

    def links(self, step: int) -> Links:
        later = {track: i for i, track in enumerate(self.by_set("track", step + 1).tolist())}
        heirs = [later.get(track, -1) for track in self.by_set("track", step).tolist()]
        return Links(np.array(heirs, int), self.by_set("coherence", step), len(later))

    def by_set(self, name: str, step: int) -> np.ndarray:
        """In the order in which a census gives the sets."""
        return self._row(name, step)[in_order(self._row("labels", step))[1] - 1]

    def _row(self, name: str, step: int) -> np.ndarray:
        return self.arrays[name].read(step, step + 1)[0]
