"""One suite, run against every method."""

import numpy as np
import pytest
import xarray as xr
from known import METHODS, columns, conjugated, constant_rates, outside, product, pushed, sines
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import streamosel as so

every_method = pytest.mark.parametrize("method", METHODS)
short_data = pytest.mark.filterwarnings("ignore::streamosel.StreamoselWarning")
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def tolerance(method):
    return 1e-10 if method.startswith("dichotomy") else 1e-13


@every_method
@pytest.mark.parametrize("window", [None, 350])
def test_exact_model(exact, method, window):
    result = so.oseledets_vectors(exact, 4, method, steps=[350], window=window)
    assert sines(result.vectors, so.true_vectors(exact, 4, [350])).max() < tolerance(method)
    assert abs(result.exponents - np.log([8, 7, 6, 5])).max() < 1e-3


@every_method
def test_every_mode_at_every_step(method, tiny_pieces, tmp_path):
    tiny_pieces()
    A, S = constant_rates([4, 2, 1, 0.5, 0.25], 170)
    c = so.write_cocycle(tmp_path / "c.zarr", A, dt=0.5, t0=3)
    result = so.oseledets_vectors(c, 5, method, out=tmp_path / "r.zarr")
    errors = sines(result.vectors, columns(S))
    assert errors[55:-55].max() < tolerance(method)
    assert (errors <= 10 * result.vector_error + 1e-13).mean() > 0.99
    assert abs(np.linalg.norm(result.vectors, axis=2) - 1).max() < 1e-13
    assert abs(pushed(A, result) - result.vectors.values[1:])[55:-55].max() < 1e-9
    assert result.time.values.tolist() == [3 + n / 2 for n in range(171)]
    assert np.allclose(result.exponents, 2 * np.log([4, 2, 1, 0.5, 0.25]), atol=0.01)
    xr.testing.assert_identical(result, xr.open_zarr(tmp_path / "r.zarr"))


@every_method
def test_matrices_that_stream_in_bands(method, tiny_pieces, tmp_path):
    tiny_pieces(slab=1500, segment=2000)
    c = so.generate("sparse-exact", tmp_path / "c.zarr", dim=40, length=70, leading=4, gap=1.2)
    steps = [30, 31, 35, 40]
    result = so.oseledets_vectors(c, 2, method, steps=steps)
    assert sines(result.vectors, so.true_vectors(c, 2, steps)).max() < 1e-11


@every_method
def test_chosen_steps_agree_with_all_steps(method, tiny_pieces):
    tiny_pieces()
    A, _ = constant_rates([4, 2, 1, 0.5], 200)
    whole = so.oseledets_vectors(A, 3, method).vectors.values
    for steps in ([140, 60, 61, 60], slice(60, 140, 7), [-100]):
        some = so.oseledets_vectors(A, 3, method, steps=steps)
        assert some.step.values.tolist() == sorted(set(np.arange(201)[steps].tolist()))
        assert abs(some.vectors.values - whole[some.step.values]).max() < 1e-10


@every_method
@short_data
def test_a_window_sees_only_its_own_matrices(method):
    A, _ = constant_rates([8, 2, 0.5, 0.1], 60)
    B = A.copy()
    B[:24], B[34:] = constant_rates([8, 2, 0.5, 0.1], 60, seed=1)[0][[*range(24)]], A[:26]
    first, second = (so.oseledets_vectors(M, 3, method, [30], (6, 4)).vectors for M in (A, B))
    assert np.array_equal(first, second)
    B[24] = A[0]
    assert sines(first, so.oseledets_vectors(B, 3, method, [30], (6, 4)).vectors).max() > 1e-9


@every_method
@short_data
def test_windows_follow_the_cocycles_signs(method, tiny_pieces):
    tiny_pieces(segment=1000)
    A, S = constant_rates([8, -2, 0.5, 0.1], 40)
    result = so.oseledets_vectors(A, 3, method, steps=slice(8, 32), window=8)
    assert ((pushed(A, result) * result.vectors.values[1:]).sum(axis=2) > 0.99).all()
    assert sines(result.vectors, columns(S)[8:32, :3]).max() < 0.02
    sparse = so.oseledets_vectors(A, 3, method, steps=slice(8, 32, 5), window=8)
    assert abs(sparse.vectors.values - result.vectors.values[::5]).max() < 1e-12


