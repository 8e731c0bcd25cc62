"""The input's times, and the steps that are cut from them.

Times are held as seconds since 1970 in the input's own calendar; as plain seconds where there
is no date; and as they stand where there is no unit.
"""

import datetime
import math
import numbers
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from streamosel._errors import InputError, real_number
from streamosel._readers.cf import units
from streamosel._readers.cf.units import DAY
from streamosel._readers.text.dates import on_24_hours

_ORIGIN = "seconds since 1970-01-01 00:00:00"
_SAME_CALENDAR = {
    "": "standard",
    "gregorian": "standard",
    "365_day": "noleap",
    "no_leap": "noleap",
    "366_day": "all_leap",
    "thirty_day_months": "360_day",  # as MOM spells it
    "gregorian_proleptic": "proleptic_gregorian",  # and ROMS
    "360.0 days in every year": "360_day",
    "360 days in every year, 30 days in each month": "360_day",
    "360d": "360_day",  # and NEMO
    "365d": "noleap",
    "366d": "all_leap",
    # These differ from it only by leap seconds, and xarray cannot open a result that names them.
    "utc": "standard",
    "tai": "standard",
}
# How CF, MOM and ROMS say that a run's times are no dates.
_WITHOUT_DATES = ("none", "no_calendar", "365.25 days in every year")
HOURS_MINUTES = "hours.minutes"  # a unit in which 1.30 is an hour and a half
PACKED_DATES = "day as %Y%m%d.%f"  # CDO's and ICON's, in which 20200131.5 is noon on 31 January
_DATE = re.compile(r"(\d{1,4})-(\d\d?)-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d(?:\.\d*)?))?)?)?Z?")
_REFERENCE = re.compile(
    r"(?P<year>[-+]?\d{1,4})[-/](?P<month>\d\d?)[-/](?P<day>\d\d?)"
    r"(?:[T _](?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>[0-5]?\d(?:\.\d*)?))?)?)?"
    r" ?(?:Z|UTC?|GMT)? ?(?:0?0:00|(?P<sign>[-+])(?P<hours>[01]?\d)(?::?(?P<minutes>\d\d))?)?",
    re.I | re.A,
)
_QUANTITY = re.compile(r"([-+]?(?:\d++\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([A-Za-z]*)")


@dataclass(frozen=True)
class Clock:
    has_unit: bool = False
    calendar: str | None = None  # None where the times are not dates

    def agrees_with(self, other: "Clock") -> bool:
        gregorian = {self.calendar, other.calendar} <= {"standard", "proleptic_gregorian"}
        return gregorian or self == other

    def describe(self) -> str:
        if self.calendar:
            return f"dates in the {self.calendar} calendar"
        return "times without a date" if self.has_unit else "times without a unit"

    def date(self, time: float) -> str:
        import cftime

        try:
            d = cftime.num2date(round(time), _ORIGIN, str(self.calendar))
        except (OverflowError, ValueError):
            raise InputError("The times are not possible dates. Check --time-units.") from None
        return f"{d.year:04}-{d.month:02}-{d.day:02} {d.hour:02}:{d.minute:02}:{d.second:02}"

    def label(self, time: float) -> str:
        if self.calendar:
            return self.date(time).removesuffix(" 00:00:00")
        return self.span(time) if self.has_unit else f"{time:g}"

    def span(self, length: float) -> str:
        """A duration, as an option would spell it."""
        if not self.has_unit:
            return f"{length:g}"
        sizes = (("d", DAY), ("h", 3600), ("min", 60))
        name, size = next(((n, s) for n, s in sizes if abs(length) >= s), ("s", 1))
        return f"{length / size:g}{name}"

    def duration(self, flag: str, value: Any) -> float:
        return real_number(flag, self._quantity(flag, value), positive=True)

    def moment(self, flag: str, value: Any) -> float:
        if not self.calendar:
            return self._quantity(flag, value)
        import cftime

        found = _DATE.fullmatch(str(value).strip().removesuffix("+00:00"))
        try:
            if not found:
                raise ValueError
            year, month, day, hour, minute = (int(part or 0) for part in found.groups()[:5])
            date = cftime.datetime(year, month, day, hour, minute, calendar=self.calendar)
        except ValueError:
            raise InputError(
                f"{flag} must be a date of the {self.calendar} calendar, such as 2002-03-01 or "
                f"2002-03-01T06:00, not {value!r}."
            ) from None
        return float(cftime.date2num(date, _ORIGIN, self.calendar)) + float(found[6] or 0)

    def _quantity(self, flag: str, value: Any) -> float:
        size: float | None
        if isinstance(value, datetime.timedelta):
            number, size = value.total_seconds(), 1.0
        elif isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] not in "YM":
            number, size = float(value / np.timedelta64(1, "s")), 1.0
        elif isinstance(value, numbers.Real) and not isinstance(value, np.timedelta64):
            number, size = real_number(flag, value), None
        else:
            found = _QUANTITY.fullmatch(str(value).strip())
            size = units.seconds(found[2]) if found else None
            if not found or (found[2] and not size):
                raise InputError(
                    f"{flag} must be a time such as 7d, 6h, 30min or 10s, not {value!r}."
                )
            number = float(found[1])
        if size and not self.has_unit:
            raise InputError(
                f"{flag} has a unit, but the input's times have none. Give it as a plain number, "
                "or add --time-units, such as --time-units hours."
            )
        if self.has_unit and not size and not self.calendar and number:
            raise InputError(
                f"{flag} needs a unit, such as {number:g}s, {number:g}h or {number:g}d."
            )
        return number * (size or (DAY if self.has_unit else 1))


