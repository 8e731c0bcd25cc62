import numpy as np
import pytest
import scipy.sparse.linalg
from known import constant_rates, run_of

from streamosel._engine.checkpoints.tables import Long
from streamosel._engine.checkpoints.workspace import Workspace
from streamosel._methods.dichotomy.bidiagonal import bidiagonal
from streamosel._methods.dichotomy.lsqr import Operator, lsqr

WHOLE = range(1)


def long(array):
    return Long.of([WHOLE], lambda _: array[None])


def solve(M, b, tol=1e-13, most=500):
    B = Operator(lambda x: long(M @ x[WHOLE, 0]), lambda u: long(M.T @ u[WHOLE, 0]))
    found = lsqr(run_of(np.eye(1)[None]), B, long(b), tol, most)
    return found.x[WHOLE, 0], found


@pytest.mark.parametrize("seed", range(5))
def test_the_solution_has_the_least_norm(seed):
    rng = np.random.default_rng(seed)
    M, b = rng.standard_normal((10, 25)), rng.standard_normal((10, 3)) * [1, 1e-9, 0]
    x, found = solve(M, b)
    assert found.solved.all()
    assert (abs(x - np.linalg.pinv(M) @ b) <= 1e-11 * np.array([1, 1e-9, 0])).all()


@pytest.mark.parametrize("most", [1, 2, 5])
def test_each_iterate_is_scipys(most):
    rng = np.random.default_rng(0)
    M, b = rng.standard_normal((30, 40)), rng.standard_normal((30, 1))
    x, found = solve(M, b, most=most)
    expected, _, _, residual, *_ = scipy.sparse.linalg.lsqr(M, b, atol=0, btol=0, iter_lim=most)
    assert (found.iterations, found.solved.any()) == (most, False)
    assert abs(x[:, 0] - expected).max() < 1e-13
    assert found.phi_bar == pytest.approx(residual)


@pytest.mark.parametrize("cache", [0, 1 << 20], ids=["on-disk", "cached"])
def test_the_bidiagonal_system_across_segments(cache):
    A, _ = constant_rates([2, 0.5], 9)
    M = np.eye(18, 20, k=2) - np.pad(scipy.linalg.block_diag(*(0.9 * A)), [(0, 0), (0, 2)])
    run, segments = run_of(A, Workspace(None, cache)), [range(4), range(4, 5), range(5, 9)]
    r = np.random.default_rng(0).standard_normal((9, 2, 1))
    b = Long.of(segments, lambda s: r[s.start : s.stop])
    w = lsqr(run, bidiagonal(run, segments, 0.9), b, 1e-13, 200).x
    found = np.concatenate([w[segment] for segment in segments]).ravel()
    assert abs(found - np.linalg.pinv(M) @ r.ravel()).max() < 1e-11
