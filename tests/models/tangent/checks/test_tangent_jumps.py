"""A field that jumps is named as the cause of wrong exponents, and one with kinks is let pass."""

import warnings

import numba
import numpy as np
import pytest

import streamosel as so


def switch(t, x):
    return 1 - 0.5 * np.sign(x)


def friction(t, x):
    return [x[1], -x[0] - 0.4 * np.sign(x[1]) + np.cos(0.7 * t)]


def kicked_lorenz(t, x):
    kick = 5 * (x[0] - x[1] > 10)  # on a few excursions only
    return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1] + kick, x[0] * x[1] - 8 / 3 * x[2]]


def convection(t, x):
    above = np.roll(x, 1) - x
    return np.cos(t + np.arange(len(x))) - 0.1 * x + np.where(above > 0.5, 3, 0.1) * above


def chua(t, x):
    diode = 5 / 7 * x[0] + 3 / 14 * (abs(x[0] + 1) - abs(x[0] - 1))
    return [15.6 * (x[1] - x[0] + diode), x[0] - x[1] + x[2], -28 * x[1]]


def network(t, x):
    return 2 * np.clip(np.roll(x, 1) - np.roll(x, 3), 0, 1) - x + np.cos(t + np.arange(len(x)))


def pulse(t, x):
    return (-0.1 + 5 * (0.3 < t % 1 < 0.34)) * x


JUMPS = {
    "crossed once": (switch, [-1.03], 20, None),
    "crossed late": (switch, [-300.03], 4000, None),
    "slid along": (lambda t, x: -np.sign(x), [1], 50, 1),
    "rested on": (lambda t, x: -np.sign(x), [0], 5, 1),
    "moving": (lambda t, x: 0.01 * np.sign(np.sin(t) - x) - x, [0.1], 100, 2),
    "in small units": (lambda t, x: 1e-9 * switch(t, x - 1e-9), [-1.03e-9], 50, 2),
    "friction": (friction, [1, 0.1], 100, 4),
    "rare": (kicked_lorenz, [-6, -7, 24], 1000, 5),
    "in many places": (convection, np.zeros(300), 40, 2),
    "in one of many": (lambda t, x: np.r_[switch(t, x[0]), -x[1:]], -np.ones(300), 70, 2),
    "crossed and crossed back": (
        lambda t, x: np.r_[np.cos(t / 3) + 0.1 * np.sign(x[0]), -x[1:]],
        -np.ones(300),
        189,
        2,
    ),
    "too steep": (lambda t, x: 1 - 0.5 * np.tanh(1000 * x), [-1.03], 20, 2),
}
KINKS = {
    "Chua": (chua, [0.7, 0, 0], 500, 4),
    "abs": (lambda t, x: [x[1], x[2], abs(x[0]) - 0.6 * x[2] - x[1] - 1], [0, 0, 0], 500, 2),
    "root": (lambda t, x: [x[1], -np.sign(x[0]) * abs(x[0]) ** 0.5], [1, 0], 200, 4),
    "small network": (network, np.arange(10) / 10, 100, 4),
    "large network": (network, np.arange(200) / 200, 100, 4),
    "rounding at rest": (lambda t, x: 1.001 - np.exp(np.float32(x)).astype(float), [1], 400, 1),
    "jump out of reach": (lambda t, x: [x[1], -x[0] + (x @ x < 0.5)], [1, 0], 200, 2),
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_in_x_is_warned_of(name):
    field, x0, length, substeps = JUMPS[name]
    with pytest.warns(so.StreamoselWarning, match="jumps in x.*exponents and vectors are wrong"):
        so.tangent_cocycle(field, x0, length, 0.1, substeps=substeps)


@pytest.mark.parametrize("name", KINKS)
def test_a_continuous_field_is_not(name):
    field, x0, length, substeps = KINKS[name]
    with warnings.catch_warnings(action="error"):
        assert len(so.tangent_cocycle(field, x0, length, 0.1, substeps=substeps)) == length


@pytest.mark.parametrize("derivative", ["jacobian", "tangent", "numba", "jax"])
def test_a_jump_is_placed_whatever_the_derivative(derivative):
    import jax.numpy as jnp

    given = {
        "jacobian": {"function": switch, "jacobian": lambda t, x: [[0.0]]},
        "tangent": {"function": switch, "tangent": lambda t, x, V: 0 * V},
        "numba": {"function": numba.njit(switch)},
        "jax": {"function": lambda t, x: 1 - 0.5 * jnp.sign(x)},
    }[derivative]
    with pytest.warns(so.StreamoselWarning, match=r"changes by 1 in step 6 \(t = 0.68666"):
        so.tangent_cocycle(**given, x0=[-1.03], length=20, dt=0.1, substeps=2)


def test_a_store_keeps_the_warning_of_its_extension(tmp_path):
    def made(length):
        return so.tangent_cocycle(switch, [-1.03], length, 0.1, tmp_path / "o.zarr", substeps=1)

    with warnings.catch_warnings(action="error"):
        made(5)
    for _ in range(2):
        with pytest.warns(so.StreamoselWarning, match="jumps in x"):
            made(20)


def test_the_remedy_gives_the_true_exponent():
    c = so.tangent_cocycle(lambda t, x: 1 - 0.5 * np.tanh(100 * x), [-1.03], 20, 0.1)
    assert sum(np.log(A.toarray().item()) for A in c) == pytest.approx(np.log(1 / 3), abs=1e-3)


def test_a_square_pulse_is_explained():
    with pytest.raises(so.InputError, match=r"jumps in time.*t = 0\.3.*pass as many substeps"):
        so.tangent_cocycle(pulse, [1], 2)
    with pytest.warns(so.StreamoselWarning, match="jumps in time.*off by"):
        c = so.tangent_cocycle(pulse, [1], 1, substeps=100)
    modes = so.floquet_modes(c, 1)
    assert abs(modes.exponents - 0.1) < modes.exponent_error < 0.3
