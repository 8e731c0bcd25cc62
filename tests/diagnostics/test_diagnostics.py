"""The diagnostics, on results whose right answers are known by construction."""

import json
import tracemalloc
from itertools import pairwise

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from known import columns, conjugated, constant_rates, product, six_cells
from scipy.linalg import subspace_angles
from scipy.sparse import eye_array
from scipy.sparse.linalg import aslinearoperator

import streamosel as so
from streamosel._cocycle.cocycle import Cocycle
from streamosel._cocycle.held import HeldMatrices
from streamosel._store.description import Description
from streamosel._store.grid import Axis, Grid

pytestmark = pytest.mark.filterwarnings("error")

FACTORS = np.array([4.0, 2.0, 1.0, 0.5])
MATRICES, BASES = constant_rates(FACTORS, 40)


def made(vectors, steps=None, dt=1.0, subspace=None, adjoint=False):
    """A result that holds these vectors."""
    count, k, _ = vectors.shape
    steps, modes = np.arange(count) if steps is None else np.asarray(steps), np.arange(k) + 1
    return xr.Dataset(
        {
            "vectors": (("time", "mode", "state"), vectors),
            "subspace": ("mode", modes if subspace is None else subspace),
        },
        {"time": steps * dt, "step": ("time", steps), "mode": modes},
        {"kind": "vectors", "dt": dt, "adjoint": int(adjoint)},
    )


def true_result(adjoint=False, **keywords):
    bases = np.linalg.inv(BASES).transpose(0, 2, 1) if adjoint else BASES
    return made(columns(bases), adjoint=adjoint, **keywords)


def dated(matrices, calendar="proleptic_gregorian", dt=1 / 24, epoch="2002-01-01 00:00:00"):
    description = Description(dt=dt, t0=3.0, epoch=epoch, calendar=calendar)
    return Cocycle(HeldMatrices(matrices.__getitem__, len(matrices), description))


def unit(V):
    return V / np.linalg.norm(V, axis=-1, keepdims=True)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("streamosel._diagnostics.reading.BLOCK_BYTES", 900)


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("steps", [range(41), [3, 4, 5, 9, 10, 14, 15, 16, 17, 20, 22, 23]])
@pytest.mark.parametrize("origin", [None, 14])
def test_equivariance_matches_dense_products(adjoint, steps, origin, tiny_pieces):
    tiny_pieces(slab=700)
    steps = list(steps)
    V = unit(np.random.default_rng(1).standard_normal((len(steps), 3, 4)))
    found = so.equivariance(MATRICES, made(V, steps, adjoint=adjoint), origin)
    way = -1 if adjoint else 1
    travel = steps[::way][0 if origin is None else steps[::way].index(origin) :]
    assert found.step.values.tolist() == travel[1:][::way]
    for before, after in pairwise(travel):
        source = before if origin is None else origin
        P = product(MATRICES[min(source, after) : max(source, after)])
        image = unit(V[steps.index(source)] @ (P if adjoint else P.T))
        distance = np.linalg.norm(image - V[steps.index(after)], axis=1)
        np.testing.assert_allclose(found.distance.sel(time=after), distance, atol=1e-12)


@pytest.mark.parametrize("adjoint", [False, True])
def test_true_vectors_pass_and_a_spoiled_one_is_located(adjoint):
    result = true_result(adjoint)
    assert so.equivariance(MATRICES, result).distance.max() < 1e-14
    result.vectors.values[20, 1] *= -1
    found = so.equivariance(MATRICES, result)
    times, modes = np.nonzero(found.distance.values > 1e-14)
    assert found.step.values[times].tolist() == ([19, 20] if adjoint else [20, 21])
    assert modes.tolist() == [1, 1]
    assert found.subspace_distance.max() < 1e-14


