"""Dense matrices in memory, which reach the back ends as they are."""

import numpy as np
import pytest
import scipy.sparse as sp
from known import constant_rates

import streamosel as so

A, _ = constant_rates([4, 2, 1, 0.5, 0.25], 90)


def one_buffer():
    buffer = np.empty((5, 5))

    def matrix(n):
        buffer[:] = A[n]
        return buffer

    return so.as_cocycle(matrix, length=len(A))


def read_only():
    frozen = np.array(A)
    frozen.flags.writeable = False
    return frozen


FORMS = {
    "an array": lambda: np.array(A),
    "column order": lambda: [np.asfortranarray(M) for M in A],
    "read only": read_only,
    "lists": lambda: [M.tolist() for M in A],
    "mixed with sparse": lambda: [sp.csr_array(M) if n % 7 < 3 else M for n, M in enumerate(A)],
    "one buffer": one_buffer,
}


@pytest.mark.parametrize("slab", [100, 3000])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_vectors_and_identity_of_the_store(form, slab, tmp_path, tiny_pieces):
    tiny_pieces(slab=slab, segment=10**6)
    stored, held = so.write_cocycle(tmp_path / "c.zarr", A), so.as_cocycle(FORMS[form]())
    found, known = (so.oseledets_vectors(c, 3, steps=[45], adjoint=True) for c in (held, stored))
    np.testing.assert_allclose(found.vectors, known.vectors, atol=1e-12)
    assert held._source.fingerprint(range(90)) == stored._source.fingerprint(range(90))


def test_a_large_matrix_is_not_copied():
    matrix = np.ones((700, 700))
    (unread,) = so.as_cocycle([matrix] * 3)._source.slabs(range(1, 2))
    assert np.shares_memory(unread.narrow().data, matrix)


@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_an_entry_that_is_not_finite_is_named(value):
    broken = np.array(A)
    broken[61, 3, 2] = value
    with pytest.raises(so.InputError, match=f"step 61 holds {value} in row 3, column 2"):
        so.lyapunov_exponents(broken, 2)
