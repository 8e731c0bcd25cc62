"""A solve stops early, and leaves out matrices, only where the data leaves more than that costs."""

import numpy as np
import pytest
import scipy.sparse as sp
from known import columns, conjugated, constant_rates, run_of, sines

import streamosel as so
from streamosel._engine.checkpoints.tables import Long
from streamosel._methods.dichotomy.extent import full_extent
from streamosel._methods.dichotomy.least_norm import Solver, solve_forced
from streamosel._methods.dichotomy.preconditioned import Forcing

pytestmark = pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")
both_methods = pytest.mark.parametrize("method", ["dichotomy", "dichotomy-intersect"])


def crowded(seed, T=60, d=200):
    """Sparse and non-normal, with known vectors and many exponents just below the second."""
    rng = np.random.default_rng(seed)
    D = sp.diags_array([1.2, 1.0, *np.linspace(0.85, 0.3, d - 2)])
    shears, orders = rng.uniform(-1, 1, (T + 1, d // 2)), [rng.permutation(d) for _ in range(T + 1)]

    def shear(n, sign):
        return sp.csr_array(sp.eye_array(d) + sp.diags_array(sign * shears[n], offsets=d // 2))

    S = [shear(n, 1)[orders[n]] for n in range(T + 1)]
    return [S[n + 1] @ D @ shear(n, -1)[:, orders[n]] for n in range(T)], S


def early_and_full(method, seed, N):
    A, S = crowded(seed, 2 * N)
    early, full = (so.oseledets_vectors(A, 2, method, [N], tol=tol) for tol in (None, 1e-13))
    true = columns(S[N].toarray()[None])[:, :2]
    assert (sines(early.vectors, true) < early.vector_error).all()
    assert 0 < 2 * early.iterations.sum() < full.iterations.sum()
    return early.vectors, full.vectors, true


@both_methods
@pytest.mark.parametrize("seed", range(2))
def test_the_early_stop_is_well_inside_the_error_of_the_data(method, seed):
    early, full, true = early_and_full(method, seed, 16)
    assert (sines(early, full) < 0.3 * sines(full, true)).all()


@both_methods
def test_a_start_that_fades_before_the_wanted_step_is_as_good(method):
    early, full, true = early_and_full(method, 0, 45)
    assert (sines(early, true) < 2 * sines(full, true)).all()


def test_so_is_that_of_the_projector():
    (A, S), X = crowded(0), np.random.default_rng(0).standard_normal((200, 3))
    early, full = (so.dichotomy_projector(A, -0.08, 30, tol=tol) for tol in (None, 1e-13))
    basis, exact = S[30].toarray(), full @ X
    true = basis[:, 2:] @ np.linalg.solve(basis, X)[2:]
    assert np.linalg.norm(early @ X - exact) < 0.3 * np.linalg.norm(exact - true)
    assert 0 < 2 * early.iterations < full.iterations


@both_methods
def test_a_long_past_needs_no_iteration(method):
    A, S = constant_rates([4, 2, 1, 0.5], 140)
    result = so.oseledets_vectors(A, 3, method, [70])
    assert not result.iterations.any()
    assert sines(result.vectors, columns(S)[70, :3]).max() < 1e-14


@pytest.mark.parametrize("tol", [None, 1e-13])
@pytest.mark.parametrize("rate", [np.log(0.5) + 0.02, np.log(2) - 0.02])
def test_a_rate_close_to_an_exponent_is_right_or_warned_of(rate, tol):
    A, S = constant_rates([2, 0.5], 1600, skew=0)
    true = S[800][:, 1:] @ np.linalg.inv(S[800])[1:]
    assert abs(so.dichotomy_projector(A, rate, 800, tol=tol) @ np.eye(2) - true).max() < 1e-10
    with pytest.warns(so.StreamoselWarning, match="wrong by about 4e-01"):
        so.dichotomy_projector(A, rate, 800, window=20, tol=tol)


@both_methods
def test_a_vector_that_fades_fast_for_long_is_solved_for_again(method):
    factors = np.tile([20.0, 4.0, 1e-4], (400, 1))
    factors[200:, 1] = 2e-3
    A, S = conjugated(factors)
    result = so.oseledets_vectors(A, 2, method, slice(40, 390))
    assert sines(result.vectors, columns(S)[40:390, :2]).max() < 1e-10


def in_mixed_units(d, T):
    A, S = constant_rates([4, 2, 1, *np.linspace(0.5, 0.1, d - 3)], T)
    units = np.logspace(6, -6, d)
    return A * units[:, None] / units, S[T // 2], units


@both_methods
@pytest.mark.parametrize(("d", "T", "error"), [(4, 40, 1e-3), (4, 200, 1e-13), (40, 80, 1e-9)])
def test_vectors_in_units_that_are_far_apart(method, d, T, error):
    A, S, units = in_mixed_units(d, T)
    result = so.oseledets_vectors(A, 3, method, [T // 2])
    found = columns((result.vectors.values / units).mT)
    assert sines(found, columns(S[None])[:, :3]).max() < error
    assert "converge" not in result.attrs.get("warnings", "")


@pytest.mark.parametrize("tol", [None, 1e-13])
def test_the_projector_in_units_that_are_far_apart(tol):
    A, S, units = in_mixed_units(4, 200)
    P, true = so.dichotomy_projector(A, np.log(1.4), 100, tol=tol), S[:, 2:] @ np.linalg.inv(S)[2:]
    assert abs(P @ np.eye(4) * units / units[:, None] - true).max() < 1e-12
    assert abs((P.T @ np.eye(4)).T * units / units[:, None] - true).max() < 1e-12


def test_without_sweeps_the_advice_names_the_units():
    A, _, _ = in_mixed_units(4, 40)
    with pytest.raises(so.RunError, match=r'Try preconditioner="sweep".*units'):
        so.dichotomy_projector(A, 0.35, 20, preconditioner="none", max_iterations=20) @ np.ones(4)


def test_forcing_at_every_step_recovers_a_planted_solution():
    A, S = constant_rates([4, 2, 0.5, 0.25], 120)
    w = np.random.default_rng(0).standard_normal((121, 4, 2))
    r, segments = w[1:] - A @ w[:-1], [range(50), range(50, 120)]
    rows = Long.of(segments, lambda s: r[s.start : s.stop])
    forcing, Q = Forcing(rows, range(120), np.linalg.norm(r, axis=(0, 1))), np.linalg.qr(S[0]).Q
    extent, solver = full_extent(0, 120, 120, 1.0), Solver.of(None, None, None)
    found = solve_forced(run_of(A), extent, forcing, 0.0, Q[:, :2], solver, None)
    assert abs(found.at(range(50, 70)) - w[50:70]).max() < 1e-12
    assert found.residual < 1e-14


def test_a_store_tells_an_early_stop_from_a_given_tolerance(tmp_path):
    A, _ = constant_rates([4, 2], 40)
    so.oseledets_vectors(A, 1, "dichotomy", [20], out=tmp_path / "r.zarr")
    with pytest.raises(so.StreamoselError, match="overwrite"):
        so.oseledets_vectors(A, 1, "dichotomy", [20], out=tmp_path / "r.zarr", tol=1e-13)
