import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from crashes import until_it_finishes
from scipy.linalg import block_diag
from scipy.sparse.linalg import LinearOperator

import streamosel as so

pytestmark = pytest.mark.filterwarnings("error::streamosel.StreamoselWarning")


def turn(size, angle):
    return size * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def periodic(M, T, seed=0):
    """A_n = S_{n+1} M S_n^-1 with S_T = S_0, and the S_n."""
    rng, d = np.random.default_rng(seed), len(M)
    S = np.linalg.qr(rng.standard_normal((T, d, d))).Q
    S = S @ (np.eye(d) + 0.3 * rng.uniform(-1, 1, (T, d, d)) / np.sqrt(d))
    return np.roll(S, -1, 0) @ M @ np.linalg.inv(S), np.concatenate([S, S[:1]])


def multipliers(result):
    return np.exp(result.exponents.values * result.attrs["period"] + 1j * result.phase.values)


@pytest.mark.parametrize("seed", range(12))
def test_modes_are_right_at_every_step_whatever_the_product(seed):
    rng = np.random.default_rng(seed)
    T, sizes = [1, 2, 31, 2001][seed % 4], 3 * np.cumprod(rng.uniform(0.5, 0.95, 4))
    pairs = rng.random(4) < 0.5
    blocks = [
        turn(size, rng.uniform(0.1, 3)) if pair else size * rng.choice([-1, 1])
        for size, pair in zip(sizes, pairs, strict=True)
    ]
    (A, S), (values, Y) = periodic(M := block_diag(*blocks), T, seed), np.linalg.eig(M)
    phases = np.angle(np.exp(1j * T * np.angle(values)))
    order = np.lexsort((-phases, -abs(values).round(9)))[: (k := int(rng.integers(1, len(M) + 1)))]
    result = so.floquet_modes(so.as_cocycle(A, dt=0.5), k, seed=seed)
    wrong = abs(result.exponents.values - 2 * np.log(abs(values[order])))
    assert (wrong <= result.exponent_error + 1e-14).all() and result.exponent_error.max() < 1e-10
    np.testing.assert_allclose(np.exp(1j * result.phase), np.exp(1j * phases[order]), atol=1e-10)
    V, W = result.vectors.values, (S @ Y[:, order]).mT
    W = W / np.linalg.norm(W, axis=2, keepdims=True)
    sines = np.linalg.norm(V - W * (V * W.conj()).sum(axis=2, keepdims=True), axis=2)
    assert (sines < 10 * result.vector_error + 1e-13).all() and result.vector_error.max() < 1e-9
    images = V[:-1] @ A.mT
    np.testing.assert_allclose(images / np.linalg.norm(images, axis=2)[..., None], V[1:], atol=1e-9)
    np.testing.assert_allclose(V[-1], np.exp(1j * result.phase.values)[:, None] * V[0], atol=1e-9)


def test_crowded_and_repeated_multipliers_below_a_far_faster_one_need_no_adjoint():
    factors = np.r_[1e3, 1, 1, 1 - 0.002 * np.arange(1, 398)]
    A = LinearOperator(
        (400, 400), lambda x: factors * x.ravel(), matmat=sp.diags_array(factors).dot
    )
    result = so.floquet_modes([A] * 6, 4)
    np.testing.assert_allclose(result.exponents, np.log(factors[:4]), atol=1e-12)
    assert abs(result.vectors.values[:, 1:3, 3:]).max() < 1e-9


def test_equal_moduli_are_in_the_order_of_their_phases():
    cycle = [np.roll(np.eye(6), 1, 0)]
    phases = so.floquet_modes(cycle, 6).phase
    np.testing.assert_allclose(phases * 3 / np.pi, [0, 1, -1, 2, -2, 3], atol=1e-12)
    with pytest.warns(so.StreamoselWarning, match="equal modulus"):
        np.testing.assert_allclose(so.floquet_modes(cycle, 1).vectors[0, 0], 6**-0.5)


@pytest.mark.parametrize(
    ("A", "true"),
    [
        (np.eye(4) + np.eye(4, k=1), 1),
        (sp.csr_array(np.roll(np.eye(400), 1, 0)), 1),
        (0.05 * np.eye(60, k=1) + 0.8 * np.tri(60) - 0.8 * np.tri(60, k=-2), 1.1994696),
    ],
    ids=["defective", "long cycle", "non-normal"],
)
def test_what_cannot_be_known_is_said(A, true):
    for seed in range(3):
        with pytest.warns(so.StreamoselWarning):
            result = so.floquet_modes([A], 1, seed=seed)
        assert abs(result.exponents[0] - np.log(true)) < result.exponent_error[0]


