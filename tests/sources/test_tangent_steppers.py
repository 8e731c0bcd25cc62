"""A stepper whose derivative is not its system's is noticed, and an honest map is let pass."""

import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import streamosel as so

TURN = 2 * np.pi


def neuron(dt, reset=lambda v: v - 1, substeps=1):
    def step(t, v):
        for _ in range(substeps):
            v = v + dt / substeps * (1.5 - v)
            v = np.where(v >= 1, reset(v), v)
        return v

    return step


def exact_neuron(t, v, dt=0.01):
    """It finds the moment of the spike, and goes on from there."""
    until_spike = np.log((1.5 - v) / 0.5)
    return np.where(
        until_spike > dt, 1.5 + (v - 1.5) / np.exp(dt), 1.5 - 1.5 * np.exp(until_spike - dt)
    )


def izhikevich(t, x, dt=0.1):
    v, u = x + dt * np.array([0.04 * x[0] ** 2 + 5 * x[0] + 150 - x[1], 0.02 * (0.2 * x[0] - x[1])])
    return [-65, u + 8] if v > 30 else [v, u]


def ball(t, x, dt=0.002):
    height, speed = x[0] + dt * x[1], x[1] - dt * 9.81
    table, table_speed = 0.02 * np.sin(25 * (t + dt)), 0.5 * np.cos(25 * (t + dt))
    if height < table and speed < table_speed:
        return [2 * table - height, table_speed - 0.8 * (speed - table_speed)]
    return [height, speed]


def relay(t, x, dt=0.01):
    return x + dt * np.array([x[1], -np.sign(x[0]) - 0.1 * x[1] + 0.5 * np.cos(t)])


def thermostat(t, x, dt=0.01):
    warmth = x[0] + dt * (30 * x[1] - x[0])
    return [warmth, 0.0 if warmth > 21 else 1.0 if warmth < 19 else x[1]]


def one_among_many(t, x, dt=0.01):
    after = x + dt * (np.sin(t + np.arange(len(x))) - x)
    after[7] = 0 if x[7] > 1 else x[7] + dt * (0.1 + x[7])
    return after


def network(t, v, dt=0.01):
    v = v + dt * (np.linspace(1.3, 2, len(v)) - v)
    return v - (v >= 1)


def pendulum(t, x, dt=0.02):
    speed = x[1] + dt * (1.2 * np.cos(2 / 3 * t) - 0.5 * x[1] - np.sin(x[0]))
    return [(x[0] + dt * speed) % TURN, speed]


def oscillators(t, angles, dt=0.05):
    pull = np.sin(np.roll(angles, 1) - angles)
    return (angles + dt * (np.linspace(1, 3, len(angles)) + pull)) % TURN


def kicked(t, x, dt=0.01):
    kick = np.sin(3 * x[0]) * (round(t / dt) % 40 == 0)
    return x + dt * np.array([x[1], -x[0] - 0.2 * x[1]]) + [0, kick]


def standard_map(t, x, kick):
    momentum = (x[1] + kick * np.sin(x[0])) % TURN
    return [(x[0] + momentum) % TURN, momentum]


RESETS = {
    "neuron": (neuron(0.01), [0.1], 0.01),
    "with long steps": (neuron(0.1), [0.1], 0.1),
    "in the unit of its step": (neuron(0.01), [0.1], 1),
    "reset to a constant": (neuron(0.01, lambda v: 0 * v), [0.1], 0.01),
    "with substeps": (neuron(0.05, substeps=30), [0.1], 0.05),
    "Izhikevich": (izhikevich, [-65, -13], 0.1),
    "ball": (ball, [0.1, 0], 0.002),
    "relay": (relay, [1, 0], 0.01),
    "thermostat": (thermostat, [20, 1], 0.01),
    "rare, in one of many variables": (one_among_many, np.full(200, 0.1), 0.01),
    "large network": (network, np.linspace(0, 0.9, 200), 0.01),
}
HONEST = {
    "located reset": (exact_neuron, [0.1], 0.01),
    "wrapped pendulum": (pendulum, [1, 0], 0.02),
    "many wrapped angles": (oscillators, np.arange(200) % TURN, 0.05),
    "kicks at fixed times": (kicked, [1, 0], 0.01),
    "clipped": (lambda t, x: np.clip(x + 0.02 * (np.cos(t) - 0.1 * x), 0, 1), [0.5], 0.02),
    "slow circle map": (lambda t, x: (x + 0.02 + 0.001 * np.sin(TURN * x)) % 1, [0.1], 1),
    "beta map": (lambda t, x: 1.7 * x % 1, [0.1], 1),
    "beta map with a dt": (lambda t, x: 1.7 * x % 1, [0.1], 0.5),
    "contracting rotation": (lambda t, x: (0.9 * x + 0.15) % 1, [0.1], 1),
    "intermittent": (lambda t, x: (x + x**1.5) % 1, [0.01], 1),
    "weak standard map": (lambda t, x: standard_map(t, x, 0.01), [0.1, 0], 1),
    "strong standard map": (lambda t, x: standard_map(t, x, 3), [0.1, 0], 0.5),
    "Lozi": (lambda t, x: [1 - 1.7 * abs(x[0]) + x[1], 0.5 * x[0]], [0.1, 0], 1),
}


