"""Cutting memberships into sets of matched mass, measuring them, and writing them out."""

from dataclasses import dataclass

import numpy as np

from streamosel._engine.checkpoints.tables import Table
from streamosel._engine.run import Run
from streamosel._engine.walks import apply
from streamosel._sets.retention import Cut, retention, warn_of_leaks
from streamosel._sets.tracking import Claims, Tracks
from streamosel._sets.transfer import box_areas
from streamosel._store.grid import Grid
from streamosel._store.results.arrays import Array
from streamosel._store.results.result import Result

# Matching the mass may move a cut this far from its track's level. States that are plainly in or
# out stay so, and a set that really grows or shrinks is seen to.
_LEEWAY = 0.2
_POOR_COHERENCE = 0.5


def deliver(
    run: Run, result: Result, memberships: Table[np.ndarray], tracks: Tracks, window: int | None
) -> None:
    chunks = memberships.segments
    times, count, rows = run.length + 1, tracks.numbers_used, len(chunks[0])
    writer = _Writer(
        run,
        memberships,
        tracks,
        result.declare("labels", ("time", "state"), (times, run.dim), rows, "int32"),
        result.declare("membership", ("time", "set", "state"), (times, count, run.dim), rows),
        run.table(chunks),
    )
    measures = run.map(writer.write, chunks, "Cutting")
    result.times("time", range(times))
    result.coordinate("step", ("time",), np.arange(times))
    result.coordinate("set", ("set",), np.arange(1, count + 1))
    for i, (name, units) in enumerate(measure_units(result.description.grid).items()):
        dtype, about = "int64" if name == "track" else "float64", {"units": units} if units else {}
        result.fill(
            name, ("time", "set"), (times, count), (m[:, i] for m in measures), dtype, **about
        )
    kept = retention(run, writer.cuts, count)
    result.fill("retained", ("time", "set"), (times, count), (each.retained for each in kept))
    result.fill(
        "detected", ("time", "set"), (times, count), (m[:, 1] > 0 for m in measures), "bool"
    )
    _warn_of_poor_sets(run, measures)
    warn_of_leaks(run, kept, window)


def _warn_of_poor_sets(run: Run, measures: Table[np.ndarray]) -> None:
    total, known, empty = 0.0, 0, None
    for chunk in measures.segments:
        coherence, track, area = measures[chunk].transpose(1, 0, 2)[:3]
        total, known = total + np.nansum(coherence), known + np.isfinite(coherence).sum()
        if empty is None and (vacant := ((track > 0) & (area == 0)).any(axis=1)).any():
            empty = chunk[vacant.argmax()]
    if empty is not None:
        run.warn(
            f"A set has no states at some steps, first at step {empty}: there are fewer coherent "
            "sets there than were asked for. Try a lower n, or a shorter window."
        )
    if total < _POOR_COHERENCE * known:
        run.warn(
            f"These sets are hardly coherent: on average {total / known:.0%} of a set reaches its "
            "successor. Try another n, or a window no longer than the structures last."
        )
    elif not known:
        run.warn("No set has a successor. Try another n or window, or matrices with a shorter dt.")


def measure_units(grid: Grid | None) -> dict[str, str]:
    """The names and units of what is known of each set at each time."""
    axes = grid.axes if grid else ()
    units = " ".join(axis.units for axis in axes) if all(axis.units for axis in axes) else ""
    if len(axes) > 1 and units and len({axis.units for axis in axes}) == 1:
        units = f"{axes[0].units}{len(axes)}"
    if grid and grid.spherical:
        units = " ".join(["km2", *(axis.units for axis in axes[2:])]).strip()
    return {
        "coherence": "",
        "track": "",
        "area": units,
        **{f"centre_{axis.name}": axis.units for axis in axes},
    }