def test_a_shared_space_is_judged_as_a_whole():
    matrices, S = constant_rates([4.0, 1.0, 1.0, 0.2], 10)
    S[:, :, 1:3] = S[:, :, 1:3] @ np.random.default_rng(0).standard_normal((11, 2, 2))
    found = so.equivariance(matrices, made(columns(S), subspace=[1, 2, 2, 3]))
    assert found.distance.sel(mode=[2, 3]).min() > 1e-3
    assert found.subspace_distance.max() < 1e-12
    tilted = np.array([np.eye(3)[:2], [[1, 0, 0], [0, np.cos(0.3), np.sin(0.3)]]])
    found = so.equivariance([np.eye(3)], made(tilted, subspace=[1, 1]))
    np.testing.assert_allclose(found.subspace_distance, [[0, 2 * np.sin(0.15)]], atol=1e-15)


def test_the_checks_take_operators_and_extreme_scales():
    result = true_result()
    for matrices in ([aslinearoperator(A) for A in MATRICES], MATRICES * 1e200, MATRICES * 1e-200):
        assert so.equivariance(matrices, result).distance.max() < 1e-14
        assert so.equivariance(matrices, result, 5, 3).step.values.tolist() == [6, 7, 8]


@pytest.mark.parametrize("adjoint", [False, True])
def test_expansion_rate_is_per_unit_of_time(adjoint, tiny_pieces):
    tiny_pieces(segment=500)
    result = true_result(adjoint, dt=0.25)
    found = so.expansion_rate(so.as_cocycle(MATRICES, dt=0.25), result, 20, 8)
    m = np.arange(1, 9)
    arrivals = 20 - m if adjoint else 20 + m
    sizes = (
        np.linalg.norm(np.linalg.inv(BASES), axis=2) if adjoint else np.linalg.norm(BASES, axis=1)
    )
    expected = np.log(FACTORS) + np.log(sizes[arrivals] / sizes[20]) / m[:, None]
    np.testing.assert_allclose(found.rate, expected / 0.25, atol=1e-7)
    np.testing.assert_array_equal(found.time, arrivals * 0.25)


def test_a_poor_vector_leaves_its_exponent_when_its_error_takes_over():
    vectors = np.array([[[1, 0], [2.0**-30, 1]]])
    found = so.expansion_rate([np.diag([2.0, 1.0])] * 300, made(vectors, [0])).rate.sel(mode=2)
    assert abs(found.sel(elapsed=15)) < 1e-9
    assert found.sel(elapsed=300) == pytest.approx(0.9 * np.log(2))


def test_a_vector_that_is_wrongly_annihilated_fails_the_checks():
    result, matrices = made(np.array([np.eye(2)] * 3)), [np.diag([1.0, 0.0])] * 2
    for step in (None, 0):
        found = so.equivariance(matrices, result, step)
        np.testing.assert_array_equal([found.distance, found.subspace_distance], [[[0, 1]] * 2] * 2)
    np.testing.assert_array_equal(so.expansion_rate(matrices, result, 0).rate, [[0, -np.inf]] * 2)


def test_annihilated_modes_leave_the_others_alone():
    matrices = [six_cells()] * 120
    with pytest.warns(so.StreamoselWarning, match="minus infinity"):
        result = so.oseledets_vectors(matrices, 5, steps=slice(55, 65))
    found = so.equivariance(matrices, result)
    for distance in (found.distance.values, found.subspace_distance.values):
        assert distance[:, :3].max() < 1e-12 and np.isnan(distance[:, 3:]).all()
    rates = so.expansion_rate(matrices, result, length=4).rate[-1]
    finite = np.log([1, (1 + 2**0.5) / 3, (2**0.5 - 1) / 3])
    np.testing.assert_allclose(rates, [*finite, -np.inf, -np.inf], atol=1e-4)
    assert np.isnan(so.vector_angles(result).angle).all("time").values.tolist() == [0, 0, 1, 1]
    assert np.isnan(so.subspace_angles(result, [1], [3, 4]).angle).all()
    local = so.finite_time_exponents(result, 10).finite_time_exponents[-1]
    np.testing.assert_allclose(local, [*finite, -np.inf, -np.inf], atol=1e-8)
    assert so.kaplan_yorke_dimension([1, -0.5, -np.inf]) == 2
    assert len(so.plot(found).axes[0].lines) == 3
    with pytest.raises(so.InputError, match="annihilated"):
        so.plot(found, mode=5)


