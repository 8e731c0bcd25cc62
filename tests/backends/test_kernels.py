"""Each back end by itself, against NumPy and SciPy."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from streamosel._backends import compiled, plain
from streamosel._backends.stack import Stack, applied, dense_stack
from streamosel._numerics.buffers import recycled
from streamosel._numerics.graded_svd import graded_svd

quick = settings(max_examples=150, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 10**6)
both = pytest.mark.parametrize("backend", [plain, compiled], ids=["plain", "compiled"])


def stack(matrices, transposed):
    A = sp.vstack(list(matrices), format="csr").sorted_indices()
    return Stack(A.indptr.astype(np.int64), A.indices.astype(np.int32), A.data, transposed)


def walk(backend, A, X, count, every=True, guard=False, shared=()):
    R = np.empty((count, X.shape[1], X.shape[1]))
    return backend.start_walk(X, range(count), guard).advance(lambda *_: A, R, every, *shared)[0], R


@both
@quick
@given(seeds, st.integers(1, 600), st.sampled_from([*range(1, 14), 33, 40, 41, 77]), st.booleans())
def test_products_match_scipy(backend, seed, d, m, transposed):
    rng = np.random.default_rng(seed)
    density = min(1, rng.choice([0.3, 3, 11]) / d)
    A = [sp.random_array((d, d), density=density, random_state=rng) for _ in range(2)]
    X, Y = rng.standard_normal((2, d, m)), np.full((2, d, m), np.nan)
    backend.multiply_each(stack(A, transposed), transposed, X, Y)
    for n in range(2):
        assert abs(Y[n] - (A[n].T if transposed else A[n]) @ X[n]).max() < 1e-13


@both
@settings(quick, max_examples=40)
@given(seeds, st.integers(1, 300), st.sampled_from([1, 3, 21, 40]), st.booleans())
def test_dense_products_match_numpy_and_their_full_sparse_form(backend, seed, d, m, transposed):
    rng = np.random.default_rng(seed)
    A, X = rng.standard_normal((3, d, d)), rng.standard_normal((3, d, m))
    A[1, 0, 0] = 0  # so that this one is not full
    forms = dense_stack(A)._replace(transposed=transposed), stack(map(sp.csr_array, A), transposed)
    dense, full = np.full((2, *X.shape), np.nan)
    for form, Y in zip(forms, (dense, full), strict=True):
        backend.multiply_each(form, transposed, X, Y)
        assert abs(Y - (A.mT if transposed else A) @ X).max() < 1e-12
    assert np.array_equal(dense[::2], full[::2])


@settings(quick, max_examples=40)
@given(seeds, st.sampled_from([0.002, 0.05, 1]), st.sampled_from([3, 41]), st.booleans())
def test_threads_that_share_a_band_change_no_bit(seed, density, m, transposed):
    rng, (rows, d) = np.random.default_rng(seed), (130, 300)
    A = sp.random_array((rows, d), density=density, random_state=rng)
    X = rng.standard_normal((rows if transposed else d, m))
    start = rng.standard_normal((d, m)) if transposed else np.full((rows, m), np.nan)
    found = []
    for threads in 1, 2, 7:
        found.append(start.copy())
        compiled.multiply_band(stack([A], transposed), X, found[-1], map, threads)
    assert abs(found[0] - (start + A.T @ X if transposed else A @ X)).max() < 1e-12
    assert all(np.array_equal(found[0], other) for other in found)


@both
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("index", "code", "tabled"),
    [("u1", "u1", False), ("u2", "u2", False), ("i4", "f4", False), ("u2", "u1", True)],
)
def test_narrow_entries_give_the_same_steps_as_their_values(
    backend, transposed, index, code, tabled
):
    rng, d = np.random.default_rng(0), 256 if index == "u1" else 40_000
    # The second matrix annihilates a column, which takes the careful QR and the magnitudes.
    thin = sp.csr_array((np.ones(4), ([0, 1, d - 1, d - 1], [0, d - 1, 0, d - 1])), shape=(d, d))
    A = stack([sp.random_array((d, d), density=4 / d, random_state=rng), thin], transposed)
    codes = rng.integers(1, 65_536 if code == "u2" else 256, len(A.data)).astype(code)
    scale, table = (1.0, rng.standard_normal(256)) if tabled else (2.0**-9, None)
    narrow = Stack(A.indptr, A.indices.astype(index), codes, transposed, scale, table)
    wide = A._replace(data=table[codes] if tabled else codes.astype(float) * scale)
    X = np.linalg.qr(rng.standard_normal((d, 3))).Q.copy()
    (Q, R), (_, known) = walk(backend, narrow, X, 2), walk(backend, wide, X, 2)
    assert abs(R - known).max() < 1e-13 * abs(known).max()
    assert R[1 - transposed, 2, 2] == 0 < R[1 - transposed, 1, 1]
    assert abs(Q[1].T @ Q[1] - np.eye(3)).max() < 1e-13


@both
@pytest.mark.parametrize("transposed", [False, True])
def test_products_too_large_for_the_cache(backend, transposed):
    rng = np.random.default_rng(0)
    A = sp.random_array((130_001, 130_001), density=2e-5, random_state=rng)
    X = rng.standard_normal((130_001, 9))
    Y = np.zeros_like(X)
    backend.multiply_band(stack([A], transposed), X, Y)
    assert abs(Y - (A.T if transposed else A) @ X).max() < 1e-13


def combination_error(backend, rng, d, k, spare):
    C, Q = rng.standard_normal((2, k, k)), rng.standard_normal((2, d, k + spare))
    V = recycled(2, k, d)
    V[:] = np.nan
    backend.combine(C, Q, V)
    return abs(V - np.einsum("nji,nxi->njx", C, Q[:, :, :k])).max()


@both
@quick
@given(seeds, st.integers(1, 70), st.integers(1, 14), st.integers(0, 2))
def test_combinations_match_numpy(backend, seed, d, k, spare):
    assert combination_error(backend, np.random.default_rng(seed), d, k, spare) < 1e-13


@pytest.mark.parametrize("d", [400_000, 400_001])
def test_combinations_too_large_for_the_cache(d):
    assert combination_error(compiled, np.random.default_rng(0), d, 3, 1) < 1e-13


@both
@quick
@given(
    seeds,
    st.integers(1, 20) | st.just(35),
    st.integers(0, 1500),
    st.floats(0, 20),
    st.integers(-250, 250),
)
def test_qr_is_accurate_however_the_block_is_conditioned(backend, seed, m, extra, digits, exponent):
    rng = np.random.default_rng(seed)
    U, V = (np.linalg.qr(rng.standard_normal((n, m))).Q for n in (m + extra, m))
    block, scale = U * np.logspace(0, -digits, m) @ V, 10.0**exponent

    def operand(X, Y):
        Y[:] = block * scale
        return applied(0.0, False)

    Q, _ = backend.start_walk(U, range(1)).advance(operand, R := np.empty((1, m, m)))
    assert abs(Q[0].T @ Q[0] - np.eye(m)).max() < 2e-13
    assert abs(Q[0] @ (R[0] / scale) - block).max() < 1e-13
    assert not np.tril(R[0], -1).any()
    assert (R[0].diagonal() >= 0).all()


@pytest.mark.parametrize(("d", "m"), [(9001, 3), (1500, 17)])
@pytest.mark.parametrize("transposed", [False, True])
def test_threads_that_share_steps_change_no_bit(d, m, transposed):
    rng, found = np.random.default_rng(d), []
    # A few heavy rows make a step need two passes, or Gram-Schmidt.
    weights = [np.where(np.arange(d) % (d // 2), 1, 10.0 ** (n % 12)) for n in range(150)]
    A = [sp.diags_array([w, rng.random(d - 7)], offsets=[0, 7], format="csr") for w in weights]
    X = np.linalg.qr(rng.standard_normal((d, m))).Q.copy()
    with ThreadPoolExecutor(5) as pool:
        for every, shared in [(True, ()), (True, (pool.map, 5)), (False, (pool.map, 2))]:
            found.append(walk(compiled, stack(A, transposed), X, 150, every, True, shared))
    (Q, R), *others = found
    assert all(np.array_equal(R, S) and np.array_equal(Q[-1], P[-1]) for P, S in others)
    for n, B in enumerate([B.T for B in A[::-1]] if transposed else A):
        image = B @ (Q[n - 1] if n else X)
        assert abs(Q[n] @ R[n] - image).max() < 1e-12 * abs(image).max()


@settings(quick, max_examples=40)
@given(seeds, st.sampled_from([1, 2, 5, 9, 14]), *[st.booleans()] * 3)
def test_a_lazy_basis_takes_true_steps_however_they_are_handed_to_it(
    seed, m, every, adjoint, banded
):
    rng, d, T = np.random.default_rng(seed), 1100, 40
    A = [
        sp.diags_array([1 + rng.random(d), rng.random(d - 7) / 3], offsets=[0, 7]) for _ in range(T)
    ]
    # Among mild steps: one that needs two passes, one of another scale, and one of rank one.
    hard, large, fatal = rng.choice(T, 3, replace=False)
    A[hard] = A[hard] @ sp.diags_array(np.where(np.arange(d), 1, 1e4))
    A[large] = A[large] * 10.0 ** rng.choice([-200, -12, 12, 200])
    A[fatal] = sp.coo_array(([2.0], ([5], [9])), shape=(d, d))
    A, X = [B.tocsr() for B in A], np.linalg.qr(rng.standard_normal((d, m))).Q.copy()

    def operand(steps, X, Y):
        if banded:
            Y[:] = A[steps[0]] @ X
            return applied(abs(A[steps[0]]).max(), False)
        return stack([A[n].T for n in steps[::-1]] if adjoint else [A[n] for n in steps], adjoint)

    def swept(cuts, every):
        basis, R, Q = compiled.start_walk(X, range(T), lazy=True), np.empty((T, m, m)), [X]
        for a, b in pairwise(range(T + 1) if banded else sorted({0, *cuts, T})):
            frames, turns = basis.advance(partial(operand, range(a, b)), R[a:b], every)
            Q += list(frames @ turns)
            unturned.extend((turns != np.eye(m)).any(axis=(1, 2)))
        return np.array(Q), R

    unturned = []
    Q, R = swept([], True)
    assert sum(unturned) > T / 2
    assert abs(Q.mT @ Q - np.eye(m)).max() < 1e-13
    for n in range(T):
        assert abs(Q[n + 1] @ R[n] - A[n] @ Q[n]).max() < 1e-14 * abs(A[n]).max()
    assert not np.tril(R, -1).any()
    assert np.array_equal(R.diagonal(0, 1, 2) > 0, np.outer(np.arange(T) == fatal, range(m)) == 0)
    P, S = swept(rng.integers(0, T, 12), every)
    assert np.array_equal(R, S) and np.array_equal(Q[-1], P[-1])


@both
def test_singular_values_beyond_the_range_of_a_float(backend):
    factors = np.triu(np.random.default_rng(0).uniform(0.5, 1, (400, 3, 3))) * [[1e3], [1], [1e-3]]
    rows, logs = np.eye(3), np.zeros(3)
    backend.accumulate(factors, rows, logs)
    _, values, V = graded_svd(rows, logs)
    volumes = np.log(factors.diagonal(0, 1, 2)).sum(axis=0)
    assert values.sum() == pytest.approx(volumes.sum(), abs=1e-8)
    assert abs(values - volumes).max() < 2
    assert abs(V.T @ V - np.eye(3)).max() < 1e-14