@pytest.mark.parametrize("name", RESETS)
def test_a_reset_that_the_matrices_miss_is_warned_of(name):
    step, x0, dt = RESETS[name]
    with pytest.warns(so.StreamoselWarning, match="lack the saltation matrix.*find the moment"):
        so.tangent_cocycle(step, x0, 600, dt, kind="map")


@pytest.mark.parametrize("name", HONEST)
def test_an_honest_map_is_neither_warned_of_nor_called_rough(name):
    step, x0, dt = HONEST[name]
    with warnings.catch_warnings(action="error"):
        c = so.tangent_cocycle(step, x0, 600, dt, kind="map")
    assert c.provenance["relative_error"] < 1e-6


def test_the_remedy_gives_the_neuron_its_neutral_exponent():
    result = so.lyapunov_exponents(
        so.tangent_cocycle(exact_neuron, [0.1], 5000, 0.01, kind="map"), 1
    )
    assert abs(result.exponents.item()) < 2 * result.exponent_error.item() < 0.1


def test_a_reset_is_noticed_with_a_given_jacobian():
    with pytest.warns(so.StreamoselWarning, match="saltation"):
        so.tangent_cocycle(
            neuron(0.01), [0.1], 300, 0.01, kind="map", jacobian=lambda t, v: [[0.99]]
        )


@pytest.mark.parametrize("x0", [0.3, 0.5, 0.1234])
def test_the_corner_of_the_tent_map_has_the_slope_of_one_side(x0):
    c = so.tangent_cocycle(lambda t, x: 1 - abs(1 - 2 * x), [x0], 200, kind="map")
    assert 0.5 in c.orbit.values
    np.testing.assert_allclose(so.lyapunov_exponents(c, 1).local_exponents, np.log(2), atol=1e-4)


def test_every_column_takes_the_same_side_of_a_kink():
    with warnings.catch_warnings(action="ignore"):
        c = so.tangent_cocycle(lambda t, x: [abs(x[0] - x[1]), x[0] + 1], [1, 1], 1, kind="map")
    row = c[0].toarray()[0]
    np.testing.assert_allclose(row * np.sign(row[0]), [1, -1], atol=1e-6)


def test_an_adaptive_stepper_has_the_error_of_its_tolerance():
    def made(rtol):
        def field(t, x):
            return [x[1], 3 * (1 - x[0] ** 2) * x[1] - x[0]]

        def step(t, x):
            return solve_ivp(field, (0, 2), x, rtol=rtol, atol=rtol / 1000).y[:, -1]

        return so.tangent_cocycle(step, [2, 0], 12, 2.0, kind="map").provenance["relative_error"]

    assert 1e-4 < made(1e-3) < 0.3 and made(1e-8) < 1e-5


def test_an_adaptive_stepper_at_rest_steps_over_the_fast_mode():
    J = np.array([[-1.0, 3.0], [0.5, -20.0]])

    def step(t, x):
        return solve_ivp(lambda t, x: J @ x, (0, 0.5), x, "Radau", rtol=1e-6, atol=1e-6).y[:, -1]

    with warnings.catch_warnings(action="ignore"):
        result = so.lyapunov_exponents(so.tangent_cocycle(step, [0, 0], 12, 0.5, kind="map"), 2)
    true = np.linalg.eigvals(J).min()
    assert abs(result.exponents[1] - true) > 1
    assert "max_step" in result.attrs["warnings"]