@dataclass(frozen=True)
class _Writer:
    run: Run
    memberships: Table[np.ndarray]
    tracks: Tracks
    labels: Array
    membership: Array
    cuts: Table[Cut]

    def write(self, chunk: range) -> np.ndarray:
        run, grid, areas = self.run, self.run.grid, box_areas(self.run)
        centres, count = grid.centres if grid else None, self.membership.shape[1]
        steps = self._steps(chunk)
        if chunk.stop <= run.length:
            steps.append(self._steps(range(chunk.stop, chunk.stop))[0])
        labels = np.array([self._labels(*step, areas) for step in steps])
        near = run.part(chunk).holding()
        numbered = np.zeros((len(chunk), count, run.dim))
        measures = np.full((len(chunk), len(measure_units(grid)), count), np.nan)
        for i, (membership, tracks, numbers) in enumerate(steps[: len(chunk)]):
            places, members = numbers[tracks > 0] - 1, labels[i] == numbers[tracks > 0, None]
            numbered[i, places] = membership[tracks > 0]
            masses = members * areas
            coherence, track, area = measures[i, :3]
            track[:], area[:] = 0, 0
            track[places], area[places] = tracks[tracks > 0], masses.sum(axis=1)
            if i + 1 < len(steps) and len(places):
                images = apply(near, masses.T, range(i, i + 1)).T
                arrived = (images * (labels[i + 1] == places[:, None] + 1)).sum(axis=1)
                lives = np.isin(track[places], steps[i + 1][1]) & (area[places] > 0)
                coherence[places[lives]] = arrived[lives] / area[places[lives]]
            if grid and centres is not None:
                for place, mass in zip(places, masses, strict=True):
                    if mass.any():
                        measures[i, 3:, place] = centre_of(
                            grid, centres[mass > 0].T, mass[mass > 0]
                        )
        run.write(self.labels, chunk, labels[: len(chunk)])
        run.write(self.membership, chunk, numbered)
        self.cuts[chunk] = Cut(labels[: len(chunk)], measures[:, 1].astype(int))
        return measures

    def _steps(self, chunk: range) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each step's memberships, with their tracks and numbers."""
        known = self.tracks.identities[chunk]
        return list(zip(self.memberships[chunk], known.tracks, known.numbers, strict=True))

    def _labels(
        self, membership: np.ndarray, tracks: np.ndarray, numbers: np.ndarray, areas: np.ndarray
    ) -> np.ndarray:
        (owner, strength), labels = Claims.of(membership), np.zeros(len(areas), np.int32)
        for j in np.flatnonzero(tracks):
            level, target = self.tracks.levels[tracks[j]], self.tracks.areas[tracks[j]]
            states = np.flatnonzero((owner == j) & (strength >= level - _LEEWAY))
            # Rounded, so that states that are members alike go in or out together.
            ranks = strength[states].round(9)
            order = np.argsort(-ranks)
            wanted = np.cumsum(areas[states[order]]) - areas[states[order]] / 2 <= target
            cut = ranks[order][wanted].min(initial=min(level + _LEEWAY, 1))
            labels[states[ranks >= cut]] = numbers[j]
        return labels


def centre_of(grid: Grid, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean of points (axis, point): taken on the sphere, and round any axis that wraps."""
    weights = weights / weights.sum()
    if grid.spherical:
        lon, lat = np.radians(points[:2])
        plane, west = (np.cos(lat) * np.exp(1j * lon)) @ weights, grid.axes[0].lower
        east, north = np.degrees([np.angle(plane), np.arctan2(np.sin(lat) @ weights, abs(plane))])
        return np.array([west + (east - west) % 360, north, *(points[2:] @ weights)])
    centre = points @ weights
    for i, axis in enumerate(grid.axes):
        if axis.periodic:
            period = axis.upper - axis.lower
            turn = np.angle(np.exp(2j * np.pi * points[i] / period) @ weights) / (2 * np.pi)
            offsets = (points[i] / period - turn + 0.5) % 1 - 0.5
            centre[i] = axis.lower + (period * (turn + offsets @ weights) - axis.lower) % period
    return centre
