"""From a file's time variable to the times for which its values stand."""

import re
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np

from streamosel._errors import InputError, warn
from streamosel._readers.cf import names, units
from streamosel._readers.cf.arrays import Arrays, Variable
from streamosel._readers.cf.clock import (
    HOURS_MINUTES,
    PACKED_DATES,
    Clock,
    TimeUnits,
    minutes_of,
    time_units,
)
from streamosel._readers.cf.units import DAY
from streamosel._readers.text.dates import parse_date

# A time this close to a point of its interval, as a share of the interval, is at that point.
# Single precision leaves errors of up to this size in daily means.
_SAME_POINT = 0.01
# How far from a whole number of minutes single precision leaves hours.minutes, up to 1000 hours.
_MINUTE_ROUNDING = 0.02
_SHORTEST_MONTH = 28  # days


@dataclass(frozen=True)
class TimeAxis:
    """The times of one field in one file. The default stands for a field that has none."""

    name: str = ""
    clock: Clock = field(default_factory=Clock)
    times: np.ndarray = field(default_factory=lambda: np.zeros(1))
    bounds: str = ""  # the variable by which the times were moved, if they were
    from_text: bool = False  # or from digits that spell a date
    dates_beside: str = ""  # a variable that has dates, where this one has no units
    mean_without_bounds: bool = False
    names_intervals: bool = False  # otherwise than by bounds, as in GFDL's time_avg_info
    # A single time may be that of a steady flow, to which neither of these matters.
    warning: str = ""
    refusal: str = ""


def scale_of(time: Variable, given: str | None) -> TimeUnits:
    """The units of a time variable. `given` is the user's --time-units."""
    return time_units(time.path, time.units, time.text("calendar", "calendar_type"), given)


def read_time_axis(
    arrays: Arrays, time: Variable, values: Variable, given: str | None = None
) -> TimeAxis:
    """The times of the field `values`. A mean stands for the middle of its interval."""
    if from_text := holds_text(time):
        time, given = dates_as_numbers(time), None
    if given:
        scale_of(time, given)  # a mistake in an option is refused even where it does not matter
    number = np.zeros(1)
    try:
        number = time.read().ravel()
        scale = scale_of(time, given)
        stamps = scale.decode(number)
        if not len(stamps) or not np.isfinite(stamps).all():
            raise InputError(f"{time.path}: {time.name} has missing or impossible values.")
        scale.clock.label(stamps[0])  # refuses what is no possible date
    except InputError as error:
        if time.shape not in ((), (1,)):
            raise
        return TimeAxis(time.name, times=np.nan_to_num(number), refusal=str(error))
    axis = TimeAxis(
        time.name,
        scale.clock,
        stamps,
        from_text=from_text or scale.packed_dates,
        dates_beside=_dates_beside(arrays, time, values),
        mean_without_bounds=_cell_method(values, time) == "mean" and not time.text("bounds"),
        names_intervals="time_avg_info" in values.attrs,
    )
    if given:
        axis = _doubt_given_units(axis, time, number)
    return _centred(axis, arrays, time, values, scale)


def _dates_beside(arrays: Arrays, time: Variable, values: Variable) -> str:
    if not (time.dims and units.is_pure_number(time.units)):
        return ""
    dated = [v for v in arrays.variables.values() if v.dims == time.dims and " since " in v.units]
    listed = [v for v in dated if v.name in values.text("coordinates").split()]
    found = names.best("time", listed or dated)
    return found.name if found else ""


