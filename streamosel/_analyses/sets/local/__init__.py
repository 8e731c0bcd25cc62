"""`method="local"`: a census of vortices at each step, at a cost in proportion to the boxes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from streamosel._analyses.sets.cutting import measure_units
from streamosel._analyses.sets.footprint import chunk_rows
from streamosel._analyses.sets.local.census import Fields, Measures, census
from streamosel._analyses.sets.local.compact import LEAST_BOXES
from streamosel._analyses.sets.local.earlier import Earlier
from streamosel._analyses.sets.local.following import Links, Living, links
from streamosel._analyses.sets.local.surface import Surface
from streamosel._analyses.sets.transfer import check_transfer
from streamosel._engine.budget import Needs
from streamosel._engine.job import Program, Setting, stream_of
from streamosel._engine.run import Run
from streamosel._engine.tables import Table
from streamosel._store.arrays import Array
from streamosel._store.cocycle import Cocycle
from streamosel._store.grid import Grid
from streamosel._store.results import Result

DEFAULT_WINDOW = 3
_WORKING_BYTES, _STORED_BYTES = 400, 13  # for each state: in a census, and at each step


def local_sets(cocycle: Cocycle, window: int, setting: Setting) -> tuple[Program, Needs]:
    grid, in_memory = cocycle.grid, setting.out is None
    assert grid
    d, times, rows = cocycle.dim, len(cocycle) + 1, chunk_rows(stream_of(cocycle), 1, window)
    # Nine measures of each set, and up to twice as many numbers as there can be sets.
    answer = times * d * (_STORED_BYTES + 2 * 72 // LEAST_BOXES)
    return _Program(window), Needs(
        task=d * (_WORKING_BYTES + 3 * rows * _STORED_BYTES) + 10 * grid.mask.size,
        caller=32 * times + 48 * d + answer * in_memory,
        disk=answer + 4 * times * d,
        advice=", or give out= so that the sets go to disk" if in_memory else "",
    )


class _Row(NamedTuple):
    """What following adds to the sets of one step."""

    number: np.ndarray
    track: np.ndarray
    coherence: np.ndarray
    split_from: np.ndarray
    merged_into: np.ndarray


@dataclass(frozen=True)
class _Program:
    window: int

    def __call__(self, run: Run, result: Result, previous: dict[str, Array]) -> None:
        grid, times, rows = run.grid, run.length + 1, chunk_rows(run.stream, 1, self.window)
        assert grid
        measures = ["area", *(f"centre_{axis.name}" for axis in grid.axes), "sense"]
        earlier = Earlier.of(previous, measures, self.window, _is_steady(run))
        unchecked = [s for s in run.segments(1) if s.stop >= earlier.settled]
        if _is_steady(run):
            unchecked = [range(1)]
        run.each(partial(check_transfer, run), unchecked, "Checking")

        declare = partial(result.declare, dims=("time", "state"), shape=(times, run.dim), rows=rows)
        length: dict[str, Any] = {"units": units} if (units := _length_units(grid)) else {}
        fields = [
            declare("still", dtype="bool"),
            *(declare(name, dtype="float32", **length) for name in Fields._fields[1:]),
        ]
        chunks = [range(a, min(a + rows, times)) for a in range(0, times, rows)]
        labels = run.table(chunks)
        found = run.map(partial(self._find, run, earlier, fields, labels), chunks, "Windows")
        linked = run.map(partial(_link, run, earlier, labels), chunks, "Following")
        start = Living.first(len(found[chunks[0]][0][0].area))
        last, followed = run.here().scan(partial(_follow, linked), start, chunks)
        numbered = declare("labels", dtype="int32")
        run.each(partial(_write_labels, run, labels, followed, numbered), chunks, "Writing")

        _write_table(result, measures, found, followed)
        result.attributes.update(method="local", window=self.window, tracks=int(last.born))
        if _is_steady(run):
            result.attributes["steady"] = 1
        if earlier.settled:
            result.attributes["extended_from"] = previous["labels"].shape[0] - 1
        if not last.born:
            _warn_of_no_sets(run, any(still for _, still in found))

    def _find(
        self, run: Run, earlier: Earlier, arrays: list[Array], labels: Table, chunk: range
    ) -> tuple[list[Measures], bool]:
        """Also says whether there is any still water."""
        assert run.grid
        w, steady, found = self.window, _is_steady(run), []
        first, stop = (0, 1) if steady else (max(chunk.start - w, 0), chunk.stop - 1 + w)
        near = run.part(range(first, stop))
        if chunk.stop > earlier.settled:
            near, surface = near.holding(), Surface.of(run.grid)
        for step in chunk:
            at = step - first
            if step < earlier.settled:
                found.append(earlier.census(step))
            elif steady:
                found.append(found[-1] if found else census(near, surface, [0] * w, [0] * w))
            else:
                before, after = range(max(at - w, 0), at), range(at, min(at + w, near.length))
                found.append(census(near, surface, before, after))
        own, fields, measures = zip(*found, strict=True)
        labels[chunk] = np.array(own)
        for array, values in zip(arrays, zip(*fields, strict=True), strict=True):
            run.write(array, chunk, np.array(values))
        return list(measures), any(each.still.any() for each in fields)


def _is_steady(run: Run) -> bool:
    """One matrix, or one matrix repeated, stands for all time."""
    source = run.stream.source
    return source.length in (1, source.description.provenance.get("repeat"))


def _length_units(grid: Grid) -> str:
    x, y = grid.axes
    return "km" if grid.spherical else x.units if x.units == y.units else ""


def _link(run: Run, earlier: Earlier, labels: Table[np.ndarray], chunk: range) -> list[Links]:
    """From each step of the chunk to the next, if there is one."""
    assert run.grid
    steps, areas = range(chunk.start, min(chunk.stop, run.length)), run.grid.areas
    own = labels.at(range(steps.start, steps.stop + 1))
    return [
        earlier.links(step)
        if step + 1 < earlier.settled
        else links(run, step, areas, *own[i : i + 2])
        for i, step in enumerate(steps)
    ]


def _follow(linked: Table[list[Links]], now: Living, chunk: range) -> tuple[Living, list[_Row]]:
    rows, onward = [], linked[chunk]
    if len(onward) < len(chunk):  # nothing follows the last step
        count = len(onward[-1].source) if onward else len(now.tracks)
        onward = [*onward, Links(np.full(count, -1), np.zeros(0, int), np.zeros(count))]
    for link in onward:
        later, lives = now.after(link), link.lives
        merged_into = np.append(later.tracks, 0)[link.target] * ~lives
        coherence = np.where(lives, link.share, np.nan)
        rows.append(_Row(now.numbers, now.tracks, coherence, now.split_from, merged_into))
        now = later
    return now, rows


def _write_labels(
    run: Run, labels: Table[np.ndarray], followed: Table[list[_Row]], array: Array, chunk: range
) -> None:
    pairs = zip(labels[chunk], followed[chunk], strict=True)
    numbered = [np.append(0, row.number).astype(np.int32)[own] for own, row in pairs]
    run.write(array, chunk, np.array(numbered))


def _write_table(result: Result, names: list[str], found: Table, followed: Table) -> None:
    """The variables by time and set."""
    times = followed.segments[-1].stop
    count = int(max(row.number.max(initial=1) for rows in followed for row in rows))
    result.times("time", range(times))
    result.coordinate("step", ("time",), np.arange(times))
    result.coordinate("set", ("set",), np.arange(1, count + 1))

    def by_number(column: int, absent: float, dtype: str) -> Iterator[np.ndarray]:
        for (measures, _), rows in zip(found, followed, strict=True):
            block = np.full((len(rows), count), absent, dtype)
            for line, own, row in zip(block, measures, rows, strict=True):
                line[row.number - 1] = (*own, *row[1:])[column]
            yield block

    units = measure_units(result.description.grid)
    for column, name in enumerate([*names, *_Row._fields[1:]]):
        dtype = "int8" if name == "sense" else "float64" if name in units else "int64"
        dtype = "int64" if name == "track" else dtype
        absent = np.nan if dtype == "float64" and name != "area" else 0
        about = {"units": units[name]} if units.get(name) else {}
        blocks = by_number(column, absent, dtype)
        result.fill(name, ("time", "set"), (times, count), blocks, dtype, **about)


def _warn_of_no_sets(run: Run, still: bool) -> None:
    if still:
        run.warn(
            "No vortex was found. Some sets stay compact (see `still`), but none shows a quarter "
            "turn over the window. Try a longer window, or matrices with another dt."
        )
    else:
        run.warn(
            f"No set of {LEAST_BOXES} boxes or more stays compact over the window. Try a shorter "
            "window or smaller boxes; from trajectories, boxes large enough to hold several each."
        )
