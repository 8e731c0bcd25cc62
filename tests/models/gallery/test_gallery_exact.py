"""The exact models really have the vectors and exponents that they claim."""

import pickle

import numpy as np
import pytest
from scipy import sparse

import streamosel as so
from streamosel._models.gallery import model_recipe
from streamosel._models.gallery.truth import exact_model


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


@pytest.mark.parametrize(
    ("name", "dim"),
    [("exact", 1), ("exact", 8), *[("sparse-exact", d) for d in (1, 2, 3, 13, 50, 51, 52)]],
)
def test_each_matrix_stretches_each_true_vector_at_its_rate(name, dim):
    recipe = model_recipe(name, length=6, seed=3, dim=dim)
    model = exact_model(recipe.description.provenance)
    known = recipe.description.provenance["exponents"]
    np.testing.assert_array_equal(model.exponents[: len(known)], known)
    assert np.all(np.diff(model.exponents) < 0)
    for step, A in enumerate(recipe.matrices(0, 6)):
        S, following = (model.vectors(n, dim).T for n in (step, step + 1))
        np.testing.assert_allclose(A @ S, following * np.exp(model.exponents), atol=1e-13)
        assert np.linalg.matrix_rank(S) == dim


def test_exact_is_the_papers_model():
    recipe = model_recipe("exact")
    model = exact_model(recipe.description.provenance)
    assert recipe.length == 700
    np.testing.assert_allclose(np.exp(model.exponents), [8, 7, 6, 5, 4, 3, 2, 1])
    middle = model.basis(350) - np.eye(8)
    assert np.count_nonzero(middle) == np.count_nonzero(np.diag(middle, -1)) == 7
    for step in (0, 349, 351, 700):
        Z = (model.basis(step) - np.eye(8)) / 0.1
        assert 0 < Z.min() < 0.2 < 0.8 < Z.max() < 1
    assert not np.allclose(model.basis(349), model.basis(351))


def test_a_large_sparse_model_is_sparse_and_its_leading_vectors_are_oblique():
    recipe = model_recipe("sparse-exact", dim=30_001)
    (A,) = recipe.matrices(5, 6)
    assert A.shape == (30_001, 30_001)
    assert np.diff(A.tocsc().indptr).max() == 9
    vectors = exact_model(recipe.description.provenance).vectors(5, 12)
    assert np.count_nonzero(np.triu(vectors @ vectors.T, 1)) == 6


@pytest.mark.parametrize("name", ["exact", "sparse-exact"])
def test_matrices_depend_on_the_seed_but_not_on_how_the_range_is_cut(name):
    recipe = model_recipe(name, length=7, dim=20)
    whole = [dense(A) for A in recipe.matrices(0, 7)]
    shipped = pickle.loads(pickle.dumps(recipe.matrices))
    np.testing.assert_array_equal([dense(A) for A in shipped(4, 7)], whole[4:])
    other = model_recipe(name, length=7, dim=20, seed=1)
    assert other.identity != recipe.identity
    assert not np.allclose(dense(next(iter(other.matrices(0, 1)))), whole[0])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("exact", {"size": 3}, "no parameter 'size'.*dim.*epsilon"),
        ("exact", {"length": 0}, "length"),
        ("exact", {"seed": -1}, "seed"),
        ("exact", {"dim": 10**6}, "sparse-exact"),
        ("exact", {"dim": 3, "exponents": [1, 0]}, "2 exponents"),
        ("exact", {"exponents": "fast"}, "exponent"),
        ("sparse-exact", {"dim": 2.5}, "dim"),
        ("sparse-exact", {"gap": 5}, "rounding"),
    ],
)
def test_bad_parameters_are_named(name, options, message):
    with pytest.raises(so.InputError, match=message):
        model_recipe(name, **options)
