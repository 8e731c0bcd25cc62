"""`method="local"`: a census of vortices at each step, at a cost in proportion to the boxes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from streamosel._cocycle.cocycle import Cocycle
from streamosel._cocycle.sources import Source
from streamosel._engine.checkpoints.tables import Table
from streamosel._engine.execution.budget import BYTES_PER_STEP, Needs
from streamosel._engine.job import Program, Setting, stream_of
from streamosel._engine.run import Run
from streamosel._sets.cutting import measure_units
from streamosel._sets.footprint import bytes_per_step, chunk_rows
from streamosel._sets.local.census import Census, Fields, Measures, census
from streamosel._sets.local.compact import LEAST_BOXES
from streamosel._sets.local.earlier import Earlier
from streamosel._sets.local.following import links
from streamosel._sets.local.surface import Surface
from streamosel._sets.local.tracks import History, Tracker
from streamosel._sets.transfer import check_transfer
from streamosel._store.grid import Grid
from streamosel._store.results.arrays import Array
from streamosel._store.results.result import Result

DEFAULT_WINDOW = 3
_WORKING_BYTES, _STORED_BYTES = 450, 13  # for each state: in a census, and at each step


def local_sets(cocycle: Cocycle, window: int, setting: Setting) -> tuple[Program, Needs]:
    grid, in_memory = cocycle.grid, setting.out is None
    assert grid
    d, times, rows = cocycle.dim, len(cocycle) + 1, chunk_rows(stream_of(cocycle), 1, window)
    # Nine measures of each set, and up to twice as many numbers as there can be sets.
    answer = times * d * (_STORED_BYTES + 2 * 72 // LEAST_BOXES)
    # A steady flow's window is not clipped, and its steps are listed on either side.
    listed = 2 * BYTES_PER_STEP * window if _is_steady_source(cocycle._source, len(cocycle)) else 0
    return _Program(window), Needs(
        task=d * (_WORKING_BYTES + 3 * rows * _STORED_BYTES) + 10 * grid.mask.size + listed,
        caller=bytes_per_step(cocycle, rows) * times + 48 * d + answer * in_memory,
        disk=answer + 4 * times * d,
        advice=", or give out= so that the sets go to disk" if in_memory else "",
    )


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
        censuses = self._steady(run) if _is_steady(run) else partial(self._censuses, run)
        found = run.map(partial(_find, run, earlier, censuses, fields, labels), chunks, "Windows")
        first, numbered = len(found[chunks[0]][0][0].area), declare("labels", dtype="int32")
        tracks, histories = Tracker(run, earlier, labels, self.window).follow(first, numbered)

        _write_table(result, measures, found, histories)
        result.attributes.update(method="local", window=self.window, tracks=tracks)
        if _is_steady(run):
            result.attributes["steady"] = 1
        if earlier.settled:
            result.attributes["extended_from"] = previous["labels"].shape[0] - 1
        if _holds_a_pole(grid):
            run.warn("A vortex centred on a pole can be missed, or be given too large an outline.")
        if not tracks:
            _warn_of_no_sets(run, any(still for _, still in found))

    def _censuses(self, run: Run, chunk: range) -> list[Census]:
        assert run.grid
        w, first = self.window, max(chunk.start - self.window, 0)
        near, surface = run.part(range(first, chunk.stop - 1 + w)).holding(), Surface.of(run.grid)
        steps = range(near.length)
        return [
            census(near, surface, steps[max(at - w, 0) : at], steps[at : at + w])
            for at in range(chunk.start - first, chunk.stop - first)
        ]

    def _steady(self, run: Run) -> Callable[[range], list[Census]]:
        """One census serves for every step."""

        def take(step: range) -> Census:
            assert run.grid
            own, surface, window = run.part(step).holding(), Surface.of(run.grid), [0] * self.window
            labels, fields, measures = census(own, surface, window, window)
            # A set that passes its water to none would die and be born again at every step.
            lasts = np.append(False, links(own, 0, surface.areas, labels, labels).heirs >= 0)
            kept = Measures(*(each[lasts[1:]] for each in measures))
            return (np.cumsum(lasts, dtype=np.int32) * lasts)[labels], fields, kept

        table = run.map(take, [range(1)], "Census")
        return lambda chunk: [table[range(1)]] * len(chunk)


def _find(
    run: Run,
    earlier: Earlier,
    censuses: Callable[[range], list[Census]],
    arrays: list[Array],
    labels: Table[np.ndarray],
    chunk: range,
) -> tuple[list[Measures], bool]:
    """Fills in the chunk's fields and labels. Also says whether there is any still water."""
    found = [earlier.census(step) for step in chunk if step < earlier.settled]
    found += censuses(chunk[len(found) :]) if len(found) < len(chunk) else []
    own, fields, measures = zip(*found, strict=True)
    labels[chunk] = np.array(own)
    for array, values in zip(arrays, zip(*fields, strict=True), strict=True):
        run.write(array, chunk, np.array(values))
    return list(measures), any(each.still.any() for each in fields)


def _is_steady(run: Run) -> bool:
    return _is_steady_source(run.stream.source, run.length)


def _is_steady_source(source: Source, length: int) -> bool:
    """One matrix, or one matrix repeated, stands for all time."""
    return length == 1 or source.length == source.description.provenance.get("repeat")


def _holds_a_pole(grid: Grid) -> bool:
    x, y = grid.axes
    rows = [row for row, edge in [(0, -y.lower), (-1, y.upper)] if edge > 89.5]
    return grid.spherical and x.periodic and bool(grid.mask[rows].all(axis=1).any())


def _length_units(grid: Grid) -> str:
    x, y = grid.axes
    return "km" if grid.spherical else x.units if x.units == y.units else ""


def _write_table(result: Result, names: list[str], found: Table, histories: Table) -> None:
    """The variables by time and set."""
    times = histories.segments[-1].stop
    count = int(max(row.number.max(initial=1) for rows in histories for row in rows))
    result.times("time", range(times))
    result.coordinate("step", ("time",), np.arange(times))
    result.coordinate("set", ("set",), np.arange(1, count + 1))

    def by_number(column: int, absent: float, dtype: str) -> Iterator[np.ndarray]:
        for (measures, _), rows in zip(found, histories, strict=True):
            block = np.full((len(rows), count), absent, dtype)
            for line, own, row in zip(block, measures, rows, strict=True):
                line[row.number - 1] = (*own, *row[1:])[column]
            yield block

    units = measure_units(result.description.grid)
    for column, name in enumerate([*names, *History._fields[1:]]):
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
            "turn over the window as a solid, roughly round body. Try a longer window, or matrices "
            "with another dt. Rings, long ellipses and a vortex on a pole need a spectral method."
        )
    else:
        run.warn(
            f"No set of {LEAST_BOXES} boxes or more stays compact over the window. Try a shorter "
            "window or smaller boxes; from trajectories, boxes large enough to hold several each."
        )
