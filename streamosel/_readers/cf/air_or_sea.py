"""Whether a variable is a wind or an ocean current, going by its name and labels."""

import re

from streamosel._readers.cf.arrays import Variable

_WIND_WORDS = r"wind|wnd|^[uv](a|10m?|100m?|grd)$"
CURRENT_WORDS = (
    r"water|ocean|current|momentum|sea surface"
    r"|^([uv](o|vel|gos|_eastward|_northward)|vozocrtx|vomecrty)$"
)


def is_wind(field: Variable) -> bool:
    return says(_WIND_WORDS, field) and not says("water|current", field)


def is_sea(field: Variable) -> bool:
    return not is_wind(field) and says(CURRENT_WORDS, field)


def says(pattern: str, field: Variable) -> bool:
    texts = field.name, field.text("standard_name"), field.text("long_name")
    return any(re.search(pattern, text.lower()) for text in texts)
