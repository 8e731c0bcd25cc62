"""Particles carried through gridded velocities, with two slices in memory."""

import math
from dataclasses import dataclass

import numpy as np

from streamosel._errors import InputError
from streamosel._kernels import advection
from streamosel._kernels.runge_kutta import runge_kutta_step
from streamosel._sources.ulam.boxes import full_grid, seed_points, wrapped
from streamosel._sources.ulam.clock import Schedule
from streamosel._sources.ulam.flow import Flow
from streamosel._sources.ulam.slices import Slices
from streamosel._store.grid import Grid

_MOST_BOXES = 4  # that the fastest particle may cross in a substep; it crosses one cell at most
_MOST_SUBSTEPS = 1_000_000  # between two slices


@dataclass(frozen=True)
class Interval:
    """The velocities between two slices, as the kernels take them."""

    field: np.ndarray
    wet: np.ndarray
    rate: float  # substeps per unit of time


class GriddedFlow(Flow):
    """`water` marks the nodes that have data. The states are the boxes with a seed among them."""

    def __init__(self, slices: Slices, schedule: Schedule, water: np.ndarray, samples: int) -> None:
        self.slices, self.schedule, self.water, self.samples = slices, schedule, water, samples
        mesh = self.mesh = slices.mesh
        self.nodes = tuple(
            advection.node_axis(line.nodes, line.period) for line in (mesh.x, mesh.y)
        )
        self.grid = whole = full_grid((mesh.x.axis, mesh.y.axis), mesh.spherical)
        seeded = np.bincount(self.seeds()[1], minlength=whole.dim) > 0
        if not seeded.any():
            raise InputError(
                f"{slices.series.path(0)}: no box holds any velocity. Check --region and --depth."
            )
        self.grid = Grid(whole.axes, seeded.reshape(whole.mask.shape), mesh.spherical)
        # Poleward of this, longitude turns too fast to step in.
        self.polar_latitude = math.inf
        if mesh.spherical and mesh.x.axis.periodic:
            cap = 90 - np.clip(8 * np.diff(mesh.y.nodes).max(), 10, 45)
            self.polar_latitude = cap if np.abs(mesh.y.nodes).max() > cap else math.inf

    def seeds(self) -> tuple[np.ndarray, np.ndarray]:
        points, states = seed_points(self.grid, self.samples)
        self._lose_strays(points, self.water)
        afloat = ~np.isnan(points[0])
        return points[:, afloat], states[afloat]

    def advect(self, points: np.ndarray, step: int) -> np.ndarray:
        moved = np.array(points, dtype=np.float64, order="C")
        times = self.slices.series.times
        begin, end = self.schedule.time(step), self.schedule.time(step + 1)
        first, last = slice_range(times, begin, end, self.schedule.slack)
        with self.slices.reader() as reader:
            later = self.slices.velocities(reader, first)
            for n in range(first, last):
                earlier, later = later, self.slices.velocities(reader, n + 1)
                interval = self.interval(earlier, later)
                start = begin if n == first else times[n]
                stop = end if n + 1 == last else times[n + 1]
                substeps = max(1, math.ceil((stop - start) * interval.rate))
                if substeps > _MOST_SUBSTEPS:
                    raise InputError(
                        f"{self.slices.series.path(n)}: in step {step}, the fastest particle "
                        f"would cross {substeps:,} cells between two slices. Check the units, and "
                        "that every fill value is declared."
                    )
                span = (np.array([start, stop]) - times[n]) / (times[n + 1] - times[n])
                weights = np.linspace(span[0], span[1], 2 * substeps + 1)
                self._cross(moved, interval, weights, (stop - start) / substeps)
        for axis, values in zip(self.grid.axes, moved, strict=True):
            if axis.periodic:
                values[:] = wrapped(axis, values)
        return moved

    def interval(self, earlier: tuple[np.ndarray, ...], later: tuple[np.ndarray, ...]) -> Interval:
        field = np.stack([*earlier, *later], axis=-1)
        wet = ~np.isnan(earlier[0] + later[0])
        field[np.isnan(field)] = 0
        strides = []
        for line in (self.mesh.x, self.mesh.y):
            cells = np.diff(line.nodes)
            beside = np.minimum(np.r_[cells[0], cells], np.r_[cells, cells[-1]])
            box = (line.axis.upper - line.axis.lower) / line.axis.count
            strides.append(np.minimum(beside, _MOST_BOXES * box))
        across, along = strides[0][None, :], strides[1][:, None]
        if self.mesh.spherical:
            # Near the poles the meridians crowd together, but the flow is no finer for that.
            across = across * np.maximum(np.cos(np.radians(self.mesh.y.nodes)), 0.5)[:, None]
        rate = max((np.abs(field[..., c]) / (along if c % 2 else across)).max() for c in range(4))
        return Interval(field, wet, float(rate))

    def _lose_strays(self, points: np.ndarray, wet: np.ndarray) -> None:
        advection.lose_strays(points, wet, *self.nodes, self.mesh.bounds, np.empty_like(points))

    def _cross(self, points: np.ndarray, interval: Interval, weights: np.ndarray, h: float) -> None:
        setting = (interval.field, interval.wet, *self.nodes, self.mesh.bounds, self.mesh.spherical)
        self._lose_strays(points, interval.wet)
        if math.isinf(self.polar_latitude):
            advection.advect(points, *setting, weights, float(h))
            return
        for n in range(0, len(weights) - 1, 2):
            polar = np.abs(points[1]) > self.polar_latitude
            crossed = self._polar_substep(points[:, polar], interval, weights[n : n + 3], h)
            advection.advect(points, *setting, weights[n : n + 3], float(h))
            points[:, polar] = crossed

    def _polar_substep(
        self, points: np.ndarray, interval: Interval, weights: np.ndarray, h: float
    ) -> np.ndarray:
        """One Runge-Kutta step in three dimensions, where the poles are like any other place."""

        def slope(weight: float, r: np.ndarray) -> np.ndarray:
            place = _longitude_and_latitude(r)
            velocity = np.empty_like(place)
            advection.interpolate(place, interval.field, *self.nodes, weight, velocity)
            u, v = np.radians(velocity)
            (sin_lon, sin_lat), (cos_lon, cos_lat) = (
                np.sin(np.radians(place)),
                np.cos(np.radians(place)),
            )
            inward = v * sin_lat
            return np.array(
                [-u * sin_lon - inward * cos_lon, u * cos_lon - inward * sin_lon, v * cos_lat]
            )

        lon, lat = np.radians(points)
        r = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        moved = _longitude_and_latitude(runge_kutta_step(slope, weights, r, h))
        self._lose_strays(moved, interval.wet)
        return moved


def _longitude_and_latitude(r: np.ndarray) -> np.ndarray:
    return np.degrees([np.arctan2(r[1], r[0]), np.arctan2(r[2], np.hypot(r[0], r[1]))])


def slice_range(times: np.ndarray, begin: float, end: float, slack: float) -> tuple[int, int]:
    """The first and last slice that the time from `begin` to `end` needs."""
    slack = min(slack, 0.01 * (times[-1] - times[0]) / len(times))
    first = int(np.clip(np.searchsorted(times, begin + slack, side="right") - 1, 0, len(times) - 2))
    return first, int(np.clip(np.searchsorted(times, end - slack), first + 1, len(times) - 1))