@pytest.mark.parametrize("calendar", ["proleptic_gregorian", "360_day"])
@pytest.mark.parametrize("adjoint", [False, True])
def test_stored_and_dated_results(calendar, adjoint, tmp_path):
    cocycle, path = dated(MATRICES, calendar), tmp_path / "r.zarr"
    result = so.oseledets_vectors(cocycle, 3, steps=slice(18, 23), out=path, adjoint=adjoint)
    found = so.equivariance(cocycle, path)
    assert found.distance.max() < 1e-13
    np.testing.assert_array_equal(found.time, result.time[:-1] if adjoint else result.time[1:])
    rates = so.expansion_rate(cocycle, path, length=10)
    assert rates.attrs["from_step"] in (19, 20, 21) and rates.rate.units == "1/day"
    np.testing.assert_allclose(rates.rate[-1] / 24, np.log(FACTORS[:3]), atol=0.05)
    view = so.oseledets_vectors(cocycle[4:], 3, steps=[16, 17, 30], adjoint=adjoint)
    angles = so.vector_angles(path, view)
    assert angles.step.values.tolist() == [20, 21] and angles.angle.max() < 1e-3
    for diagnostic in (found, rates, angles, so.finite_time_exponents(path, 5)):
        figure = so.plot(diagnostic, tmp_path / "p.svg")
        assert sum(line.get_label().startswith("mode") for line in figure.axes[0].lines) == 3
    for stranger in (dated(MATRICES, epoch="2003-01-01 00:00:00"), dated(MATRICES, "noleap")):
        with pytest.raises(so.InputError, match="does not belong"):
            so.equivariance(stranger, path)


@pytest.mark.parametrize("check", [so.equivariance, so.expansion_rate])
def test_a_result_from_another_cocycle_is_refused(check):
    cocycle = so.as_cocycle(MATRICES)
    result = so.oseledets_vectors(cocycle[:30], 2, steps=[10, 11])
    for stranger, clash in [
        ([np.eye(5)] * 30, "4 states"),
        (cocycle, "30 intervals"),
        (so.as_cocycle(MATRICES[:30], dt=2), "dt = 1"),
        (cocycle[5:35], "step 10 at time"),
        (dated(MATRICES[:30], dt=1), "step 10 at time"),
    ]:
        with pytest.raises(so.InputError, match=f"does not belong.*{clash}"):
            check(stranger, result)


def test_selections_from_a_result_keep_their_modes_and_steps():
    result = so.oseledets_vectors(MATRICES, 3)
    whole = so.expansion_rate(MATRICES, result, 20)
    part = so.expansion_rate(MATRICES, result.sel(mode=2, time=20))
    xr.testing.assert_allclose(part, whole.sel(mode=[2]))
    xr.testing.assert_allclose(
        so.vector_angles(result.sel(mode=[3, 1]).isel(time=7), pairs=[(1, 3)]),
        so.vector_angles(result, pairs=[(1, 3)]).isel(time=[7]),
    )


def test_vector_angles_keep_tiny_ones_and_ignore_signs():
    turns = np.array([1e-14, 1e-9, 0.3, np.pi / 2, np.pi - 0.3])
    vectors = np.array([[[1, 0], [np.cos(a), np.sin(a)]] for a in turns])
    expected = [1e-14, 1e-9, 0.3, np.pi / 2, 0.3]
    np.testing.assert_allclose(so.vector_angles(made(vectors)).angle.sel(pair="1-2"), expected)
    between = so.vector_angles(made(vectors[:, :1]), made(vectors[1:4, 1:], [1, 2, 3]))
    np.testing.assert_allclose(between.angle[:, 0], expected[1:4])
    drawn = so.plot(between).axes[0]
    np.testing.assert_allclose(drawn.lines[0].get_ydata(), expected[1:4])
    assert drawn.get_yscale() == "log"


def test_adjoint_vectors_are_orthogonal_to_the_other_modes():
    found = so.vector_angles(true_result(), true_result(adjoint=True), pairs=[(1, 2), (3, 1)])
    np.testing.assert_allclose(found.angle, np.pi / 2, atol=1e-14)


