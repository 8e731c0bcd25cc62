import warnings

import numpy as np
import pytest
from crashes import until_it_finishes
from known import constant_rates, sines
from scipy.sparse.linalg import LinearOperator

import streamosel as so


@pytest.mark.parametrize("direction", ["backward", "forward"])
@pytest.mark.parametrize("seed", range(6))
def test_the_error_holds_at_every_step(direction, seed):
    A, S = constant_rates(2 * 0.8 ** np.arange(6), 300, seed=seed, skew=[0.3, 1][seed % 2])
    units = 10.0 ** (np.arange(6) * (seed % 3 == 2))
    A, S, k = units[:, None] * A / units, units[:, None] * S, seed + 1
    true = np.linalg.qr(S if direction == "backward" else np.linalg.inv(S).mT).Q.mT[:, :k]
    result = so.lyapunov_vectors(A, k, direction, seed=seed)
    V, errors = result.vectors.values, result.vector_error.values
    assert abs(V @ V.mT - np.eye(k)).max() < 1e-12
    assert (sines(V, true) <= 10 * errors + 1e-13 * units.max()).all()
    assert errors[-20 if direction == "backward" else 20].max() < 1e-11 * units.max()


def test_a_killed_run_resumes_and_extends(tmp_path, monkeypatch, tiny_pieces):
    tiny_pieces()
    monkeypatch.setenv("STREAMOSEL_CHECKPOINT_SECONDS", "0")
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    A, out = constant_rates([2, 1, 0.5, 0.2], 150)[0], tmp_path / "r.zarr"
    assert until_it_finishes(monkeypatch, out, lambda: so.lyapunov_vectors(A[:100], 2, out=out))
    longer = so.lyapunov_vectors(A, 2, out=out)
    assert longer.attrs["extended_from"] == 100
    np.testing.assert_allclose(longer.vectors, so.lyapunov_vectors(A, 2).vectors, atol=1e-12)


def test_annihilated_modes_have_no_vectors():
    with pytest.warns(so.StreamoselWarning, match="annihilates"):
        result = so.lyapunov_vectors([np.diag([2.0, 0.0])] * 50, 2, steps=[25])
    np.testing.assert_allclose(abs(result.vectors[0]), [[1, 0], [np.nan, np.nan]], atol=1e-15)
    assert result.vector_error[0, 1] == 1


def test_bad_requests_are_refused():
    with pytest.raises(so.InputError, match="backward, forward"):
        so.lyapunov_vectors([np.eye(2)], 1, "up")
    with pytest.raises(so.InputError, match="rmatvec"):
        so.lyapunov_vectors([LinearOperator((2, 2), lambda x: x)], 1, "forward")


@pytest.mark.parametrize("seed", range(6))
def test_the_error_holds_where_the_oseledets_vectors_lie_close(seed):
    rng, units = np.random.default_rng(seed), 10.0 ** -np.arange(10)
    A = np.eye(10, k=-1) * rng.beta(6, 2, (3000, 1, 10))  # age classes
    A[:, 0, 2:] = 0.5 * rng.lognormal(0, 1, (3000, 8))
    Q = [rng.standard_normal((10, 4))]
    for step in A:
        Q.append(np.linalg.qr(step @ Q[-1]).Q)
    true = np.linalg.qr(units[:, None] * Q[2500:]).Q.mT
    with warnings.catch_warnings(action="ignore"):
        result = so.lyapunov_vectors(units[:, None] * A[2500:] / units, 4, seed=seed)
    unsafe = sines(result.vectors.values, true) > 10 * result.vector_error.values + 1e-11
    assert unsafe.mean() < 0.01
