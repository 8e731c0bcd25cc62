import numpy as np
import pytest
import scipy.sparse.linalg
from known import run_of

from streamosel._methods.dichotomy import conjugate_gradients
from streamosel._methods.dichotomy.conjugate_gradients import Image, minimise

D = 40


def problem(seed, columns):
    """K contains the identity, and has singular values up to a thousand."""
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.standard_normal((D, D))).Q
    K = np.vstack([np.eye(D), np.logspace(3, -1, D)[:, None] * turn])
    return K, rng.standard_normal((2 * D, columns))


def solve(K, g, width=1, most=500):
    def image(X):
        return Image(X.T @ X, X[None][:0], lambda: K.T @ X)

    run = run_of(np.eye(1)[None])
    return minimise(run, lambda y: image(K @ y), image(g), np.empty((D, 0)), width, 1e-13, most)


@pytest.mark.parametrize(("seed", "width"), [(0, 1), (1, 6), (2, 7), (3, D)])
def test_zero_tiny_and_repeated_columns_get_the_least_squares(seed, width):
    K, g = problem(seed, 2)
    mixture = np.array([[1, 0, 0, 1], [0, 1e-6, 0, 0]])
    found = solve(K, g @ mixture, width)
    assert found.solved
    expected = -np.linalg.lstsq(K, g)[0] @ mixture
    assert (abs(found.y - expected) <= 1e-9 * mixture.sum(axis=0)).all()


@pytest.mark.parametrize("most", [1, 2, 4])
def test_each_iterate_is_that_of_lsqr(most):
    K, g = problem(0, 1)
    found = solve(K, g, most=most)
    expected = scipy.sparse.linalg.lsqr(K, -g, atol=0, btol=0, iter_lim=most)[0]
    assert (found.iterations, found.solved) == (most, False)
    assert abs(found.y[:, 0] - expected).max() < 1e-13


def test_blocks_and_orthogonal_gradients_save_iterations(monkeypatch):
    K, g = problem(0, 1)
    assert solve(K, g).iterations <= D
    assert solve(K, g, width=8).iterations <= D // 8
    monkeypatch.setattr(conjugate_gradients, "_BASIS_BYTES", 8 * D * 5)
    forgetful = solve(K, g)
    assert forgetful.iterations > 2 * D
    assert abs(forgetful.y + np.linalg.lstsq(K, g)[0]).max() < 1e-9


def test_overflow_is_not_convergence():
    K, g = problem(0, 1)
    assert not solve(1e160 * K, 1e-100 * g).solved