def test_principal_angles_from_tiny_to_right():
    turns = np.array([1e-12, 1e-5, np.pi / 2 - 1e-10])
    first = np.eye(7)[:3]
    second = np.cos(turns)[:, None] * first + np.sin(turns)[:, None] * np.eye(7)[3:6]
    rng = np.random.default_rng(0)
    turn, mix = np.linalg.qr(rng.standard_normal((7, 7))).Q, np.eye(3) + 0.3 * rng.random((3, 3))
    result = made(unit(np.vstack([mix @ first, mix.T @ second]) @ turn)[None])
    found = so.subspace_angles(result, [1, 2, 3], [4, 5, 6])
    np.testing.assert_allclose(found.angle[0], turns, rtol=0, atol=2e-15)
    assert len(so.plot(found).axes[0].lines) == 3


@pytest.mark.parametrize(("first", "second"), [([1], [2, 3, 4]), ([1, 3, 4], [5, 2]), (2, 5)])
def test_principal_angles_match_scipy(first, second):
    V, W = np.random.default_rng(0).standard_normal((2, 12, 5, 9))
    found = so.subspace_angles(made(V), first, second, made(W)).angle
    rows, others = np.atleast_1d(first) - 1, np.atleast_1d(second) - 1
    expected = [subspace_angles(v[rows].T, w[others].T)[::-1] for v, w in zip(V, W, strict=True)]
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_angles_that_mean_nothing_are_flagged():
    result = true_result(subspace=[1, 2, 2, 3])
    with pytest.warns(so.StreamoselWarning, match="modes 2, 3,"):
        so.vector_angles(result)
    with pytest.warns(so.StreamoselWarning, match="modes 2, 3,"):
        so.subspace_angles(result, [1, 2], [4])
    assert so.subspace_angles(result, [2, 3], [2, 3], result).angle.max() < 1e-14
    result.vectors.values[5, 2] = result.vectors.values[5, 1]
    with pytest.warns(so.StreamoselWarning, match="At 1 of 41 steps"):
        found = so.subspace_angles(result, [1], [2, 3])
    assert np.flatnonzero(np.isnan(found.angle)).tolist() == [5]


@pytest.mark.parametrize(("window", "every"), [(1, 1), (7, 1), (30, 4), (200, 1)])
def test_finite_time_exponents_are_moving_means(window, every):
    result = so.lyapunov_exponents(so.as_cocycle(constant_rates(FACTORS, 200)[0], dt=0.5), 3)
    local = result.local_exponents.values
    local[50, 2] = -np.inf
    found = so.finite_time_exponents(result, window, every=every)
    starts = np.arange(0, 201 - window, every)
    expected = [local[start : start + window].mean(axis=0) for start in starts]
    np.testing.assert_allclose(found.finite_time_exponents, expected, atol=1e-13)
    np.testing.assert_array_equal(found.time, 0.5 * starts)


@pytest.mark.parametrize("adjoint", [False, True])
def test_finite_time_exponents_follow_a_change_of_rate(adjoint):
    matrices, _ = conjugated([[2.0, 0.5]] * 100 + [[3.0, 0.5]] * 100, skew=0)
    with pytest.warns(so.StreamoselWarning, match="data drifts.*step (99|100)"):
        result = so.oseledets_vectors(matrices, 1, steps=[100], adjoint=adjoint)
    found = so.finite_time_exponents(result, 20).finite_time_exponents.sel(time=[80, 90, 100])
    np.testing.assert_allclose(np.exp(found[:, 0]), [2, 6**0.5, 3])


@pytest.mark.parametrize(
    ("exponents", "dimension"),
    [([1, 0, -4], 2.25), ([-4, 1, 0], 2.25), ([-1, -2], 0), ([0, -1], 1), ([2, -1, -2, -9], 2.5)],
)
def test_kaplan_yorke_dimension(exponents, dimension):
    assert so.kaplan_yorke_dimension(exponents) == dimension


def test_kaplan_yorke_warns_when_it_hangs_on_the_sign_of_a_zero():
    variables = {"exponents": ("mode", [-1e-4, -1]), "exponent_error": ("mode", [1e-3, 1e-3])}
    with pytest.warns(so.StreamoselWarning, match="ranges from 0 to 1"):
        assert so.kaplan_yorke_dimension(xr.Dataset(variables, {"mode": [1, 2]}, {"dt": 1})) == 0