@dataclass(frozen=True)
class TimeUnits:
    clock: Clock
    size: float = 1.0
    origin: float = 0.0
    hours_minutes: bool = False
    packed_dates: bool = False

    def decode(self, values: np.ndarray) -> np.ndarray:
        if self.packed_dates:
            return _unpack_dates(values, str(self.clock.calendar))
        if self.hours_minutes:
            values = minutes_of(values) / 60
        times = self.origin + values * self.size
        # Fractions of a day do not come to whole seconds exactly.
        return np.round(times, 3) if self.clock.calendar and self.size > 1 else times


def _unpack_dates(values: np.ndarray, calendar: str) -> np.ndarray:
    """In seconds since 1970, and NaN for a number that is no date."""
    import cftime

    def midnight(day: float) -> float:
        try:
            year, rest = divmod(int(day), 10000)
            date = cftime.datetime(year, *divmod(rest, 100), calendar=calendar)
        except (ValueError, OverflowError):
            return np.nan
        return float(cftime.date2num(date, _ORIGIN, calendar))

    days, which = np.unique(np.floor(values), return_inverse=True)
    midnights = np.array([midnight(day) for day in days])[which].reshape(values.shape)
    return midnights + np.round(DAY * (values % 1))


def minutes_of(values: np.ndarray) -> np.ndarray:
    """The whole minutes in times that are written as hours.minutes."""
    hours = np.trunc(values)
    return 60 * hours + np.round(100 * (values - hours))


def time_units(path: str, text: str, calendar: str = "", given: str | None = None) -> TimeUnits:
    """Read CF time units, such as "hours" or "days since 1900-1-1".

    `given` is the user's --time-units, which overrides the file's `text`.
    """
    text, stated = (given or text).strip(), calendar.strip()
    calendar = _SAME_CALENDAR.get(stated.lower(), stated.lower())
    if text == PACKED_DATES and _is_calendar(calendar):
        return TimeUnits(Clock(True, calendar), packed_dates=True)
    unit, *since = re.split(r"\s+since\s+", text, maxsplit=1, flags=re.IGNORECASE)
    if since and not _is_calendar(calendar):
        if given:
            calendar = "standard"
        elif calendar in _WITHOUT_DATES:
            since = []
        else:
            raise InputError(
                f"{path}: the calendar {stated!r} is not one that CF defines. Give --time-units "
                f"{unit} to count the time without dates, or --time-units {text!r} to take the "
                "standard calendar."
            )
    try:
        return _time_units(unit, since[0] if since else None, calendar)
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"{path}: the time units {text!r} are not understood ({error}). Give them as in "
            "--time-units hours, or --time-units 'days since 2000-01-01'. If no such unit fits, "
            "open the file in xarray with decode_times=False, assign dates to its time, and give "
            "so.ulam that Dataset."
        ) from None


