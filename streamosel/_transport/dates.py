"""Steps of a cocycle, from the numbers, dates and durations that users give."""

import datetime
import numbers
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamosel._errors import InputError, whole_number
from streamosel._readers.cf.clock import Clock
from streamosel._readers.cf.units import DAY
from streamosel._steps import check_steps, parse_steps, step_array
from streamosel._store.description import Description

_ON_A_STEP = 1e-4  # of a step: times are stored to a millisecond, or as floats
_TIME_ZONE = re.compile(r"[T ]\d\d?:[\d:.]+ ?([+-]\d\d(:?\d\d)?|(?!UTC)[A-Z]{3,4})$")


@dataclass(frozen=True)
class Timeline:
    """The steps 0 to `length`. A date that has to be rounded leaves a warning in `notes`."""

    description: Description
    length: int
    notes: list[str] = field(default_factory=list)

    @property
    def _clock(self) -> Clock:
        return Clock(True, self.description.calendar)

    def _seconds(self, step: float) -> float:
        own = self.description
        return self._clock.moment("epoch", own.epoch) + (own.t0 + step * own.dt) * DAY

    def name(self, step: int) -> str:
        dated = f" ({self._clock.label(self._seconds(step))})" if self.description.epoch else ""
        return f"step {step}{dated}"

    def position(self, time: Any, what: str) -> float:
        """Of a date, or of a time if the cocycle has no dates, in steps."""
        own = self.description
        if own.epoch:
            if zone := _TIME_ZONE.search(str(time).strip().removesuffix("+00:00")):
                raise InputError(
                    f"{what} {time} is in the time zone {zone[1]}. Give the time in UTC, as the "
                    "data do, and without a zone."
                )
            return (self._clock.moment(what, time) - self._seconds(0)) / (own.dt * DAY)
        if not isinstance(time, numbers.Real):
            raise InputError(
                f"{what} is {time!r}, but this cocycle has no dates. "
                f"Give a step from 0 to {self.length}."
            )
        return (float(time) - own.t0) / own.dt

    def steps_at(self, times: np.ndarray, what: str) -> np.ndarray:
        """The steps at the times of another result, which may lie beyond either end."""
        positions = np.array([self.position(time, what) for time in times])
        if abs(positions - positions.round()).max() > _ON_A_STEP:
            raise InputError(f"{what} has times between this cocycle's steps. Use one cocycle.")
        return positions.round().astype(int)

    def step(self, when: Any, what: str = "step") -> int:
        """A step, counted from the end if negative; or the step nearest to a date."""
        when = _plain(when)
        if isinstance(when, np.timedelta64 | datetime.timedelta):
            raise InputError(f"{what} is the duration {when}. Give a step or a date.")
        if isinstance(when, numbers.Real):
            return whole_number(what, when, -self.length - 1, self.length) % (self.length + 1)
        position = self.position(when, what)
        if not -_ON_A_STEP <= position <= self.length + _ON_A_STEP:
            raise InputError(
                f"{what} {when} lies outside the data, which run from {self.name(0)} to "
                f"{self.name(self.length)}."
            )
        if abs(position - (step := round(position))) > _ON_A_STEP:
            self.notes.append(f"{when} lies between two steps, so {self.name(step)} is used.")
        return step

    def steps(self, steps: Any, within: range, last: int | None = None) -> np.ndarray:
        """Ascending. A slice is cut to those `within`, and includes a date at which it ends.

        Negative steps count back from the end, where -1 is the `last`, by default of the data.
        """
        count = 1 + (self.length if last is None else last)

        def end_of_slice(end: Any, after: int) -> Any:
            if _is_number(end):
                return max(end + count, 0) if end < 0 else end
            return None if end is None else self.step(end, "steps") + after

        def listed(when: Any) -> int:
            if _is_number(when := _plain(when)) and when < 0:
                when = count + whole_number("Each of steps", when, -count, self.length)
            return self.step(when, "Each of steps")

        if isinstance(steps, slice):
            steps = slice(end_of_slice(steps.start, 0), end_of_slice(steps.stop, 1), steps.step)
        elif steps is not None and not isinstance(steps, range):
            is_several = np.iterable(steps) and not isinstance(steps, str)
            steps = [listed(when) for when in (steps if is_several else [steps])]
        chosen = step_array(check_steps(steps, self.length))
        inside = (within.start <= chosen) & (chosen < within.stop)
        if not (inside.any() if steps is None or isinstance(steps, slice) else inside.all()):
            raise InputError(
                f"steps asks for {self.name(chosen[~inside][0])}, but the answer runs from "
                f"{self.name(within[0])} to {self.name(within[-1])}."
            )
        return chosen[inside]

    def lag(self, lag: Any) -> int:
        """A number of steps, or a duration such as "28d"."""
        if not _is_number(lag := _plain(lag)):
            if not self.description.epoch:
                raise InputError(
                    f"lag is {lag!r}, but this cocycle has no dates. Give a number of steps."
                )
            dt = self.description.dt * DAY
            count = self._clock.duration("lag", lag) / dt
            if abs(count - round(count)) > _ON_A_STEP:
                raise InputError(
                    f"lag {lag} is not a whole number of steps of {self._clock.span(dt)}."
                )
            lag = round(count)
        if whole_number("lag, in steps,", lag, 0) > self.length:
            raise InputError(
                f"A lag of {lag} steps is longer than the data, which have {self.length}. Shorten "
                "it, or if the flow is steady or periodic, use --repeat (c.repeat)."
            )
        return int(lag)


def _plain(when: Any) -> Any:
    """Without an array round it, and with the text of a whole number as that number."""
    if hasattr(when, "__array__") and not np.ndim(when):
        when = np.asarray(when)[()]
    return int(when) if isinstance(when, str) and re.fullmatch(r"\s*-?\d+\s*", when) else when


def _is_number(when: Any) -> bool:
    """NumPy counts its durations among the integers."""
    return isinstance(when, numbers.Real) and not isinstance(when, np.timedelta64)


def parse_dated_steps(text: str | None) -> slice | list[Any] | None:
    """As `parse_steps`, but a list may hold dates."""
    if text is not None and re.search(r"\d-\d", text):
        return text.split(",")
    return parse_steps(text)


def steps_request(steps: Any, chosen: np.ndarray) -> Any:
    """A slice is remembered as such, so that it still matches once the cocycle has grown."""
    if steps is None or isinstance(steps, slice):
        part = steps or slice(None)
        return {"from": str(part.start), "to": str(part.stop), "by": str(part.step)}
    return chosen
