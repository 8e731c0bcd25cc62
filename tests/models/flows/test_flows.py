"""The analytic flows, against their equations integrated by SciPy."""

import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from streamosel import InputError
from streamosel._models.flows import FLOWS
from streamosel._ulam.builder.flow import flow_of


def integrate(field, points, start, stop):
    def flat(t, p):
        return np.concatenate(field(t, *p.reshape(2, -1)))

    solution = solve_ivp(flat, (start, stop), points.ravel(), "DOP853", rtol=1e-9, atol=1e-9)
    return solution.y[:, -1].reshape(2, -1)


def from_stream_function(psi):
    """Derivatives by a complex step, so that none is worked out by hand."""
    h = 1e-30
    return lambda t, x, y: (-psi(t, x, y + h * 1j).imag / h, psi(t, x + h * 1j, y).imag / h)


def cylinder_field(driver):
    def lorenz(t, z):
        return 10 * (z[1] - z[0]), z[0] * (28 - z[2]) - z[1], z[0] * z[1] - 8 / 3 * z[2]

    orbit = solve_ivp(
        lorenz, (0, 3), [0, 1, 1.5], "DOP853", dense_output=True, rtol=1e-11, atol=1e-11
    ).sol

    def field(t, x, y):
        z = orbit(t / 6.6685)[0] if driver == "slowed" else 6.6685 * orbit(t)[0]
        amplitude, wave = 1 + 0.125 * np.sin(5**0.5 * z), x - 0.25 * z
        g = np.sin(wave) * np.sin(y) + y / 2 - np.pi / 4
        u = 0.5 - amplitude * np.sin(wave) * np.cos(y) + np.sin(z / 2) / (g**2 + 1) ** 2
        return u, amplitude * np.cos(wave) * np.sin(y)

    return field


def double_gyre(t, x, y):
    a = 0.25 * np.sin(2 * np.pi * t)
    return 0.25 * np.sin(np.pi * (a * x**2 + (1 - 2 * a) * x)) * np.sin(np.pi * y)


def bickley_jet(t, x, y):
    U, L = 62.66e-6 * 86400, 1.77
    terms = zip((0.0075, 0.15, 0.3), (2, 4, 6), (0.1446, 0.205, 0.461), strict=True)
    waves = sum(a * np.cos(k / 6.371 * (x - c * U * t)) for a, k, c in terms)
    return U * L * (waves / np.cosh(y / L) ** 2 - np.tanh(y / L))


@pytest.mark.parametrize(
    ("model", "options", "field"),
    [
        ("cylinder", {}, lambda: cylinder_field("slowed")),
        ("cylinder", {"driver": "scaled", "dt": 0.5}, lambda: cylinder_field("scaled")),
        ("double-gyre", {"dt": 0.7}, lambda: from_stream_function(double_gyre)),
        ("bickley-jet", {}, lambda: from_stream_function(bickley_jet)),
    ],
)
def test_particles_follow_the_equations(model, options, field):
    flow = flow_of(FLOWS[model](length=2, boxes="9x8", samples=2, **options))
    points, (x, y) = flow.seeds()[0], flow.grid.axes
    expected = integrate(field(), points, flow.dt, 2 * flow.dt)
    expected[1] = expected[1].clip(y.lower, y.upper)
    error = flow.advect(points, 1) - expected
    error[0] -= x.upper * np.round(error[0] / x.upper) * x.periodic
    assert np.abs(error).max() < 2e-3
    assert np.median(np.abs(error)) < 1e-4


@pytest.mark.parametrize("model", FLOWS)
def test_matrices_keep_mass_however_the_range_is_cut(model):
    whole = list(FLOWS[model](length=4, boxes="12x6").matrices(0, 4))
    longer = pickle.loads(pickle.dumps(FLOWS[model](length=9, boxes="12x6")))
    for A, B in zip(whole[2:], longer.matrices(2, 4), strict=True):
        assert (A != B).nnz == 0
        np.testing.assert_allclose(A.sum(axis=0), 1, atol=1e-14)
    assert (whole[0] != whole[1]).nnz


@pytest.mark.parametrize(("samples", "allowed"), [(5, 0.02), (15, 0.004)])
def test_entries_are_the_shares_of_area(samples, allowed):
    recipe = FLOWS["double-gyre"](length=1, boxes="6x3", samples=samples)
    x, y = np.random.default_rng(0).random((2, 150, 300)) + np.indices((150, 300))[::-1]
    x, y = x.ravel() / 150, y.ravel() / 150
    to_x, to_y = integrate(from_stream_function(double_gyre), np.array([x, y]), 0, 0.25)
    expected = np.zeros((18, 18))
    box = [(6 * (3 * b).astype(int) + (3 * a).astype(int)) for a, b in ((to_x, to_y), (x, y))]
    np.add.at(expected, tuple(box), 1 / 2500)
    (A,) = recipe.matrices(0, 1)
    assert np.abs(A.toarray() - expected).sum(axis=0).mean() / 2 < allowed


def test_the_cylinder_is_the_papers_by_default():
    recipe = FLOWS["cylinder"]()
    (A,) = recipe.matrices(5, 6)
    assert (recipe.length, recipe.description.dt, A.shape) == (64, 8, (7200, 7200))
    assert 50_000 < A.nnz < 90_000


@pytest.mark.parametrize(
    "bad",
    [{"boxes": "120"}, {"boxes": "0x5"}, {"samples": 0}, {"dt": -1}, {"driver": "x"}, {"c": "a"}],
)
def test_bad_parameters_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        FLOWS["cylinder"](**bad)
