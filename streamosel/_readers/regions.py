"""A region as users give it: west, east, south and north."""

import re
from typing import Any

import numpy as np

from streamosel._errors import InputError, real_number


def read_region(region: Any) -> tuple[float, ...] | None:
    if region is None:
        return None
    try:
        parts = re.split(r"[,\s]+", region.strip()) if isinstance(region, str) else np.ravel(region)
        west, east, south, north = (real_number("--region", float(part)) for part in parts)
    except (TypeError, ValueError):
        raise InputError(
            f"--region must be four numbers, WEST,EAST,SOUTH,NORTH, not {region!r}."
        ) from None
    if south >= north or west == east:
        raise InputError(f"--region {region!r} is empty. The order is WEST,EAST,SOUTH,NORTH.")
    return west, east, south, north


def eastward(span: tuple[float, float]) -> tuple[float, float]:
    """Longitudes that ascend, so that 170,-170 crosses the dateline."""
    west, east = span
    return west, min(east if east > west else east + 360, west + 360)