@every_method
def test_adjoint_vectors(method, tiny_pieces):
    tiny_pieces()
    A, S = constant_rates([4, 2, 1, 0.5], 150)
    result = so.oseledets_vectors(A, 3, method, steps=slice(55, 90), adjoint=True)
    duals = columns(np.linalg.inv(S).transpose(0, 2, 1))[55:90, :3]
    assert sines(result.vectors, duals).max() < tolerance(method)
    U = result.vectors.values
    assert (np.einsum("nji,nik,njk->nj", U[1:], A[55:89], U[:-1]) > 0).all()


@every_method
@pytest.mark.parametrize("scale", [1e170, 1e-170])
def test_extreme_entries(method, scale):
    A, S = constant_rates([4, 2, 1], 120)
    result = so.oseledets_vectors(A * scale, 3, method, steps=[60])
    assert sines(result.vectors, columns(S)[60]).max() < 1e-10
    assert np.allclose(result.exponents - np.log(scale), np.log([4, 2, 1]), atol=0.01)


@every_method
@short_data
def test_singular_matrices(method):
    A, S = constant_rates([4, 2, 1, 0, 0], 120)
    result = so.oseledets_vectors(A, 4, method, steps=[60, 61])
    assert sines(result.vectors[:, :3], columns(S)[60:62, :3]).max() < 1e-10
    assert np.isnan(result.vectors[:, 3]).all()
    assert result.exponents[3] == -np.inf


@every_method
@short_data
@pytest.mark.parametrize("noise", [0, 0.3])
def test_equal_exponents_share_a_space(method, noise):
    rates = np.log([8, 2, 2, 0.5]) + noise * np.random.default_rng(1).standard_normal((400, 4))
    A, S = conjugated(np.exp(rates))
    result = so.oseledets_vectors(A, 4, method, steps=slice(100, 300, 20))
    V, S = result.vectors.values, S[100:300:20]
    assert result.subspace.values.tolist() == [1, 2, 2, 3]
    assert outside(V[:, 1:3], S[:, :, 1:3]).max() < 1e-9
    assert sines(V[:, [0, 3]], columns(S)[:, [0, 3]]).max() < 1e-9
    assert result.subspace_error.max() < 1e-8
    if noise:  # their separation wanders, so the data cannot show that they repeat
        assert result.multiplicity.values.tolist() == [1, 1, 1, 1]
        assert (sines(V, columns(S)) <= 10 * result.vector_error + 1e-13).all()
    else:
        assert result.multiplicity.values.tolist() == [1, 2, 2, 1]
        assert np.linalg.cond(V[:, 1:3]).max() < 11
        assert result.vector_error.max() < 1e-8


@pytest.mark.parametrize("method", [*METHODS, "svd-basic"])
@pytest.mark.parametrize("window", [None, 2])
@pytest.mark.parametrize(("d", "T"), [(1, 1), (1, 5), (3, 1), (3, 2), (50, 1), (50, 3)])
@short_data
def test_the_smallest_cocycles(method, window, d, T):
    A = np.random.default_rng(0).standard_normal((T, d, d))
    result = so.oseledets_vectors(A, min(d, 3), method, window=window)
    assert abs(np.linalg.norm(result.vectors, axis=2) - 1).max() < 1e-12
    if T == 1:
        assert np.allclose(np.exp(result.exponents), np.linalg.svd(A[0]).S[:3])


@every_method
def test_operators_need_no_store(method):
    A, S = constant_rates([4, 2, 1], 110)
    for cocycle in (
        [aslinearoperator(M) for M in A],
        so.as_cocycle(lambda n: aslinearoperator(A[n]), length=110),
    ):
        result = so.oseledets_vectors(cocycle, 2, method, steps=[55])
        assert sines(result.vectors, columns(S)[55, :2]).max() < tolerance(method)


@every_method
def test_operators_without_an_adjoint(method):
    A, S = constant_rates([4, 2, 1], 110)
    operators = [LinearOperator((3, 3), matvec=M.dot, dtype=float) for M in A]
    if method == "ginelli":
        assert sines(so.oseledets_vectors(operators, 3).vectors[55], columns(S)[55]).max() < 1e-13
    else:
        with pytest.raises(so.InputError, match="rmatvec"):
            so.oseledets_vectors(operators, 2, method, steps=[55])


