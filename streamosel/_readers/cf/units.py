"""Units of length, time and speed, as providers spell them. Unknown ones give None."""

import math
import re

DAY = 86400.0


def _table(*rows: tuple[float, str]) -> dict[str, float]:
    return {name: size for size, names in rows for name in names.split()}


_METRES = _table(
    (1e-6, "um micrometer micrometre micron"),
    (1e-3, "mm millimeter millimetre"),
    (1e-2, "cm centimeter centimetre"),
    (1.0, "m meter metre"),
    (1e3, "km kilometer kilometre"),
    (1e6, "megameter megametre"),
    (0.3048, "ft foot feet"),
)
_SECONDS = _table(
    (1e-9, "ns nanosecond"),
    (1e-6, "us microsecond"),
    (1e-3, "ms msec millisecond"),
    (1.0, "s sec second"),
    (60.0, "min minute"),
    (3600.0, "h hr hour"),
    (DAY, "d day"),
    (7 * DAY, "w week"),
)
_NAMED_SPEEDS = _table((1852 / 3600, "kt kn knot"), (1 / 3.6, "kph"), (0.44704, "mph"))
_INVERSE = r"\s*(?:\^|\*\*)?\s*[({]?-1[)}]?"
_QUOTIENT = re.compile(rf"([a-z]+)\s*(?:/| per )\s*([a-z]+)(?:{_INVERSE})?")
_PRODUCT = re.compile(rf"([a-z]+?)(?:[\s.*·]+([a-z]+)|(s)){_INVERSE}")


def _plain(units: str) -> str:
    units = re.sub(r"\bMm\b", "megametre", units.strip()).lower()
    return units.replace("⁻¹", "-1").replace("\N{MINUS SIGN}", "-").replace("_", " ")


def _look_up(table: dict[str, float], name: str) -> float | None:
    return table.get(name) or (table.get(name.removesuffix("s")) if len(name) > 2 else None)


def is_pure_number(units: str) -> bool:
    """Whether the units are absent, or say that there are none."""
    return re.fullmatch(r"|1|-|none|unitless|dimensionless|non-?dim.*", _plain(units)) is not None


def metres(units: str) -> float | None:
    return _look_up(_METRES, _plain(units))


def seconds(units: str) -> float | None:
    return _look_up(_SECONDS, _plain(units))


def degrees(units: str) -> float | None:
    """The size of an angle's unit. Degrees west and south are negative."""
    plain = _plain(units)
    if re.fullmatch(r"rad(ian)?s?", plain):
        return 180 / math.pi
    found = re.fullmatch(
        r"(?:decimal )?(?:deg(?:ree)?s?|°)[ -]?(|[ensw]|east|north|south|west|longitude|latitude)",
        plain,
    )
    return None if not found else -1.0 if found[1].startswith(("s", "w")) else 1.0


def metres_per_second(units: str) -> float | None:
    plain = _plain(units)
    found = _QUOTIENT.fullmatch(plain) or _PRODUCT.fullmatch(plain)
    if not found:
        return _look_up(_NAMED_SPEEDS, plain)
    length, time = metres(found[1]), seconds(found[2] or found[3])
    return length / time if length and time else None
