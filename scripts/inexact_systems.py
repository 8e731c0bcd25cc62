"""Systems with inexact matrices, on which check_inexact.py tries the error estimates.

Each function makes one run from a random generator. It draws its steps and tolerances from a wide
range, so that the runs go from sound, through the hard cases in between, to hopeless.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import odeint, solve_ivp
from scipy.sparse.linalg import LinearOperator
from scipy.special import ellipj, ellipk

import streamosel as so

LORENZ = np.array([0.9056, 0, -14.5723])  # Sprott (2003)


class Run(NamedTuple):
    result: Any
    exponents: np.ndarray  # the true ones
    vectors: np.ndarray | None = None  # and the true vectors at the result's steps, if known


def between(rng, low, high):
    """Evenly on a logarithmic scale."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def lorenz(x, y, z):
    return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z


def runge_kutta(field, state, dt, substeps):
    h = dt / substeps
    for _ in range(substeps):
        a = field(*state)
        b = field(*(x + h / 2 * k for x, k in zip(state, a, strict=True)))
        c = field(*(x + h / 2 * k for x, k in zip(state, b, strict=True)))
        d = field(*(x + h * k for x, k in zip(state, c, strict=True)))
        slopes = zip(state, a, b, c, d, strict=True)
        state = [x + h / 6 * (a + 2 * b + 2 * c + d) for x, a, b, c, d in slopes]
    return state


def lorenz_run(rng, step, dt, duration):
    x0, length = rng.uniform(1, 20, 3), round(duration / dt)
    c = so.tangent_cocycle(step, x0, length, dt, kind="map", spin_up=round(20 / dt))
    return Run(so.lyapunov_exponents(c, 3), LORENZ)


def fixed_stepper(rng, dt, dtype=np.float64):
    def step(t, x):
        return np.array(runge_kutta(lorenz, x.astype(dtype).tolist(), dt, round(dt / 0.02)), dtype)

    return lorenz_run(rng, step, dt, 150)


def short_differences(rng):
    return fixed_stepper(rng, between(rng, 0.1, 0.8))


def long_differences(rng):
    return fixed_stepper(rng, between(rng, 0.8, 3))


def single_stepper(rng):
    return fixed_stepper(rng, between(rng, 0.1, 1), np.float32)


def adaptive_stepper(rng):
    dt, rtol = between(rng, 0.2, 1.5), between(rng, 1e-7, 1e-3)
    method = rng.choice(["RK45", "DOP853", "LSODA"])

    def step(t, x):
        def field(t, x):
            return lorenz(*x.tolist())

        return solve_ivp(field, (0, dt), x, method, rtol=rtol, atol=rtol / 1000).y[:, -1]

    return lorenz_run(rng, step, dt, 50)


def stiff_stepper(rng):
    """Van der Pol's limit cycle. The two exponents add up to the mean of the divergence."""
    mu, tolerance = between(rng, 2, 300), between(rng, 1e-10, 1e-5)
    dt = mu * between(rng, 0.02, 0.1)

    def field(x, t):
        a, b, _ = x.tolist()
        return b, mu * (1 - a * a) * b - a, mu * (1 - a * a)

    def flow(x, times, tolerance):
        return odeint(field, [*x, 0], times, rtol=tolerance, atol=tolerance, mxstep=10**7)

    def step(t, x):
        return flow(x, [0, dt], tolerance)[1, :2]

    c = so.tangent_cocycle(step, [2, 0], 300, dt, kind="map", spin_up=50)
    divergence = np.diff(flow([2, 0], [0, 10 * mu, 310 * mu], 1e-9)[1:, 2]) / (300 * mu)
    return Run(so.lyapunov_exponents(c, 2), np.append(0, divergence))


def known_cocycle(rng, length=300):
    """A_n = S_{n+1} D S_n^-1, with a last mode that may be very weak. Half are steady."""
    factors = np.array([2, 1, 0.5, 0.1, between(rng, 1e-10, 1e-2)])
    S = np.eye(5) + 0.25 * rng.uniform(-1, 1, (length + 1 if rng.random() < 0.5 else 1, 5, 5))
    S = np.broadcast_to(S, (length + 1, 5, 5))
    return S[1:] * factors @ np.linalg.inv(S[:-1]), np.log(factors), S


def vectors_run(c, exponents, S):
    steps = np.arange(100, 201, 20)
    return Run(so.oseledets_vectors(c, 5, steps=steps), exponents, S[steps].mT)


def single_matrices(rng):
    A, exponents, S = known_cocycle(rng)
    return vectors_run(A.astype(np.float32), exponents, S)