@every_method
def test_the_same_seed_gives_the_same_bits(method):
    A, _ = constant_rates([4, 2, 1, 0.5], 50)
    a, b, c = (so.oseledets_vectors(A, 2, method, seed=seed) for seed in (1, 1, 2))
    xr.testing.assert_identical(a, b)
    assert not np.array_equal(a.vectors, c.vectors)


def test_the_basic_svd_breaks_down_and_says_so(exact):
    def error(N):
        result = so.oseledets_vectors(exact, 2, "svd-basic", [350], N)
        return sines(result.vectors, so.true_vectors(exact, 2, [350]))[0, 1], result

    assert error(120)[0] < 1e-6
    with pytest.warns(so.StreamoselWarning, match="breaks down from mode 2"):
        broken, result = error(350)
    assert broken > 1e-2
    assert result.vector_error[0, 1] >= 0.99 * broken


@short_data
@pytest.mark.parametrize("d", [12, 150])
def test_short_windows_match_the_dense_algorithms(d):
    """Random matrices have crowded singular values, which one pass would not resolve."""
    A = np.random.default_rng(0).standard_normal((8, d, d)) / np.sqrt(d)

    def found(method, **options):
        return so.oseledets_vectors(A, 3, method, [4], 4, **options).vectors.values[0]

    def right(a, b):
        return np.linalg.svd(product(A[a:b])).Vh[:3]

    def unit(V):
        return V / np.linalg.norm(V, axis=1, keepdims=True)

    assert sines(found("svd-basic"), unit(right(0, 8) @ product(A[:4]).T)).max() < 1e-8

    S, U = np.linalg.svd(product(A[:4])).U[:, :3], right(4, 8)
    wolfe = [S[:, 0]] + [
        S[:, : j + 1] @ np.linalg.svd(U[:j] @ S[:, : j + 1]).Vh[-1] for j in (1, 2)
    ]
    assert sines(found("wolfe"), wolfe).max() < 1e-8

    R = np.linalg.qr(product(A[4:]) @ S).R
    assert sines(found("ginelli"), unit((S @ np.linalg.inv(R)).T)).max() < 1e-8

    V = right(0, 4)
    for a, b in ((0, 2), (2, 4)):
        V, U = V @ product(A[a:b]).T, right(b, b + 4)
        V = unit(V - np.tril(V @ U.T, -1) @ U)
    assert sines(found("svd", horizon=4, projections=[2, 0]), V).max() < 1e-8


@short_data
def test_singular_vectors_that_are_both_crowded_and_far_apart():
    A, S = constant_rates([1e3, 1, 0.99, 1e-3, *np.full(56, 1e-4)], 30, skew=0)
    result = so.oseledets_vectors(A, 4, steps=[15], window=15)
    assert sines(result.vectors, columns(S)[15, :4]).max() < 1e-8


@pytest.mark.parametrize("options", [{"start": "random"}, {"start_length": 5}])
def test_the_papers_two_starts(exact, options):
    result = so.oseledets_vectors(exact, 4, steps=[350], **options)
    assert sines(result.vectors, so.true_vectors(exact, 4, [350])).max() < 1e-13


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "from 1 to 8"),
        ({"k": 9}, "from 1 to 8"),
        ({"k": 2.5}, "whole number"),
        ({"method": "qr"}, "one of ginelli"),
        ({"steps": [701]}, "no step 701"),
        ({"steps": [1.5]}, "whole numbers"),
        ({"steps": slice(5, 5)}, "selects none"),
        ({"window": 0}, "window"),
        ({"horizon": 3}, "belongs to svd"),
        ({"method": "svd", "horizon": 3}, "window=N"),
        ({"method": "dichotomy", "shifts": (2, 1)}, "lower, upper"),
        ({"method": "dichotomy", "preconditioner": "ilu"}, "sweep, none, amg"),
        ({"seed": -1}, "seed"),
        ({"memory": "lots"}, "600MB"),
        ({"client": "localhost"}, "distributed.Client"),
    ],
)
def test_bad_options(exact, options, message):
    with pytest.raises(so.InputError, match=message):
        so.oseledets_vectors(exact, **{"k": 2, **options})
