"""The complex Ginzburg-Landau equation against its plane waves and its symmetries."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from streamosel._models.gallery import model_recipe
from streamosel._models.gallery.ginzburg_landau import GinzburgLandau

ALPHA, BETA, SIZE, POINTS, DT = -2.0, 3.0, 16.0, 64, 0.25
SYSTEM = GinzburgLandau(ALPHA, BETA, SIZE, 2 * POINTS, DT)
K = 2 * np.pi * np.fft.fftfreq(POINTS, SIZE / POINTS)


def real(u):
    return np.concatenate([u.real, u.imag])


def field(state):
    return state[:POINTS] + 1j * state[POINTS:]


def derivative(u, order):
    return np.fft.ifft((1j * K) ** order * np.fft.fft(u))


def equation(u):
    return u - (1 + 1j * BETA) * abs(u) ** 2 * u + (1 + 1j * ALPHA) * derivative(u, 2)


def moved(state):
    state = state.copy()
    SYSTEM.skip(state, 1)
    return state


@pytest.fixture(scope="module")
def chaotic():
    state = SYSTEM.start(np.random.default_rng(0))
    SYSTEM.skip(state, 100)
    return state


def test_a_step_solves_the_equation(chaotic):
    true = solve_ivp(lambda t, u: equation(u), (0, DT), field(chaotic), rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(field(moved(chaotic)), true.y[:, -1], atol=1e-4)


def test_the_jacobian_is_that_of_the_step(chaotic):
    (A,) = SYSTEM.jacobians(chaotic.copy(), 1)
    for v in np.random.default_rng(1).standard_normal((5, 2 * POINTS)):
        differences = (moved(chaotic + 1e-6 * v) - moved(chaotic - 1e-6 * v)) / 2e-6
        np.testing.assert_allclose(A @ v, differences, atol=1e-8)


@pytest.mark.parametrize("winding", [0, 1, 2])
def test_plane_waves_have_their_exact_frequency_and_rates(winding):
    q = K[winding]
    power = 1 - q**2
    wave = np.sqrt(power) * np.exp(1j * q * SIZE * np.arange(POINTS) / POINTS)
    turn = np.exp(-1j * (ALPHA * q**2 + BETA * power) * DT)
    np.testing.assert_allclose(field(moved(real(wave))), turn * wave, atol=1e-5)

    # Seen from the turning wave, sidebands q + p and q - p couple only with each other.
    def sidebands(p):
        cubic, spread = (1 + 1j * BETA) * power, 1 + 1j * ALPHA
        upper, lower = (-spread * (p**2 + side * 2 * q * p) - cubic for side in (1, -1))
        return np.linalg.eigvals([[upper, -cubic], [-np.conj(cubic), np.conj(lower)]]).real

    true = np.sort(np.ravel([sidebands(p) for p in K]))[::-1]
    (A,) = SYSTEM.jacobians(real(wave), 1)
    back = np.kron([[turn.real, turn.imag], [-turn.imag, turn.real]], np.eye(POINTS))
    found = np.sort(np.log(abs(np.linalg.eigvals(back @ A))))[::-1] / DT
    assert true[0] > 0.1
    np.testing.assert_allclose(found[:20], true[:20], atol=1e-3)


@pytest.mark.parametrize(
    ("symmetry", "tolerance"),
    [(lambda u: 1j * u, 1e-12), (lambda u: derivative(u, 1), 1e-4), (equation, 1e-3)],
    ids=["phase", "space", "time"],
)
def test_the_symmetries_give_neutral_modes(chaotic, symmetry, tolerance):
    state = chaotic.copy()
    (A,) = SYSTEM.jacobians(state, 1)
    before, after = real(symmetry(field(chaotic))), real(symmetry(field(state)))
    assert np.linalg.norm(A @ before - after) < tolerance * np.linalg.norm(after)


def test_a_resumed_orbit_is_the_same_orbit():
    recipe = model_recipe("ginzburg-landau", length=5, seed=2)
    np.testing.assert_array_equal(list(recipe.matrices(3, 5)), list(recipe.matrices(0, 5))[3:])
