"""The options of `ulam`, checked once."""

import os
import re
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import shapely

from streamosel._errors import InputError, real_number, whole_number
from streamosel._readers.box_shares import box_shares
from streamosel._readers.cf import units
from streamosel._readers.cf.levels import SURFACE
from streamosel._readers.regions import (
    is_geometry,
    numbers_in,
    read_features,
    read_region,
    read_shape,
    read_shape_on_sphere,
)
from streamosel._store.grid import Axis
from streamosel._store.layout import sha256
from streamosel._ulam.builder.boxes import box_counts

VELOCITIES_ONLY = (
    *("u", "v", "velocity_units", "depth", "select", "bridge", "zero_is_land", "coast", "grid"),
    *("directions", "u_along", "diffusion"),
)
TRAJECTORIES_ONLY = ("id", "max_gap", "ignore_ended", "date_format", "decimal", "pool", "z")
# Stores of version 0.1 do not record these, so they are recorded only where they are given.
LATER = (
    *("coast", "pool", "grid", "directions", "u_along"),
    *("diffusion", "z", "z_range", "polygon"),
)
_LEAST_INSIDE = 0.5 - 1e-9  # of a box that a polygon keeps; a diagonal cuts off just a half


@dataclass
class Options:
    boxes: Any
    dt: Any
    samples: int = 4
    start: Any = None
    end: Any = None
    region: Any = None
    periodic: Any = None
    u: str | None = None
    v: str | None = None
    x: str | None = None
    y: str | None = None
    time: str | None = None
    id: str | None = None
    velocity_units: str | None = None
    position_units: str | None = None
    time_units: str | None = None
    depth: Any = None
    select: Any = field(default_factory=dict)
    bridge: bool = False
    zero_is_land: bool = False
    max_gap: Any = None
    ignore_ended: bool = False
    date_format: str | None = None
    decimal: str | None = None
    coast: str = "lose"
    pool: bool = False
    grid: Any = None
    directions: str | None = None
    u_along: str | None = None
    diffusion: float | None = None
    z: str | None = None
    # These come from `region`, which is then left with the bounds along x and y.
    z_range: tuple[float, ...] | None = field(default=None, init=False)
    shape: Any = field(default=None, init=False)
    polygon: str | None = field(default=None, init=False)  # a hash of the shape as it was given

    def __post_init__(self) -> None:
        self.boxes = box_counts(self.boxes, 3 if _has_three(self.boxes) else 2)
        self.samples = whole_number("samples", self.samples)
        self._read_region()
        if len(self.boxes) == 2 and (self.z or self.z_range):
            raise InputError(
                "--z, and six numbers in --region, need boxes in three dimensions, as in "
                "--boxes 160x80x10."
            )
        if self.diffusion is not None:
            if (diffusion := real_number("--diffusion", self.diffusion)) < 0:
                raise InputError(f"--diffusion must be at least 0, not {diffusion:g}.")
            self.diffusion = diffusion or None
        self.periodic = _periodic(self.periodic)
        if not isinstance(self.select or {}, Mapping):
            raise InputError(f"select must map dimensions to values, not {self.select!r}.")
        self.select = {
            str(name): real_number(f"--select {name}", value)
            for name, value in (self.select or {}).items()
        }
        self.depth = _depth(self.depth)
        if self.coast not in ("lose", "wall"):
            raise InputError(f"--coast must be lose or wall, not {self.coast!r}.")
        if self.directions not in (None, "grid", "earth"):
            raise InputError(f"--directions must be grid or earth, not {self.directions!r}.")
        if self.u_along is not None and not (isinstance(self.u_along, str) and self.u_along):
            raise InputError(f"--u-along must be the name of a dimension, not {self.u_along!r}.")
        if self.directions == "earth":
            self.refuse(("u_along",), "with --directions earth, u is eastward")
        if (self.u is None) != (self.v is None) or (self.u is not None and self.u == self.v):
            raise InputError("Give --u and --v together, naming two different variables.")
        speed, place = self.velocity_units, self.position_units
        if speed and not (units.metres_per_second(speed) or units.is_pure_number(speed)):
            raise InputError(
                f"--velocity-units must be a speed such as m/s or cm/s, not {speed!r}."
            )
        if place and not (
            units.metres(place) or units.degrees(place) or units.is_pure_number(place)
        ):
            raise InputError(
                f"--position-units must be degrees, or such as m or km, not {place!r}."
            )

    def _read_region(self) -> None:
        if is_geometry(self.region):
            features = read_features(self.region, "--region")
            self.shape = shapely.GeometryCollection([shape for _, shape in features])
            self.polygon = sha256(read_shape(self.shape).normalize().wkb_hex)[:16]
            self.region = None
            return
        if len(numbers := numbers_in(self.region) or ()) == 6:
            self.region, self.z_range = numbers[:4], tuple(sorted(numbers[4:]))
            if numbers[4] == numbers[5]:
                raise InputError("--region is empty: its last two numbers, for z, are equal.")
        self.region = read_region(self.region)

    def placed(self, spherical: bool) -> "Options":
        """With the bounds of the polygon as the region, once it is known where the data lies."""
        if not self.polygon:
            return self
        placed = copy(self)
        placed.shape = (read_shape_on_sphere if spherical else read_shape)(self.shape)
        west, south, east, north = placed.shape.bounds
        placed.region = west, east, south, north
        return placed

    def boxes_inside(self, axes: Sequence[Axis], spherical: bool) -> np.ndarray | None:
        """Of options that are `placed`, the boxes that the polygon keeps, shaped (y, x)."""
        if not self.polygon:
            return None
        inside = box_shares(self.shape, axes[0], axes[1], spherical) >= _LEAST_INSIDE
        if not inside.any():
            raise InputError(
                "No box lies even half inside the polygon of --region. Use more boxes."
            )
        return inside

    def refuse(self, names: tuple[str, ...], reason: str) -> None:
        """Refuse options that would have no effect."""
        for name in names:
            if self._is_given(name):
                raise InputError(f"--{name.replace('_', '-')} does not apply: {reason}.")

    def _is_given(self, name: str) -> bool:
        return getattr(self, name) not in (getattr(Options, name, {}), None)

    def record(self, *left_out: str) -> dict[str, Any]:
        """The options as JSON. The caller records times, once it has read them."""
        skipped = {"dt", "start", "end", "max_gap", "shape", *left_out}
        skipped.update(name for name in LATER if not self._is_given(name))
        found = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in skipped}
        if self.polygon:
            found["region"] = None
        if "grid" in found:
            found["grid"] = os.path.basename(self.grid)
        return {k: list(v) if isinstance(v, tuple) else v for k, v in found.items()}

    def provenance(self, kind: str, paths: Sequence[str], read: list[str]) -> dict[str, Any]:
        """Where the matrices came from: the first and last file, what was given and was read."""
        names = [os.path.basename(path) for path in paths]
        files = names if len(names) <= 3 else [names[0], f"... {len(names) - 2} more", names[-1]]
        record = self.record(*(["samples"] if kind == "trajectories" else []))
        given = {
            k: v
            for k, v in record.items()
            if v is not None and v is not False and v not in ({}, [False, False])
        }
        return {"source": f"ulam, from {kind}", "files": files, **given, "read": read}


def _has_three(boxes: Any) -> bool:
    counts = re.findall(r"\d+", boxes) if isinstance(boxes, str) else np.array(boxes, dtype=object)
    return np.size(counts) == 3


def _depth(depth: Any) -> float | str | None:
    if isinstance(depth, str):
        if depth.strip().lower() == SURFACE:
            return SURFACE
        try:
            depth = float(depth)
        except ValueError:
            raise InputError(f"--depth must be a number or {SURFACE}, not {depth!r}.") from None
    return None if depth is None else real_number("--depth", depth)


def _periodic(periodic: Any) -> tuple[bool, bool]:
    names = str(periodic or "").replace(",", "")
    if names not in ("", "x", "y", "xy", "yx"):
        raise InputError(f"--periodic must be x, y or xy, not {periodic!r}.")
    return "x" in names, "y" in names