def test_bad_input_names_the_remedy():
    result, exponents = true_result(), so.lyapunov_exponents(MATRICES, 4)
    for call, message in [
        (lambda: so.equivariance(MATRICES, exponents), "result of oseledets_vectors"),
        (lambda: so.equivariance(MATRICES, result.vectors), "dataset or its path"),
        (lambda: so.equivariance(MATRICES, result.isel(time=[3])), "more steps"),
        (lambda: so.equivariance(MATRICES, result.isel(time=[3, 2])), "sortby"),
        (lambda: so.equivariance(MATRICES, result, length=3), "Give step too"),
        (lambda: so.equivariance(MATRICES, result, memory="10MB"), "raise --memory"),
        (lambda: so.expansion_rate(MATRICES, result.isel(time=[3, 9]), 8), "Try step 9"),
        (lambda: so.expansion_rate(MATRICES, result, 40), "further from that end"),
        (lambda: so.vector_angles(result.sel(mode=1)), "Raise k"),
        (lambda: so.vector_angles(result, pairs=(1, 2)), "list of pairs"),
        (lambda: so.vector_angles(result, pairs=[(0, 1)]), "at least 1"),
        (lambda: so.vector_angles(result, result.isel(state=[0, 1])), "same states"),
        (lambda: so.vector_angles(result.isel(time=1), result.isel(time=2)), "share no time"),
        (lambda: so.subspace_angles(result, [1, 1], [2]), "different modes"),
        (lambda: so.subspace_angles(result, [1], [5]), "different modes"),
        (lambda: so.finite_time_exponents(exponents, 41), "from 1 to 40"),
        (lambda: so.finite_time_exponents(exponents.thin(interval=2), 3), "every="),
        (lambda: so.kaplan_yorke_dimension(exponents), "at least 4. Raise k"),
        (lambda: so.kaplan_yorke_dimension(exponents.sel(mode=[3, 4])), "from the first on"),
        (lambda: so.kaplan_yorke_dimension([1, np.nan]), "without NaN"),
        (lambda: so.plot(so.vector_angles(result), steps=[1]), "leave out steps"),
    ]:
        with pytest.raises(so.InputError, match=message):
            call()


def test_a_lazy_result_is_never_loaded_whole(monkeypatch):
    monkeypatch.setattr("streamosel._diagnostics.reading.BLOCK_BYTES", 1 << 20)
    dim, length = 8192, 512
    result = made(da.ones((length + 1, 2, dim), chunks=(8, 2, dim)))
    matrices = [eye_array(dim, format="csr")] * length
    so.equivariance(matrices[:1], result.isel(time=[0, 1]))  # compiles
    tracemalloc.start()
    worst = max(
        so.equivariance(matrices, result).distance.max(), so.vector_angles(result).angle.max()
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert worst < 1e-14 and peak < 0.75 * result.vectors.nbytes


def test_a_long_curve_keeps_its_worst_point():
    vectors = np.tile(np.eye(2), (9001, 1, 1))
    vectors[4321, 1] = [1, 1e-6]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("streamosel._diagnostics.reading.BLOCK_BYTES", 1 << 20)
        (line,) = so.plot(so.vector_angles(made(vectors))).axes[0].lines
    assert len(line.get_ydata()) < 9001 and line.get_ydata().min() == pytest.approx(1e-6)


def test_other_boxes_of_one_grid_are_not_the_same_states():
    west, east = (Grid((Axis("x", 0, 5, 5),), np.arange(5) != land) for land in (4, 0))
    one, two = (
        made(np.tile(np.eye(4)[:2], (41, 1, 1)))
        .assign_coords(grid.coordinates())
        .assign_attrs(grid=json.dumps(grid.record()))
        for grid in (west, east)
    )
    assert not so.vector_angles(one, one.drop_vars("mask")).angle.any()
    with pytest.raises(so.InputError, match="different grids"):
        so.vector_angles(one, two)
    cocycle = Cocycle(HeldMatrices(lambda _: np.eye(4), 40, Description(grid=west)))
    assert not so.equivariance(cocycle, one).distance.any()
    with pytest.raises(so.InputError, match="one grid, and the cocycle another"):
        so.equivariance(cocycle, two)
