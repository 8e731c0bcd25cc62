"""A travelling wave on a cylinder, driven by the Lorenz flow."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from streamosel._building.recipe import Recipe
from streamosel._errors import InputError, real_number, whole_number
from streamosel._models.flows.analytic import AnalyticFlow
from streamosel._models.flows.flow_kernels import advect_cylinder, lorenz_orbit
from streamosel._store.grid import Axis

_FACTOR = 6.6685
_LORENZ_START = (0.0, 1.0, 1.5)
_LORENZ_STEP = 0.004
_SUBSTEPS = {"slowed": 0.08, "scaled": 0.00125}  # the scaled driver changes 44 times as fast


def cylinder(
    *,
    length: int = 64,
    boxes: str = "120x60",
    samples: int = 5,
    dt: float = 8.0,
    driver: str = "slowed",
    c: float = 0.5,
    nu: float = 0.25,
    epsilon: float = 1.0,
) -> Recipe:
    """Transfer matrices of a travelling wave on a cylinder, driven by the Lorenz flow.

    The third case study of Froyland, Hüls, Morriss and Watson. With z1 the first Lorenz
    coordinate, the driver is z1(t / 6.6685) if "slowed" and 6.6685 z1(t) if "scaled".
    """
    if not isinstance(driver, str) or driver not in _SUBSTEPS:
        raise InputError(f"driver must be 'slowed' or 'scaled', not {driver!r}.")
    flow = _Cylinder(
        boxes,
        samples,
        dt,
        driver=driver,
        c=real_number("c", c),
        nu=real_number("nu", nu),
        epsilon=real_number("epsilon", epsilon),
    )
    flow.plan_driver(whole_number("length", length))
    recipe = flow.model(length)
    return replace(recipe, working_bytes=recipe.working_bytes + 8 * len(_LORENZ_START) * length)


class _Cylinder(AnalyticFlow):
    name = "cylinder"
    domain = (Axis("x", 0, 2 * math.pi, 1, periodic=True), Axis("y", 0, math.pi, 1))
    kernel = staticmethod(advect_cylinder)

    def longest_substep(self) -> float:
        c, nu, epsilon = (abs(self.parameters[name]) for name in ("c", "nu", "epsilon"))
        return _SUBSTEPS[self.parameters["driver"]] / max(1, c / 2, nu, epsilon)

    def plan_driver(self, length: int) -> None:
        half = self.dt / self.substeps / 2
        if self.parameters["driver"] == "slowed":
            half /= _FACTOR
        self.stride = math.ceil(half / _LORENZ_STEP)
        self.lorenz_step, self.length = half / self.stride, length

    @cached_property
    def lorenz_states(self) -> np.ndarray:
        """At each step, so that any matrix can be made on its own. They wait for the budget."""
        between = 2 * self.substeps * self.stride
        return lorenz_orbit(np.array(_LORENZ_START), self.lorenz_step, between, self.length)

    def __getstate__(self) -> dict[str, Any]:
        """Workers are sent the states, so that no task follows the whole driver again."""
        return {**vars(self), "lorenz_states": self.lorenz_states}

    def driver(self, step: int) -> np.ndarray:
        """The driver at each half substep."""
        start = self.lorenz_states[step]
        z1 = lorenz_orbit(start, self.lorenz_step, self.stride, 2 * self.substeps + 1)[:, 0]
        return z1 if self.parameters["driver"] == "slowed" else _FACTOR * z1

    def forcing(self, step: int) -> np.ndarray:
        z = self.driver(step)
        drift = np.full_like(z, self.parameters["c"])
        amplitude = 1 + 0.125 * np.sin(math.sqrt(5) * z)
        push = self.parameters["epsilon"] * np.sin(z / 2)
        return np.column_stack([drift, amplitude, self.parameters["nu"] * z, push])
