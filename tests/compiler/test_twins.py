"""A kernel and its plain twin give the same bits, since either may serve any call."""

import copy

import numpy as np
import pytest

from streamosel._compiler import twins
from streamosel._compiler.jit import kernel
from streamosel._errors import StreamoselWarning
from streamosel._models.tangent import loops
from streamosel._models.tangent import tangent_kernels as tangent
from streamosel._store.matrices.csr_kernels import digest, rebase_within_bounds
from streamosel._store.matrices.packing_kernels import FAR, MOST_VALUES, add_up, follow, look_up

rng = np.random.default_rng(0)
x, y, z = rng.standard_normal((3, 40))
indptr, columns = np.array([0, 7, 7, 30, 40]), rng.integers(0, 200, 40).astype(np.int32)
differences = np.array([FAR, 3, -9, FAR, FAR, 5], np.int16)
block = rng.standard_normal((70, 5))
slots, table = np.full(2 * MOST_VALUES, -1, np.int32), np.zeros(MOST_VALUES, np.uint64)
bent = np.array([x + y, np.where(z > 1, np.nan, x - y + (z < -1))])

CALLS = [
    (digest, 10**12, indptr, columns, x),
    (rebase_within_bounds, indptr + 5, 5, columns.astype(np.uint8), 256),
    (rebase_within_bounds, indptr, 0, columns, int(columns.max())),
    (rebase_within_bounds, indptr, 0, -columns, 200),
    (rebase_within_bounds, indptr, 1, columns, 200),
    (rebase_within_bounds, indptr, -1, columns, 200),
    (rebase_within_bounds, indptr[[0, 3, 1, 4]], 0, columns, 200),
    (add_up, np.full(9, 200, np.uint8), np.ones(10, np.int64)),
    (follow, differences, np.array([70_000, 5, 90_000], np.int32), np.zeros(6, np.int32)),
    (look_up, x[columns % 9].view(np.uint64), slots, table, 0, np.zeros(40, np.uint16)),
    *((tangent.take_stage, stage, 0.1, x, y, z, np.zeros(40)) for stage in range(4)),
    (tangent.transpose, block, np.zeros((5, 70))),
    (tangent.copy_columns, block, 1, np.zeros((70, 6)), 3, 2),
    (tangent.is_finite, x),
    (tangent.is_finite, np.append(x, np.inf)),
    (tangent._compress, block[:8], np.zeros(8, np.int64), np.zeros(40, np.int32), np.zeros(40)),
    (tangent.reaches, x, abs(y) * 1e-9, 2.0**-30),
    (tangent.beside_kink, x, y, np.zeros(40)),
    (tangent.central, bent, x, 0.1, 1.0, abs(y), 1e-3, False, np.zeros(40, bool), np.zeros(40)),
]


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call[0].kernel.__name__)
def test_twins_agree(call):
    pair, *arguments = call
    one, other = copy.deepcopy(arguments), copy.deepcopy(arguments)
    assert np.array_equal(pair.kernel(*one), pair.plain(*other))
    assert all(np.array_equal(a, b, equal_nan=True) for a, b in zip(one, other, strict=True))


@pytest.mark.parametrize("count", [2, 4])
def test_both_twins_refuse_the_wrong_number_of_far_columns(count):
    for version in follow.kernel, follow.plain:
        assert not version(differences, np.zeros(count, np.int32), np.zeros(6, np.int32))


def test_a_step_in_python_floats_is_the_same_as_by_the_kernel():
    found = []
    for dim in 5, 500:  # which only chooses between the two
        state, work = x[:5].copy(), np.zeros((9, 5))
        substep = loops.python_loops(
            lambda t, x: np.sin(t * x[::-1]), None, None, False, dim
        ).substep
        for n in range(50):
            substep(0.37 * n, 0.37, state, (), work)
        found.append(np.vstack([state, work[:8]]))
    assert np.array_equal(*found)


def test_the_kernel_takes_over_once_there_is_work_enough(monkeypatch):
    monkeypatch.delenv("STREAMOSEL_BACKEND")
    pair = twins.twin(lambda x: "plain")(lambda x: "kernel")
    served = [pair(np.empty(size)) for size in (10, 10**6, 10**7, 10)]
    assert served == ["plain", "plain", "kernel", "kernel"]


def test_the_twin_stands_in_for_a_kernel_that_does_not_compile(monkeypatch):
    monkeypatch.setenv("STREAMOSEL_BACKEND", "compiled")
    pair = twins.twin(np.sum)(kernel(lambda x: x.no_such_thing))
    with pytest.warns(StreamoselWarning, match="Numba cannot compile"):
        assert pair(np.ones(3)) == 3
