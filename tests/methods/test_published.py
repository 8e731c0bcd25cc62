"""The solvers against published values, and every method on the paper's short cylinder case."""

import itertools

import numpy as np
import pytest
from known import product, sines

import streamosel as so


def test_hard_disks(tmp_path):
    cocycle = so.generate("hard-disks", tmp_path / "c.zarr")
    result = so.oseledets_vectors(cocycle, 8, steps=slice(50_000, 50_031))
    exponents = result.exponents.values
    np.testing.assert_allclose(exponents[:2], [0.325, 0.210], atol=0.02)
    np.testing.assert_allclose(exponents[2:6], 0, atol=1e-3)
    np.testing.assert_allclose(exponents, -exponents[::-1], atol=1e-3)
    assert result.subspace.values.tolist() == [1, 2, 3, 3, 3, 3, 4, 5]
    check = so.equivariance(cocycle, result)
    assert check.subspace_distance.max() < 1e-10
    assert check.distance.sel(mode=[1, 2, 7, 8]).max() < 1e-10


def test_lorenz63(tmp_path):
    result = so.lyapunov_exponents(so.generate("lorenz63", tmp_path / "c.zarr"), 3)
    np.testing.assert_allclose(result.exponents[[0, 2]], [0.9056, -14.5723], rtol=0.01)
    assert abs(result.exponents[1]) < 2e-3
    assert so.kaplan_yorke_dimension(result) == pytest.approx(2.062, abs=1e-3)


def test_henon(tmp_path):
    result = so.lyapunov_exponents(so.generate("henon", tmp_path / "c.zarr"), 2)
    np.testing.assert_allclose(result.exponents, [0.41922, -1.62319], rtol=0.01)


@pytest.fixture(scope="module")
def cylinder(tmp_path_factory):
    """An odd number of columns breaks the symmetry that would tie singular values in pairs."""
    path = tmp_path_factory.mktemp("cylinder") / "c.zarr"
    cocycle = so.generate("cylinder", path, length=8, boxes="25x12")
    return cocycle, [A.toarray() for A in cocycle]


def second_vector(cocycle, method, **parameters):
    with pytest.warns(so.StreamoselWarning):  # eight matrices cannot tell the modes apart
        result = so.oseledets_vectors(cocycle, 2, method, steps=[4], window=4, **parameters)
    assert result.vector_error.sel(mode=2) > 0.1
    return result.vectors.values[0, 1], result


def right_vectors(matrices):
    return np.linalg.svd(product(matrices)).Vh


def dense_ginelli(A):
    S = np.linalg.svd(product(A[:4])).U[:, :2]
    return S @ np.linalg.solve(np.linalg.qr(product(A[4:]) @ S).R, [0, 1])


def dense_wolfe(A):
    S = np.linalg.svd(product(A[:4])).U[:, :2]
    a, b = right_vectors(A[4:])[0] @ S
    return S @ [-b, a]


def dense_svd(A):
    w = right_vectors(A[:4])[1]
    for start, stop in itertools.pairwise([0, 2, 4]):
        w, u = product(A[start:stop]) @ w, right_vectors(A[stop : stop + 4])[0]
        w -= u * (u @ w)
    return w


def dense_basic_svd(A):
    return product(A[:4]) @ right_vectors(A)[1]


@pytest.mark.parametrize(
    ("method", "parameters", "dense"),
    [
        ("ginelli", {"start_length": 4}, dense_ginelli),
        ("wolfe", {"start_length": 4}, dense_wolfe),
        ("svd", {"horizon": 4, "projections": [2, 0]}, dense_svd),
        ("svd-basic", {"horizon": 8}, dense_basic_svd),
    ],
)
def test_short_cylinder_matches_dense_products(cylinder, method, parameters, dense):
    cocycle, A = cylinder
    expected = dense(A)
    found, _ = second_vector(cocycle, method, **parameters)
    assert sines(found, expected / np.linalg.norm(expected)) < 1e-7


@pytest.mark.parametrize("method", ["dichotomy", "dichotomy-intersect"])
def test_short_cylinder_dichotomy_needs_no_preconditioner_to_agree(cylinder, method):
    swept, result = second_vector(cylinder[0], method)
    plain, _ = second_vector(cylinder[0], method, preconditioner="none")
    assert result.residual.max() < 1e-10
    assert sines(swept, plain) < 1e-8