@pytest.mark.parametrize("factors", [[2, -1, 0, 0], [0, 0, 0, 0]])
def test_annihilated_modes_have_no_vectors(factors):
    with pytest.warns(so.StreamoselWarning, match="annihilates"):
        result = so.floquet_modes(periodic(np.diag(factors), 3)[0], 4)
    np.testing.assert_allclose(np.nan_to_num(multipliers(result)), np.power(factors, 3), atol=1e-12)
    assert np.isnan(result.vectors[:, 2:]).all()


def test_a_killed_run_resumes_to_a_store_that_others_read(tmp_path, monkeypatch, tiny_pieces):
    tiny_pieces()
    monkeypatch.setenv("STREAMOSEL_CHECKPOINT_SECONDS", "0")
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    A, out = periodic(block_diag(2, turn(1, 1), 0.5), 40)[0], tmp_path / "modes.zarr"
    assert until_it_finishes(monkeypatch, out, lambda: so.floquet_modes(A, 3, out=out))
    np.testing.assert_allclose(
        xr.open_zarr(out).vectors, so.floquet_modes(A, 3).vectors, atol=1e-12
    )
    assert so.verify(out)["ok"] and so.info(out)["kind"] == "floquet"
    assert "Floquet mode 2" in so.plot(out).get_suptitle()
    with pytest.raises(so.InputError, match="complex"):
        so.vector_angles(out)
    (out / "vectors" / "c.0.0.0").write_bytes(b"spoilt")
    assert not so.verify(out)["ok"]


@pytest.mark.parametrize("size", [3, 150])
def test_a_chain_in_parts_has_a_density_on_them_all(size):
    parts = np.random.default_rng(size).random((3, size, size))
    result = so.floquet_modes([block_diag(*parts / parts.sum(axis=1, keepdims=True))], 3)
    V = result.vectors.values[0]
    assert V[0].real.min() > 0 and abs(V[0].imag).max() < 1e-12
    np.testing.assert_allclose(V @ V.conj().T, np.eye(3), atol=1e-10)


def dip(fall, steps, recovery, feeds=0.0, count=1):
    """The last states fall far behind the rest, and end `recovery` times greater a step."""
    rest, own = np.linspace(0.5, 0.9, 300 - count), recovery * 0.98 ** np.arange(count)
    feed = sp.csr_array(([feeds], ([0], [299])), shape=(300, 300))
    down, up = (sp.diags_array(np.r_[rest, x]) + feed for x in ([fall] * count, own / fall))
    return [down.tocsr()] * steps + [up.tocsr()] * steps


@pytest.mark.parametrize(("fall", "steps", "count"), [(0.1, 400, 1), (1e-40, 9, 1), (1e-3, 150, 2)])
def test_a_mode_that_underflows_within_the_period_is_found(fall, steps, count):
    with warnings.catch_warnings(action="error"):
        result = so.floquet_modes(dip(fall, steps, 1.2, count=count), count + 1, steps=[0])
    true = np.log([*1.2 * 0.98 ** np.arange(count), 0.81]) / 2
    np.testing.assert_allclose(result.exponents, true, atol=1e-12)
    assert abs(result.vectors[0, 0, 300 - count]) == pytest.approx(1)


def test_a_mode_that_underflows_and_stays_behind_does_no_harm():
    with warnings.catch_warnings(action="error"):
        result = so.floquet_modes(dip(1e-3, 150, 0.5), 1, steps=[0])
    assert result.exponents.item() == pytest.approx(np.log(0.9), abs=1e-12)


def test_a_mode_that_underflows_and_cannot_be_followed_is_warned_of():
    with pytest.warns(so.StreamoselWarning, match="state 299 falls behind"):
        result = so.floquet_modes(dip(1e-3, 150, 1.2, feeds=0.1), 1, steps=[0])
    assert result.exponent_error.item() == np.inf


@pytest.mark.parametrize("substeps", [None, 1, 4])
def test_errors_include_those_of_the_integrator(substeps):
    J = np.array([[-0.1, 2], [-2, -0.1]])
    c = so.tangent_cocycle(lambda t, x: J @ x, [0, 0], 10, 0.1, substeps=substeps)
    with warnings.catch_warnings(action="error"):
        result = so.floquet_modes(c, 1)
    off = abs(result.exponents + 0.1 + 1j * (result.phase - 2)).item()
    assert off < result.exponent_error.item() == result.phase_error.item() < 30 * off