def _is_calendar(name: str) -> bool:
    import cftime

    try:
        cftime.datetime(2000, 1, 1, calendar=name)
    except ValueError:
        return False
    return True


@lru_cache(maxsize=64)
def _time_units(unit: str, since: str | None, calendar: str) -> TimeUnits:
    if since is None and units.is_pure_number(unit):
        return TimeUnits(Clock())
    hours_minutes = unit.lower() == HOURS_MINUTES
    size = units.seconds("hours" if hours_minutes else unit)
    if unit.lower() in ("month", "months") and calendar == "360_day":
        size = 30 * DAY
    if not size:
        raise ValueError(f"{unit!r} is not a fixed length of time")
    if since is None:
        return TimeUnits(Clock(True), size, 0.0, hours_minutes)
    return TimeUnits(Clock(True, calendar), size, _reference_date(since, calendar), hours_minutes)


def _reference_date(text: str, calendar: str) -> float:
    """In seconds since 1970. cftime would read what it can of the text, and ignore the rest."""
    import cftime

    found = _REFERENCE.fullmatch(on_24_hours(" ".join(text.split())))
    if not found:
        raise ValueError("the date must be like 2000-01-31 06:00, with any time zone like +02:00")
    year, month, day, hour, minute, hours, minutes = (
        int(found[part] or 0)
        for part in ("year", "month", "day", "hour", "minute", "hours", "minutes")
    )
    # Models count from 1-1-1, which reads the same in any order.
    if len(found["year"]) <= 2 and (year > 1 or (month, day) != (1, 1)):
        raise ValueError("the year must come first, in four digits")
    date = cftime.num2date(
        0, f"seconds since {year:04}-{month}-{day} {hour:02}:{minute:02}:00", calendar
    )
    ahead = (3600 * hours + 60 * minutes) * (-1 if found["sign"] == "-" else 1)
    return float(cftime.date2num(date, _ORIGIN, calendar)) + float(found["second"] or 0) - ahead


@dataclass(frozen=True)
class Schedule:
    """Step n lies at `first + n * dt`, for n from 0 to `length`."""

    clock: Clock
    first: float
    dt: float
    length: int

    def time(self, step: Any) -> Any:
        return self.first + step * self.dt

    @property
    def slack(self) -> float:
        """Times this close are the same, as stored in single precision."""
        return 1e-4 * self.dt

    def described(self) -> dict[str, Any]:
        """The fields of a Description. Times that have a unit are given in days."""
        unit = DAY if self.clock.has_unit else 1.0
        if not self.clock.calendar:
            return {"dt": self.dt / unit, "t0": self.first / unit}
        return {
            "dt": self.dt / unit,
            "t0": (self.first - round(self.first)) / unit,
            "epoch": self.clock.date(self.first),
            "calendar": self.clock.calendar,
        }


def schedule(clock: Clock, first: float, last: float, dt: Any, start: Any, end: Any) -> Schedule:
    """As many whole steps as fit between `start` and `end`, which default to the input's span."""
    step = clock.duration("--dt", dt)
    covered = f"the input runs from {clock.label(first)} to {clock.label(last)}"
    begin = first if start is None else clock.moment("--start", start)
    finish = last if end is None else clock.moment("--end", end)
    for flag, time in (("--start", begin), ("--end", finish)):
        if not first - 1e-4 * step <= time <= last + 1e-4 * step:
            raise InputError(f"{flag} is {clock.label(time)}, but {covered}.")
    length = math.floor(min(max((finish - begin) / step, 0), 1e18) + 1e-4)
    if length < 1:
        raise InputError(
            f"No step of {clock.span(step)} fits between {clock.label(begin)} and "
            f"{clock.label(finish)}. Give a shorter --dt, or input that covers more time."
        )
    if length >= 2**31:
        raise InputError(f"--dt {clock.span(step)} makes {length:,} steps, since {covered}.")
    return Schedule(clock, float(begin), step, length)
