"""A kernel and its plain stand-in give the same bits, since either may serve any call."""

import copy

import numpy as np
import pytest

from streamosel._compiler import stand_ins
from streamosel._compiler.jit import kernel
from streamosel._errors import StreamoselWarning
from streamosel._models.tangent import tangent_kernels as tangent
from streamosel._store.matrices.csr_kernels import digest, rebase_within_bounds
from streamosel._store.matrices.packing_kernels import FAR, MOST_VALUES, add_up, follow, look_up

rng = np.random.default_rng(0)
x = rng.standard_normal(40)
indptr, columns = np.array([0, 7, 7, 30, 40]), rng.integers(0, 200, 40).astype(np.int32)
differences = np.array([FAR, 3, -9, FAR, FAR, 5], np.int16)
block = rng.standard_normal((8, 5))
slots, table = np.full(2 * MOST_VALUES, -1, np.int32), np.zeros(MOST_VALUES, np.uint64)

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
    (tangent._compress, block, np.zeros(8, np.int64), np.zeros(40, np.int32), np.zeros(40)),
]


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call[0].kernel.__name__)
def test_stand_ins_agree(call):
    pair, *arguments = call
    one, other = copy.deepcopy(arguments), copy.deepcopy(arguments)
    assert np.array_equal(pair.kernel(*one), pair.plain(*other))
    assert all(np.array_equal(a, b, equal_nan=True) for a, b in zip(one, other, strict=True))


@pytest.mark.parametrize("count", [2, 4])
def test_both_twins_refuse_the_wrong_number_of_far_columns(count):
    for version in follow.kernel, follow.plain:
        assert not version(differences, np.zeros(count, np.int32), np.zeros(6, np.int32))


def test_the_kernel_takes_over_once_there_is_work_enough(monkeypatch):
    monkeypatch.delenv("STREAMOSEL_BACKEND")
    pair = stand_ins.with_stand_in(lambda x: "plain")(lambda x: "kernel")
    served = [pair(np.empty(size)) for size in (10, 10**6, 10**7, 10)]
    assert served == ["plain", "plain", "kernel", "kernel"]


def test_the_twin_stands_in_for_a_kernel_that_does_not_compile(monkeypatch):
    monkeypatch.setenv("STREAMOSEL_BACKEND", "compiled")
    pair = stand_ins.with_stand_in(np.sum)(kernel(lambda x: x.no_such_thing))
    with pytest.warns(StreamoselWarning, match="Numba cannot compile"):
        assert pair(np.ones(3)) == 3
