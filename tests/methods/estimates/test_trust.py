"""Answers are right or flagged, on systems unlike the exact models."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from known import columns, conjugated, constant_rates, outside, pushed, sines

import streamosel as so

quiet = pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")


@pytest.fixture(autouse=True)
def no_unexpected_warning(request):
    with warnings.catch_warnings():
        if not request.node.get_closest_marker("filterwarnings"):
            warnings.simplefilter("error")
        yield


def unit(V):
    return V / np.linalg.norm(V, axis=-1, keepdims=True)


def assert_honest(result, true, blunt=0.1):
    errors, stated = sines(result.vectors, unit(true)) + 1e-13, result.vector_error.values
    assert np.mean(errors > 10 * stated + 1e-12) <= 0.02
    assert np.mean(stated > 1e4 * errors) <= blunt


def channel(d, down=0.8, stay=0.8, up=0.05):
    """Advection and diffusion, with its eigenvalues and eigenvectors."""
    A, j = sp.diags_array([down, stay, up], offsets=[-1, 0, 1], shape=(d, d)), np.arange(1, d + 1)
    waves = np.pi * j[:, None] / (d + 1)
    vectors = np.sqrt(down / up) ** (j - d) * np.sin(waves * j)
    return A.tocsr(), stay + 2 * np.sqrt(down * up) * np.cos(waves[:, 0]), vectors


@pytest.fixture(scope="module")
def lorenz(tmp_path_factory):
    """800 matrices from the middle of an orbit, and the vectors that all of it gives."""
    c = so.generate("lorenz63", tmp_path_factory.mktemp("lorenz") / "c.zarr", length=2400)
    true = so.oseledets_vectors(c, 3, steps=slice(800, 1601)).vectors.values
    return np.array([A.toarray() for A in c[800:1600]]), true


@quiet
@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("options", [{}, {"start": "random"}, {"method": "wolfe"}], ids=str)
@pytest.mark.parametrize("k", [1, 3])
def test_a_non_normal_matrix(k, options, adjoint):
    A, _, vectors = channel(20)
    result = so.oseledets_vectors([A] * 2000, k, adjoint=adjoint, **options)
    assert_honest(result, vectors[:k, ::-1] if adjoint else vectors[:k])


@quiet
@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("units", [[1, 1e-4, 1], [1, 1e-8, 1], [1, 1, 1e8], [1e8, 1, 1e-8]])
def test_any_units(lorenz, units, k):
    (A, true), units = lorenz, np.array(units)
    result = so.oseledets_vectors(A * units[:, None] / units, k)
    assert_honest(result, true[:, :k] * units)
    assert abs(result.exponents - so.lyapunov_exponents(A, k).exponents).max() < 0.02


@quiet
def test_windows_in_odd_units(lorenz):
    (A, true), units = lorenz, np.array([1, 1e-6, 1])
    steps = slice(150, 650, 10)
    result = so.oseledets_vectors(A * units[:, None] / units, 2, steps=steps, window=120)
    assert_honest(result, true[steps, :2] * units)


@quiet
@pytest.mark.parametrize("stretch", [1e5, 1e-5])
def test_rounding_in_skewed_coordinates_is_measured(stretch):
    A, S = constant_rates([4, 2, 1, 0.5], 600)
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4))).Q
    M = turn * [stretch, 1, 1, 1] @ turn.T
    assert_honest(so.oseledets_vectors(M @ A @ np.linalg.inv(M), 3), columns(M @ S)[:, :3])


def test_unresolved_vectors_are_covariant_and_keep_their_tangencies():
    rng = np.random.default_rng(1)
    logs = np.array([1, 0.01, 0, -1]) + 0.3 * rng.standard_normal((1000, 4))
    M = np.exp(logs)[:, None] * (np.eye(4) + np.triu(0.3 * rng.standard_normal((1000, 4, 4)), 1))
    A, _ = conjugated(M)
    result, true = so.oseledets_vectors(A[200:800], 4), so.oseledets_vectors(A, 4)
    V = result.vectors.values
    assert result.subspace.values.tolist() == [1, 2, 2, 3]
    assert result.multiplicity.values.tolist() == [1, 1, 1, 1]
    assert abs(pushed(A[200:800], result) - V[1:]).max() < 1e-10
    assert sines(V[:, 1], V[:, 2]).min() < 0.05
    misses = outside(true.vectors.values[200:801, 1:3], V[:, 1:3].transpose(0, 2, 1))
    assert (misses <= 10 * result.subspace_error[:, 1:3] + 1e-13).all()
    assert result.subspace_error[300].max() < 1e-10 < 1e-4 < result.vector_error[300].max()


@quiet
@pytest.mark.parametrize("gap", [3e-4, 1e-3, 4e-3, 1e-2])
@pytest.mark.parametrize("seed", range(3))
def test_close_exponents_are_not_taken_for_equal_ones(gap, seed):
    A, S = constant_rates(np.exp([1, gap, 0, -1]), 1000, seed=seed)
    result = so.oseledets_vectors(A, 4, seed=seed)
    assert result.multiplicity.values.tolist() == [1, 1, 1, 1]
    assert_honest(result, columns(S))


@pytest.mark.parametrize("T", [300, 5000, 30_000])
@pytest.mark.parametrize("angle", [0.3, 1, np.pi / 2])
def test_a_complex_pair_is_seen_to_repeat(T, angle):
    turn = np.array([[np.cos(angle), -3 * np.sin(angle)], [np.sin(angle) / 3, np.cos(angle)]])
    result = so.oseledets_vectors([scipy.linalg.block_diag(turn, 0.5)] * T, 2, steps=[T // 2])
    assert result.multiplicity.values.tolist() == [2, 2]
    assert result.vector_error.max() < 1e-12


@pytest.mark.parametrize("d", [50, 2000])
def test_tol_waits_for_a_mode_that_the_start_hardly_holds(d):
    A = sp.diags_array(np.where(np.arange(d) == 17, 1.005, 0.995)).tocsr()
    result = so.lyapunov_exponents([A] * 5000, 1, tol=1e-3)
    assert result.sizes["interval"] < 3000
    assert abs(result.exponents - np.log(1.005)) <= 2 * result.exponent_error <= 2e-3
    with pytest.warns(so.StreamoselWarning, match="error bars do not hold"):
        so.lyapunov_exponents([A] * 200, 1)


def test_a_convective_transient_is_left_out_or_flagged():
    A, values, _ = channel(30, stay=0.2)
    for tol in (None, 1e-4):
        result = so.lyapunov_exponents([A] * 6000, 1, tol=tol)
        assert abs(result.exponents - np.log(values[0])) <= 2 * result.exponent_error <= 2e-4
    with pytest.warns(so.StreamoselWarning, match="not forgotten its start"):
        so.lyapunov_exponents([channel(300, stay=0.2)[0]] * 3000, 1)


@pytest.mark.parametrize("years", [[30, 85], [8], [190]])
@pytest.mark.parametrize("noise", [0, 0.02])
@quiet
def test_rare_events_stay_in_the_mean(years, noise):
    L = np.array([[0, 1.2, 1.5], [0.4, 0, 0], [0, 0.6, 0.3]])
    factors = np.exp(noise * np.random.default_rng(0).standard_normal(200))
    factors[years] = 0.02
    result = so.lyapunov_exponents(L * factors[:, None, None], 1)
    true = np.log(abs(np.linalg.eigvals(L)).max()) + np.log(factors).mean()
    assert abs(result.exponents - true) < 0.004


@pytest.mark.parametrize("changed", [slice(150), slice(850, None)])
def test_drifting_data_is_kept_with_a_warning(changed):
    factors = np.tile([2.0, 0.5], (1000, 1))
    factors[changed] *= 3
    A, _ = conjugated(factors, skew=0)
    with pytest.warns(so.StreamoselWarning, match=r"drifts.*modes 1, 2.*step (1[45]|8[45])\d"):
        result = so.lyapunov_exponents(A, 2)
    assert abs(result.exponents - np.log(factors).mean(axis=0)).max() < 0.003
    assert np.allclose(np.exp(so.sacker_sell_spectrum(A, 2).upper), [6, 1.5], rtol=0.03)


@pytest.mark.parametrize("T", [1000, 7000])
@pytest.mark.parametrize(
    "solve", ["lyapunov_exponents", "oseledets_vectors", "sacker_sell_spectrum"]
)
def test_the_user_may_choose_the_transient(solve, T):
    factors = np.tile([2.0, 0.5], (T, 1))
    factors[:151] *= 3
    A, solve = conjugated(factors, skew=0)[0], getattr(so, solve)
    result = solve(A, 2, transient=151)
    assert result.transient == 151
    assert abs(result.exponents - np.log([2, 0.5])).max() < 1e-12
    with pytest.raises(so.InputError, match=f"transient must be.* to {T - 1}"):
        solve(A, 2, transient=T)


@pytest.mark.parametrize("name", ["exponents", "vectors", "spectrum"])
def test_the_transient_is_a_flag(exact, command, tmp_path, name):
    so.write_cocycle(tmp_path / "c", exact)
    done = command(name, tmp_path / "c", "-k", 2, "-o", tmp_path / "r", "--transient", 77, "--json")
    assert '"transient": 77' in done.stdout


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("T", [100, 600, 1200])
def test_a_mode_that_comes_back_is_not_lost(T, k):
    A = [np.diag([2.0, 1, 0.5, 0.6])] * T + [np.diag([2.0, 1, 4, 0.6])] * (9 * T)
    with pytest.warns(so.StreamoselWarning) as caught:
        result = so.oseledets_vectors(A, k, steps=[8 * T])
    assert any("outgrows mode" in str(warning.message) for warning in caught)
    assert 1.1 < result.exponents[0] < 1.39
    assert sines(result.vectors[0, 0], [0, 0, 1, 0]) <= result.vector_error[0, 0]


@quiet
def test_lanes_do_not_seed_a_mode_that_the_true_sweep_lacks(tiny_pieces, tmp_path, monkeypatch):
    tiny_pieces(slab=100_000, block=4_000_000, segment=64_000)
    d, mixing = 200, sp.diags_array([0.1, 0.8, 0.1], offsets=[-1, 0, 1], shape=(200, 200))
    calm, burst = (mixing * np.exp(np.r_[0.7, np.full(d - 2, -1), far]) for far in (-1, 2))
    c = so.write_cocycle(tmp_path / "c", [burst if 700 <= n < 900 else calm for n in range(1000)])
    found = []
    for lanes in (1, 3):
        monkeypatch.setattr(
            "streamosel._engine.sweeps.parallel_in_time._slots", lambda *_, lanes=lanes: lanes
        )
        found.append(so.oseledets_vectors(c, 1, steps=[900]))
    assert found[1].seams == found[1].seams_repaired == 2
    assert abs(found[0].vectors - found[1].vectors).max() < 1e-12
    assert abs(found[0].exponents - found[1].exponents) < 1e-12


@pytest.mark.parametrize("period", [50, 200, 400])
def test_intervals_say_when_the_window_sets_them(period):
    A = [np.diag([np.exp(0.5 * np.sin(2 * np.pi * n / period)), 0.1]) for n in range(4000)]
    with pytest.warns(so.StreamoselWarning, match="mode 1 are set by the averaging window"):
        so.sacker_sell_spectrum(A, 2)
    assert abs(so.sacker_sell_spectrum(A, 2, window=period).upper[0]) < 1e-3


@pytest.mark.parametrize(
    ("model", "k"),
    [("henon", 1), ("lorenz63", 2), ("lorenz96", 6), ("hard-disks", 8), ("sparse-exact", 4)],
)
def test_a_long_steady_orbit_gets_no_warning(model, k, tmp_path):
    c = so.generate(model, tmp_path / "c.zarr", length=300 if "exact" in model else 10_000)
    assert "warnings" not in so.lyapunov_exponents(c, k).attrs


@pytest.mark.parametrize(("d", "up"), [(20, 0.01), (60, 0.1), (100, 0.01)])
@pytest.mark.parametrize("crossings", [1, 2, 4])
def test_an_open_flow_that_has_not_flushed_its_start_is_flagged(d, up, crossings):
    with pytest.warns(so.StreamoselWarning, match="not forgotten its start|drifts"):
        so.lyapunov_exponents([channel(d, 1, 0.5, up)[0]] * (crossings * d), 1)


@quiet
@pytest.mark.parametrize("window", [None, 15])
def test_short_data_in_odd_units(window):
    rng, units = np.random.default_rng(0), np.array([1e-4, 1, 1e4, 100])
    A = rng.standard_normal((2000, 4, 4)) * [1.5, 1, 0.5, 0.3]
    true = so.oseledets_vectors(A, 1).vectors.values * units
    unsafe = []
    for first in range(500, 1000, 50):
        own = A[first : first + 40] * units[:, None] / units
        result = so.oseledets_vectors(own, 1, steps=slice(15, None, 3), window=window)
        errors = sines(result.vectors, unit(true[first + result.step.values]))
        unsafe.append(errors > 10 * result.vector_error.values + 1e-13)
    assert np.mean(unsafe) <= 0.02


def test_the_start_stays_out_of_the_intervals():
    M = np.diag(np.exp([0.3, 0, -0.5])) + 10 * np.eye(3, k=1)
    spectrum = so.sacker_sell_spectrum(conjugated([M] * 2000, skew=0)[0], 3)
    assert (spectrum.upper - spectrum.lower).max() < 0.01
