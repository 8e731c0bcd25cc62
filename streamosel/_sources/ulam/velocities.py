"""From velocity files to a recipe: what must be known and checked before a particle moves."""

from collections.abc import Sequence

import numpy as np

from streamosel._engine import budget
from streamosel._engine.build import build_needs
from streamosel._engine.recipe import Recipe, file_identities
from streamosel._errors import InputError, warn
from streamosel._sources.ulam import units
from streamosel._sources.ulam.boxes import seeding_bytes
from streamosel._sources.ulam.clock import Clock, schedule
from streamosel._sources.ulam.gridded_flow import GriddedFlow, slice_range
from streamosel._sources.ulam.mesh import make_mesh
from streamosel._sources.ulam.options import TRAJECTORIES_ONLY, Options
from streamosel._sources.ulam.series import ABSENT, Reader, Series, scan_series
from streamosel._sources.ulam.slices import BRIDGE, Slices

# Input up to this many nodes times slices is checked whole before the build. In larger input,
# a missing slice is met during the build, which resumes once --bridge is added.
CHECKED_VALUES = 50_000_000
PROBED_SLICES = 8  # from which the land is learnt
_BYTES_PER_NODE = 160


def velocity_recipe(paths: Sequence[str], options: Options, memory: str | float = "2GB") -> Recipe:
    options.refuse(TRAJECTORIES_ONLY, f"{paths[0]} holds gridded velocities, not trajectories")
    series = scan_series(paths, options)
    read = [_described(series)]
    if len(series.times) == 1:
        series = _steady(series, options)
        read.append("The velocities do not change with time: one matrix serves for every step.")
    mesh = make_mesh(series.path(0), series.x, series.y, options, _seams(series, options))
    slices = Slices(series, mesh, bool(options.bridge), bool(options.zero_is_land))
    slice_bytes = _BYTES_PER_NODE * _slice_size(slices)
    slice_bytes += max(layout.chunk_bytes for layout in series.layouts)
    # The checks below already read slices and seed particles.
    needed = slice_bytes + seeding_bytes((mesh.x.axis, mesh.y.axis), options.samples)
    budget.plan(build_needs(needed, advice=", or lower --boxes, --samples or --region"), memory)
    if needs := _missing_units(series):
        whole = options.start is None and options.end is None and not options.bridge
        holes = _holes(slices, 0, len(series.times) - 1) if whole else []
        raise InputError(_advice(needs + _bridging(holes)))
    steps = schedule(
        series.clock, series.times[0], series.times[-1], options.dt, options.start, options.end
    )
    first, last = slice_range(series.times, steps.first, steps.time(steps.length), steps.slack)
    if holes := _holes(slices, first, last):
        if not options.bridge:
            raise InputError(_advice(_bridging(holes)))
        warn(f"Bridged by interpolating in time: {_some(holes)}.")
    water = _water(slices, first, last)
    flow = GriddedFlow(slices, steps, water, options.samples, options.coast == "wall")
    return flow.recipe(
        {
            "files": file_identities(paths),
            **steps.described(),
            **options.record("bridge", *TRAJECTORIES_ONLY),
        },
        steps.length,
        extra_bytes=slice_bytes,
        provenance=options.provenance("velocities", paths, read),
        **steps.described(),
    )


def _steady(series: Series, options: Options) -> Series:
    """One step of a flow with a single time, or none."""
    options.refuse(("start", "end", "bridge"), f"{series.path(0)} holds a steady flow")
    clock = series.clock
    if not clock.has_unit:
        pure = all(units.is_pure_number(each.units) for each in series.layouts)
        clock = Clock(has_unit=not pure or bool(series.x.units or series.y.units))
    return series.held(clock, clock.duration("--dt", options.dt))


def _described(series: Series) -> str:
    u, v = (series.layouts[places[:, 0].max()] for places in series.places)
    x, y = series.x, series.y
    return (
        f"Read: velocities with u = {u.name!r}, v = {v.name!r} in {u.units or 'no unit'}, "
        f"x = {x.name!r}, y = {y.name!r} in {x.units or 'no unit'}, "
        + (f"time = {u.time_name!r}" if u.time_name else "no time")
        + u.levels
    )


def _slice_size(slices: Slices) -> int:
    columns, rows = slices.mesh.x.window, slices.mesh.y.window
    return (columns.stop - columns.start) * (rows.stop - rows.start)


def _some(problems: list[str]) -> str:
    more = f"; and {len(problems) - 3} more" if len(problems) > 3 else ""
    return "; ".join(problems[:3]) + more


def _bridging(holes: list[str]) -> list[str]:
    return [f"{_some(holes)}: {BRIDGE}"] if holes else []


def _advice(needs: list[str]) -> str:
    return "\n  - ".join(["The velocities cannot be used as they stand:", *needs])


