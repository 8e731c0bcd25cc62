"""From a cell to its date."""

import datetime
import re

from streamosel._errors import InputError

_YEAR_FIRST = re.compile(r"^(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:(?:T|\s+)(\d\d?)(?=:))?")
_MONTH = re.compile(r"\d{4}-\d\d")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NAMED_MONTH = re.compile(rf"^(\d\d?)[- ]({'|'.join(_MONTHS)})[- ](\d{{4}})\b", re.I)  # as MATLAB's
_ELAPSED = re.compile(r"(-?\d{1,9}) days?(?:,? \+?(\d\d?):(\d\d):(\d\d(?:\.\d+)?))?")
_TWELVE_HOURS = re.compile(r"(?<=[T\s])(\d\d?)((?::[\d:.]+)?)\s*([AP])\.?M\b\.?", re.I)


def on_24_hours(text: str) -> str:
    """The same date, with a time such as 6:00 PM written as 18:00."""

    def converted(found: re.Match[str]) -> str:
        if not 1 <= int(found[1]) <= 12:
            raise ValueError(f"there is no {found[0]}")
        return f"{int(found[1]) % 12 + 12 * (found[3] in 'pP'):02}{found[2] or ':00'}"

    return _TWELVE_HOURS.sub(converted, text)


def parse_elapsed(text: str) -> float | None:
    """The seconds in a duration as pandas writes it, such as "1 days 06:00:00"."""
    if not (found := _ELAPSED.fullmatch(text)):
        return None
    days, hours, minutes, seconds = (float(part or 0) for part in found.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def parse_date(place: str, text: str, pattern: str | None, remedy: str) -> float:
    """Seconds since 1970. A date with no time zone is in UTC."""

    def padded(found: re.Match[str]) -> str:
        hour = f"T{found[4]:0>2}" if found[4] else ""
        return f"{found[1]}-{found[2]:0>2}-{found[3]:0>2}{hour}"

    def year_first(found: re.Match[str]) -> str:
        return f"{found[3]}-{_MONTHS.index(found[2].lower()) + 1}-{found[1]}"

    try:
        if pattern:
            # strptime ignores AM and PM beside %H.
            exact = pattern.replace("%H", "%I") if "%p" in pattern else pattern
            date = datetime.datetime.strptime(text, exact)
        else:
            iso = f"{text}-01" if _MONTH.fullmatch(text) else on_24_hours(text)
            iso = _NAMED_MONTH.sub(year_first, iso)
            iso = _YEAR_FIRST.sub(padded, re.sub(r" ?(UTC|GMT)$", "Z", iso))
            date = datetime.datetime.fromisoformat(iso)
        return date.replace(tzinfo=date.tzinfo or datetime.UTC).timestamp()
    except (ValueError, re.error):
        expected = pattern or "2002-03-01 06:00"
        raise InputError(
            f"{place}: {text[:40]!r} is not a date like {expected!r}. {remedy}"
        ) from None