def single_operators(rng):
    A, exponents, S = known_cocycle(rng)

    def operator(B):
        return LinearOperator(B.shape, lambda x: B @ x.astype(np.float32), dtype=np.float32)

    return vectors_run([operator(B) for B in A.astype(np.float32)], exponents, S)


def noisy_matrices(rng):
    A, exponents, S = known_cocycle(rng)
    error, noise = between(rng, 1e-10, 1e-3), rng.standard_normal(A.shape[rng.integers(2) :])
    size = np.linalg.norm(A, axis=(1, 2), keepdims=True) / 5
    return vectors_run(so.as_cocycle(A + error * size * noise, relative_error=error), exponents, S)


def kepler_period(rng):
    def field(t, state):
        x, y, p, q = state.tolist()
        cube = (x * x + y * y) ** 1.5
        return [p, q, -x / cube, -y / cube]

    e, substeps = rng.uniform(0, 0.7), rng.choice([None, 4, 16, 64])
    start = [1 - e, 0, 0, np.sqrt((1 + e) / (1 - e))]
    return so.tangent_cocycle(field, start, 50, 2 * np.pi / 50, substeps=substeps)


def kepler_floquet(rng):
    return Run(so.floquet_modes(kepler_period(rng), 4), np.zeros(4))


def kepler_repeated(rng):
    while (c := kepler_period(rng)).provenance["substeps_given"]:
        pass  # or the integrator would be part of the model
    return Run(so.lyapunov_exponents(c.repeat(round(between(rng, 30, 3000))), 4), np.zeros(4))


def iterated_henon(rng):
    count = round(between(rng, 1, 20))

    def step(t, state):
        x, y = state.tolist()
        for _ in range(count):
            x, y = 1 - 1.4 * x * x + y, 0.3 * x
        return [x, y]

    c = so.tangent_cocycle(step, rng.uniform(0, 0.1, 2), 400, count, kind="map", spin_up=50)
    return Run(so.lyapunov_exponents(c, 2), np.array([0.41922, -1.62319]))  # Sprott (2003)


def brusselator(rng):
    """A limit cycle, by the solvers that the other systems leave out."""
    b, dt, rtol = rng.uniform(2.5, 5), between(rng, 0.2, 2), between(rng, 1e-6, 1e-3)
    method = rng.choice(["RK23", "BDF", "Radau"])

    def field(t, state):
        x, y = state[:2].tolist()
        rates = 1 + x * x * y - (b + 1) * x, b * x - x * x * y, 2 * x * y - b - 1 - x * x
        return rates[: len(state)]  # the third is the divergence

    def step(t, x):
        return solve_ivp(field, (0, dt), x, method, rtol=rtol, atol=rtol / 100).y[:, -1]

    states = odeint(field, [1, 1, 0], [0, 100, 4100], tfirst=True, mxstep=10**7)
    c = so.tangent_cocycle(step, states[1, :2], round(30 / dt), dt, kind="map")
    return Run(so.lyapunov_exponents(c, 2), np.append(0, np.diff(states[1:, 2]) / 4000))


def rigid_body(rng):
    """Euler's equations, solved by Jacobi's elliptic functions. Every multiplier is 1."""
    m, length = rng.uniform(0.05, 0.95), rng.integers(10, 60)

    def field(t, state):
        sn, cn, dn = state.tolist()
        return [cn * dn, -sn * dn, -m * sn * cn]

    start, substeps = ellipj(rng.uniform(0, 6), m)[:3], rng.choice([None, 2, 8, 32])
    c = so.tangent_cocycle(field, start, length, 4 * ellipk(m) / length, substeps=substeps)
    return Run(so.floquet_modes(c, 3), np.zeros(3))


SYSTEMS = {
    "Lorenz-63 by differences, dt from 0.1 to 0.8": short_differences,
    "The same, dt from 0.8 to 3": long_differences,
    "The same in float32, dt from 0.1 to 1": single_stepper,
    "Lorenz-63 by `solve_ivp`, rtol from 1e-7 to 1e-3": adaptive_stepper,
    "Van der Pol by `odeint`, μ from 2 to 300": stiff_stepper,
    "Matrices in float32, with a weak mode": single_matrices,
    "Operators in float32, with a weak mode": single_operators,
    "Noisy matrices, with `relative_error`": noisy_matrices,
    "Kepler orbits, Floquet modes": kepler_floquet,
    "Kepler orbits, repeated up to 3000 times": kepler_repeated,
    "Henon map by differences, 1 to 20 iterations a step": iterated_henon,
    "Brusselator by RK23, BDF or Radau": brusselator,
    "Free rigid body, Floquet modes": rigid_body,
}