def _missing_units(series: Series) -> list[str]:
    """What the user must add. Data with no units at all is taken to be consistent."""
    unknown = [each for each in series.layouts if not units.metres_per_second(each.units)]
    first, x, y = series.layouts[0], series.x, series.y
    pure = all(units.is_pure_number(each.units) for each in series.layouts)
    if pure and not (x.units or y.units or series.clock.has_unit):
        if not first.units:
            warn(
                f"{first.path} states no units, so velocity is taken to be in units of {x.name} "
                f"per unit of {first.time_name or 'time'}. Confirm that with --velocity-units 1, "
                "or give --velocity-units, --position-units and --time-units."
            )
        return []
    needs = []
    if unknown:
        found = f"the unknown units {unknown[0].units!r}" if unknown[0].units else "no units"
        needs.append(
            f"{unknown[0].name} in {unknown[0].path} has {found}: add --velocity-units m/s "
            "(or cm/s, knots, ...)"
        )
    if not series.clock.has_unit:
        needs.append(
            f"{first.time_name} in {first.path} has no units: add --time-units hours (or days, "
            "seconds, ...; for dates, --time-units 'hours since YYYY-MM-DD')"
        )
    if not (x.units and y.units):
        needs.append(
            f"{(y if x.units else x).name} in {first.path} has no units: add --position-units m "
            "(or km, degrees, ...)"
        )
    return needs


def _holes(slices: Slices, first: int, last: int) -> list[str]:
    """The gaps in time and the missing slices, between two slices."""
    series = slices.series
    spacing = np.diff(series.times)
    usual = np.sort(spacing)[(len(spacing) - 1) // 2]
    holes = [
        f"no slice lies between {series.clock.label(series.times[n])} ({series.path(n)}) and "
        f"{series.clock.label(series.times[n + 1])} ({series.path(n + 1)}), though they usually "
        f"come every {series.clock.span(usual)}"
        for n in range(first, last)
        if spacing[n] > 1.5 * usual
    ]
    small = _slice_size(slices) * (last - first) <= CHECKED_VALUES
    counts: dict[int, int] = {}
    with slices.reader() as reader:
        for n in range(first, last + 1):
            for component in range(2):
                if not small and series.places[component, n, 0] != ABSENT:
                    continue
                if (values := reader.read(component, n)) is None:
                    if n in (first, last):
                        slices.neighbours(reader, component, n)  # raises if there are none
                    holes.append(series.name_slice(component, n))
                else:
                    present = int(np.count_nonzero(~np.isnan(values)))
                    counts[n] = min(present, counts.get(n, present))
    if counts and min(counts.values()) < 0.9 * max(counts.values()):
        n = min(counts, key=counts.__getitem__)
        warn(
            f"The data's coverage changes: at time {series.clock.label(series.times[n])} "
            f"({series.path(n)}) it is {min(counts.values()) / max(counts.values()):.0%} of the "
            "fullest slice's. Mass is lost wherever the data is missing."
        )
    return holes


def _water(slices: Slices, first: int, last: int) -> np.ndarray:
    """The nodes that have data in any of a few slices, spread over the time."""
    water = np.zeros((len(slices.mesh.y.nodes), len(slices.mesh.x.nodes)), dtype=bool)
    moving = water.copy()
    with slices.reader() as reader:
        for n in np.unique(np.linspace(first, last, PROBED_SLICES).round().astype(int)):
            u, v = slices.velocities(reader, n)
            water |= ~np.isnan(u)
            moving |= np.abs(u) + np.abs(v) > 0
    still = water & ~moving
    cells = still[1:, 1:] & still[1:, :-1] & still[:-1, 1:] & still[:-1, :-1]
    if cells.any():
        warn(
            f"{slices.series.path(first)}: the velocity is exactly zero throughout at "
            f"{still.sum():,} of {water.sum():,} points. Boxes there keep their mass for ever, and "
            "will look perfectly coherent. If zero marks land, add --zero-is-land."
        )
    return water


def _seams(series: Series, options: Options) -> list[bool]:
    """Along each periodic axis, whether the last line of data repeats the first."""
    if not any(options.periodic) or series.x.units == "degrees":
        return [False, False]
    with Reader(series, slice(None), slice(None)) as reader:
        ends = (0, len(series.times) - 1)
        found = [reader.read(component, n) for component in range(2) for n in ends]
    fields = np.nan_to_num([values for values in found if values is not None])
    if not fields.size:
        return [False, False]

    def change(axis: int, line: int, other: int) -> float:
        return float(np.abs(fields.take(line, axis) - fields.take(other, axis)).max())

    seams = []
    for n, (axis, coordinate) in enumerate(((2, series.x), (1, series.y))):
        stride = change(axis, 0, 1)
        seam = change(axis, 0, -1) < 1e-3 * stride
        # A field that is even about the edge, such as a cosine, has equal ends on cell centres too.
        mirrored = seam and change(axis, 1, -2) < 1e-3 * stride
        if mirrored:
            first, second = np.sort(coordinate.values)[:2]
            seam = not np.isclose(second, 3 * first, rtol=1e-3, atol=0)
        doubtful = mirrored or stride == change(axis, 0, -1) == 0
        if doubtful and options.periodic[n] and not options.region:
            warn(
                f"The velocities do not show whether the last {'xy'[n]} repeats the first, so it "
                f"is taken {'to' if seam else 'not to'}. Give --region to state the period."
            )
        seams.append(seam)
    return seams
