"""The stages that turn each step's labels into tracks, and write them out."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from streamosel._engine.checkpoints.tables import Table
from streamosel._engine.run import Run
from streamosel._sets.local.earlier import Earlier
from streamosel._sets.local.following import Links, Living, links, relatives
from streamosel._store.results.arrays import Array


class History(NamedTuple):
    """Of the sets at one step."""

    number: np.ndarray
    track: np.ndarray
    coherence: np.ndarray
    split_from: np.ndarray
    merged_into: np.ndarray


@dataclass(frozen=True)
class Tracker:
    run: Run
    earlier: Earlier
    labels: Table[np.ndarray]  # at each step from 1, in the order of the sets' first states
    window: int

    def follow(self, first: int, numbered: Array) -> tuple[int, Table[list[History]]]:
        """The number of tracks, and each step's history. `first` sets are there at step 0."""
        run, chunks = self.run, self.labels.segments
        linked = run.map(self._link, chunks, "Following")
        last, living = run.here().scan(partial(_number, linked), Living.first(first), chunks)
        finish = partial(self._finish, linked, living, numbered)
        return int(last.born), run.map(finish, chunks, "Merges and splits")

    def _link(self, chunk: range) -> list[Links]:
        assert self.run.grid
        found, areas = [], self.run.grid.areas
        for step in chunk:
            if step + 1 < self.earlier.settled:
                found.append(self.earlier.links(step))
            elif step < self.run.length:
                found.append(links(self.run, step, areas, *self.labels.at([step, step + 1])))
            else:
                count = self.labels.at([step]).max()
                found.append(Links(np.full(count, -1), np.full(count, np.nan), 0))
        return found

    def _finish(
        self, linked: Table[list[Links]], living: Table[list[Living]], numbered: Array, chunk: range
    ) -> list[History]:
        found, labels = [], self.labels[chunk]
        for step, now, link in zip(chunk, living[chunk], linked[chunk], strict=True):
            parents = self._relatives(living, step, now.new, forward=False)
            children = self._relatives(living, step, link.heirs < 0, forward=True)
            found.append(History(now.numbers, now.tracks, link.coherence, parents, children))
        pairs = zip(labels, found, strict=True)
        numbers = [np.append(0, row.number).astype(np.int32)[own] for own, row in pairs]
        self.run.write(numbered, chunk, np.array(numbers))
        return found

    def _relatives(
        self, living: Table[list[Living]], step: int, asked: np.ndarray, forward: bool
    ) -> np.ndarray:
        # An upheaval hides the sets at every step whose window holds it.
        run, reach, found = self.run, 2 * self.window + 1, np.zeros(len(asked), int)
        if step + reach * forward < self.earlier.settled:
            return self.earlier.by_set("merged_into" if forward else "split_from", step)
        steps = range(step + 1, run.length + 1) if forward else range(step)[::-1]

        def way() -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
            for at in steps[:reach]:
                ((chunk, _),) = living.split(np.array([at]))
                tracks = living[chunk][at - chunk.start].tracks
                yield at - forward, self.labels.at([at])[0], tracks

        if asked.any():
            assert run.grid
            own = np.append(0, np.cumsum(asked) * asked).astype(np.int32)[self.labels.at([step])[0]]
            found[asked] = relatives(run, run.grid.areas, own, way(), forward)
        return found


def _number(linked: Table[list[Links]], now: Living, chunk: range) -> tuple[Living, list[Living]]:
    found = []
    for link in linked[chunk]:
        found.append(now)
        now = now.after(link)
    return now, found
