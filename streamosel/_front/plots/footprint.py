"""The memory that a picture needs, projected before anything is read.

tests/test_memory.py holds measured peaks to these counts.
"""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from streamosel._engine.budget import BASE_BYTES
from streamosel._front.plots.profiles import MAX_POINTS
from streamosel._front.plots.selection import MAX_FRAMES, MAX_PANELS
from streamosel._front.plots.sets import MOST_TIMES
from streamosel._store.arrays import CHUNK_BYTES
from streamosel._store.grid import Grid

_FIGURE_BYTES = 100_000_000  # matplotlib, and the resampling of one large map
_PANEL_BYTES = 6_000_000
_FRAME_BYTES = 600_000


@dataclass(frozen=True)
class Subject:
    """What is to be drawn, by its sizes."""

    kind: str
    times: int
    layers: int  # modes or sets
    states: int
    grid: Grid | None

    @classmethod
    def of(cls, result: xr.Dataset) -> "Subject":
        def size(*names: str) -> int:
            return max(result.sizes.get(name, 1) for name in names)

        kind, times = result.attrs["kind"], size("time", "interval", "elapsed")
        grid = Grid.of_result(result) if kind in ("vectors", "sets") else None
        return cls(kind, times, size("mode", "set"), size("state"), grid)

    def least_bytes(self, steps: Any, movie: bool) -> int:
        least = BASE_BYTES + _FIGURE_BYTES + 64 * self.times
        if self.kind not in ("vectors", "sets"):
            return least + 32 * min(self.times, 2**18) * min(self.layers, 10) + 24 * self.states
        axes = len(self.grid.axes) if self.grid else 0
        boxes = self.grid.mask.size if self.grid else self.states
        # A chunk is read whole, with every mode or set of at least one time.
        least += 4 * max(8 * self.states * self.layers, 8 * CHUNK_BYTES) + 64 * boxes
        if self.kind == "sets" and axes < 2:
            return least + self._count(steps, MOST_TIMES, MOST_TIMES) * 150 * min(boxes, MAX_POINTS)
        per_box = 160 if self.kind == "sets" else 64
        panel = _PANEL_BYTES * (3 if axes == 3 else 1) + per_box * boxes
        if movie:
            return least + 6 * panel + self._count(steps, MAX_FRAMES, MAX_FRAMES) * _FRAME_BYTES
        return least + self._count(steps, 6, MAX_PANELS) * panel

    def _count(self, steps: Any, default: int, most: int) -> int:
        """No fewer than the times that `steps` selects."""
        if steps is None:
            return min(default, self.times)
        return min(len(steps) if isinstance(steps, list) else self.times, most)