def _doubt_given_units(axis: TimeAxis, time: Variable, numbers: np.ndarray) -> TimeAxis:
    """--time-units makes a count of time from whatever it is given, even if the file has dates."""
    if time.units == PACKED_DATES:
        problem = (
            f"{time.path}: {time.name} holds dates, written as {PACKED_DATES!r}, which "
            "--time-units takes for a count that leaps at the end of each month. Leave it out."
        )
        several_months = np.ptp(numbers // 100) > 0
        return replace(axis, refusal=problem) if several_months else replace(axis, warning=problem)
    if axis.dates_beside:
        warning = (
            f"{time.path}: --time-units is applied to {time.name}, which may only count the "
            f"slices, while {axis.dates_beside} has dates. To use those, give "
            f"--time {axis.dates_beside} in place of --time-units. To confirm {time.name}, give "
            f"--time {time.name} too."
        )
        return replace(axis, warning=warning)
    return axis


def doubt_stamps_of_means(path: str, axis: TimeAxis, times: np.ndarray) -> None:
    """Warn if means without bounds have times that cannot be the middles of their intervals.

    `axis` is that of one file, and `times` are those of the whole series, in ascending order.
    """
    if not (axis.mean_without_bounds and axis.clock.calendar) or len(times) < 2:
        return
    days = np.diff(times) / DAY

    def is_first_of_month(time: float) -> bool:
        return axis.clock.date(time).split()[0].endswith("-01")

    if days.min() >= _SHORTEST_MONTH:
        if not all(is_first_of_month(time) or is_first_of_month(time + DAY) for time in times):
            return
        stamped = "at the turn of a month"
    else:
        # An odd number of whole days has its middle at noon. But many daily products are centred
        # on midnight or labelled by their date, so those are doubted only if they name intervals.
        odd = days.min() % 2 == 1 and (days.min() > 1 or axis.names_intervals)
        if not odd or (times % DAY).any():
            return
        stamped = "at midnight"
    warn(
        f"{path}: the velocities are means over time, with no bounds, so {axis.name} is taken as "
        f"the middle of each interval. But it always falls {stamped}, as a start or an end would, "
        f"and then the flow is about {axis.clock.span(DAY * days.min() / 2)} early or late. In "
        f"xarray, move {axis.name} to the middles, and give so.ulam that Dataset. If it is the "
        "middle already, delete the velocities' cell_methods attribute."
    )


def _centred(
    axis: TimeAxis, arrays: Arrays, time: Variable, values: Variable, scale: TimeUnits
) -> TimeAxis:
    """Move the times to the middle of their CF bounds. POP and CICE stamp a mean with its end."""
    name, method = time.text("bounds"), _cell_method(values, time)
    if not name or method == "point":
        return axis
    edges = _edges(arrays.variables.get(name), time, scale)
    if edges is None:
        # The intervals of means begin and end at midnight, and their middles seldom all lie there.
        if method == "mean" and axis.clock.calendar and not (axis.times % DAY).any():
            warning = (
                f"{time.path}: {values.name} is a mean over the intervals in {name}, which is "
                f"absent or unusable, so {time.name} is taken as their middle. If it is their "
                f"start or end, the flow is half an interval early or late: keep {name} with the "
                f"velocities. If it is the middle, delete the bounds attribute of {time.name}."
            )
            return replace(axis, warning=warning)
        return axis
    middle, width = edges.mean(axis=1), np.ptp(edges, axis=1)
    middle = np.where(width > 0, middle, axis.times)  # an empty interval says nothing
    offset = np.abs(axis.times - middle)
    if (offset <= _SAME_POINT * width).all():
        return axis
    if (offset > (0.5 + _SAME_POINT) * width).any():
        warning = (
            f"{time.path}: {time.name} lies outside its own bounds, {name}, which are ignored. If "
            f"the bounds are right, set {time.name} to their middle; if not, delete its bounds "
            "attribute."
        )
        return replace(axis, warning=warning)
    if not method and (offset < (0.5 - _SAME_POINT) * width).all():
        return axis  # snapshots at uneven times, with bounds drawn between them
    return replace(axis, times=middle, bounds=name)


def _cell_method(values: Variable, time: Variable) -> str:
    """What CF's cell_methods says was done along time, such as "mean" or "point"; or ""."""
    axes = "|".join(map(re.escape, ("time", time.name, *time.dims)))
    found = re.search(rf"\b(?:{axes}):\s*(?:\w+:\s*)*(\w+)", values.text("cell_methods"), re.I)
    return found[1].lower() if found else ""


def _edges(bounds: Variable | None, time: Variable, scale: TimeUnits) -> np.ndarray | None:
    """The two ends of each time's interval, or None unless the file has them all."""
    # Selecting one time in xarray, or adding its dimension back, may change only one of the two.
    if bounds is None or bounds.shape[-1:] != (2,) or prod(bounds.shape) != 2 * prod(time.shape):
        return None
    try:
        if bounds.units not in ("", time.units):
            own = time_units(bounds.path, bounds.units, time.text("calendar", "calendar_type"))
            # MOM labels them "days", and leaves the reference date to the time.
            scale = own if own.clock.calendar else scale
        edges = scale.decode(bounds.read().reshape(-1, 2))
    except InputError:
        return None
    return edges if np.isfinite(edges).all() else None


def holds_text(variable: Variable) -> bool:
    first = _first_value(variable)
    return first.size > 0 and isinstance(first.item(), str | bytes)


def _first_value(variable: Variable) -> np.ndarray:
    return variable.raw((slice(0, 1),) * len(variable.dims))


def as_strings(text: Variable) -> Variable:
    """A variable of text, without the last dimension where that runs along its characters."""
    if not text.dims or _first_value(text).dtype != "S1":
        return text

    def fetch(index: Any) -> np.ndarray:
        return np.ascontiguousarray(text.raw(index)).view(f"S{text.shape[-1]}")[..., 0]

    return replace(text, dims=text.dims[:-1], shape=text.shape[:-1], fetch=fetch, chunks=())


def dates_as_numbers(text: Variable, pattern: str | None = None) -> Variable:
    """Dates that are kept as strings, such as WRF's Times, as a variable of seconds since 1970."""
    place = f"{text.path}, {text.name}"
    remedy = "Assign dates to the time in xarray, and give so.ulam that Dataset."

    def fetch(index: Any) -> np.ndarray:
        found = text.raw(index)
        dates = list(map(_decoded, found.ravel().tolist()))
        seconds = {date: parse_date(place, date, pattern, remedy) for date in set(dates) if date}
        return np.reshape([seconds.get(date, np.nan) for date in dates], found.shape)

    attrs = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"}
    return replace(text, attrs=attrs, fetch=fetch, itemsize=8)


def _decoded(date: object) -> str:
    return (date.decode(errors="replace") if isinstance(date, bytes) else str(date)).strip()


def doubt_hours_minutes(path: str, times: np.ndarray, clock: Clock, given: str | None) -> None:
    """Warn if distinct, ascending times are far more evenly spaced when read as hours.minutes."""
    if len(times) < 3:
        return
    origin = time_units(path, given, clock.calendar or "").origin if given else 0.0
    hours = (times - origin) / 3600 if clock.has_unit else times
    hundredths = np.round(100 * hours)
    digits_fit = np.abs(100 * hours - hundredths) < _MINUTE_ROUNDING
    if not (digits_fit & (np.abs(hundredths) % 100 < 60)).all():
        return

    def uneven(values: np.ndarray) -> int:
        """How many of the spacings differ from the commonest one."""
        return len(values) - 1 - int(np.unique(np.diff(values), return_counts=True)[1].max())

    if 2 * uneven(minutes_of(hundredths / 100)) < uneven(hundredths):
        first = ", ".join(f"{value / 100:.2f}" for value in hundredths[:4])
        warn(
            f"{path}: the times {first}, ... are read as decimal numbers, but are evenly spaced "
            "only as hours and minutes, which is how LAGRANTO writes them. If 0.30 is half an "
            f"hour, the speeds are wrong: give --time-units {HOURS_MINUTES}, and --overwrite if "
            "the store has been built."
        )


def likely_time(arrays: Arrays, dims: set[str]) -> Variable | None:
    """The time along one of these dimensions, or else a single one."""
    found = [v for v in arrays.variables.values() if lies_along(v, dims)]
    # In a forecast, `time` is when it was issued.
    valid = [v for v in found if v.name == "valid_time"]
    single = [v for v in found if v.shape in ((), (1,))]
    series = [v for v in found if v.shape not in ((), (1,))]
    return valid[0] if valid else names.best("time", series) or names.best("time", single)


def lies_along(variable: Variable, dims: set[str]) -> bool:
    return variable.shape in ((), (1,)) or (len(variable.dims) == 1 and variable.dims[0] in dims)
