"""Two hard disks of unit diameter in a narrow box, with walls in x and periodic in y.

The state is (x1, y1, x2, y2, u1, v1, u2, v2). A step runs from just after one collision, with a
wall or between the disks, to just after the next. Its matrix is the derivative of the flow over
that fixed time, so a neighbouring orbit is compared at the same instant.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamosel._building.recipe import Recipe
from streamosel._compiler.jit import kernel
from streamosel._errors import InputError, real_number
from streamosel._models.gallery.orbit import orbit_recipe

_X1, _Y1, _X2, _Y2, _U1, _V1, _U2, _V2 = range(8)


@dataclass(frozen=True)
class HardDisks:
    width: float
    height: float
    transient = 1000

    def start(self, rng: np.random.Generator) -> np.ndarray:
        slack = self.width - _narrowest(self.height)
        left, right = 0.5 + slack / 3, self.width - 0.5 - slack / 3
        u1, u2, v = rng.normal(size=3)
        # With no total y-momentum, no energy is locked in a drift along the periodic side.
        velocities = np.array([u1, v, u2, -v])
        speed = math.sqrt(sum(velocities**2))
        return np.array([left, 0.0, right, self.height / 2, *(velocities / speed)])

    def skip(self, state: np.ndarray, count: int) -> None:
        _collide(state, count, self.width, self.height, np.empty((0, 8, 8)))

    def jacobians(self, state: np.ndarray, count: int) -> np.ndarray:
        out = np.tile(np.eye(8), (count, 1, 1))
        _collide(state, count, self.width, self.height, out)
        return out


@kernel
def _collide(s: np.ndarray, count: int, width: float, height: float, out: np.ndarray) -> None:
    """Run through `count` collisions. `out` is empty, or identities that become Jacobians."""
    for n in range(count):
        wall_time, wall = _next_wall(s, width)
        time, nx, ny = _next_contact(s, height, wall_time)
        hits_wall = wall_time <= time
        time = min(time, wall_time)
        tangents = out[n] if len(out) else np.empty((8, 0))
        for i in range(4):
            s[i] += time * s[i + 4]
            for j in range(tangents.shape[1]):
                tangents[i, j] += time * tangents[i + 4, j]
        s[_Y1], s[_Y2] = s[_Y1] % height, s[_Y2] % height
        if hits_wall:
            s[wall + 4] = -s[wall + 4]
            for j in range(tangents.shape[1]):
                tangents[wall, j], tangents[wall + 4, j] = (
                    -tangents[wall, j],
                    -tangents[wall + 4, j],
                )
        else:
            _bounce(s, nx, ny, tangents)


@kernel
def _next_wall(s: np.ndarray, width: float) -> tuple[float, int]:
    """When a disk next meets a wall, and the index of that disk's x."""
    soonest, wall = np.inf, _X1
    for x in (_X1, _X2):
        if s[x + 4] != 0:
            time = ((width - 0.5 if s[x + 4] > 0 else 0.5) - s[x]) / s[x + 4]
            if time < soonest:
                soonest, wall = time, x
    return soonest, wall


@kernel
def _next_contact(s: np.ndarray, height: float, horizon: float) -> tuple[float, float, float]:
    """When the disks next touch, if before `horizon`, and the normal from disk 2 to disk 1."""
    x, y, u, v = s[_X1] - s[_X2], s[_Y1] - s[_Y2], s[_U1] - s[_U2], s[_V1] - s[_V2]
    # Try the periodic images of disk 2 in the order that disk 1 passes them.
    stride = height if v >= 0 else -height
    y += 2 * stride
    soonest, nx, ny = np.inf, 0.0, 0.0
    while -y * np.sign(stride) <= 1 + abs(v) * min(horizon, soonest):
        approach, clearance = -(x * u + y * v), x * x + y * y - 1
        discriminant = approach**2 - (u * u + v * v) * clearance
        if approach > 0 and discriminant > 0:
            time = clearance / (approach + math.sqrt(discriminant))
            if time < soonest:
                soonest, nx, ny = time, x + time * u, y + time * v
        y -= stride
    norm = math.sqrt(nx * nx + ny * ny)
    return soonest, nx / norm, ny / norm


@kernel
def _bounce(s: np.ndarray, nx: float, ny: float, tangents: np.ndarray) -> None:
    """Swap the disks' velocities along the normal, and carry the tangent vectors through."""
    u, v = s[_U1] - s[_U2], s[_V1] - s[_V2]
    normal_speed = u * nx + v * ny
    for j in range(tangents.shape[1]):
        t = tangents[:, j]
        dx, dy, du, dv = t[_X1] - t[_X2], t[_Y1] - t[_Y2], t[_U1] - t[_U2], t[_V1] - t[_V2]
        offset = dx * nx + dy * ny
        # The neighbouring orbit collides a little later, where the normal has turned.
        delay = -offset / normal_speed
        dnx, dny = dx + delay * u, dy + delay * v
        extra_speed = du * nx + dv * ny + u * dnx + v * dny
        _exchange(t, _X1, offset * nx, offset * ny)
        _exchange(
            t, _U1, extra_speed * nx + normal_speed * dnx, extra_speed * ny + normal_speed * dny
        )
    _exchange(s, _U1, normal_speed * nx, normal_speed * ny)


@kernel
def _exchange(s: np.ndarray, first: int, x: float, y: float) -> None:
    """Take (x, y) from disk 1's position or velocity, and give it to disk 2's."""
    s[first] -= x
    s[first + 1] -= y
    s[first + 2] += x
    s[first + 3] += y


def _narrowest(height: float) -> float:
    """The width at which the disks jam."""
    return 1 + math.sqrt(1 - height**2 / 4)


def recipe(
    *, length: int = 100_000, seed: int = 0, density: float = 0.8, height: float = 1.15
) -> Recipe:
    """`density` is the number of disks per unit area, which sets the box's width."""
    height = real_number("height", height)
    if not 1 <= height < 2:
        raise InputError(
            f"height must be at least 1 and below 2, so that the disks fit but cannot pass "
            f"each other, not {height!r}."
        )
    density = real_number("density", density, positive=True)
    jammed = 2 / (height * _narrowest(height))
    if not 1e-3 <= density < 0.999 * jammed:
        raise InputError(
            f"density must be at least 0.001 and below {0.999 * jammed:.3f}, where the disks "
            f"jam, not {density!r}."
        )
    system = HardDisks(2 / (density * height), height)
    return orbit_recipe("hard-disks", system, length, seed, entries=64)
