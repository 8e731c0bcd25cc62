"""The known answers of the two exact models."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from streamosel._cocycle.inputs import as_cocycle
from streamosel._errors import InputError, whole_number
from streamosel._models.gallery.exact import ExactModel
from streamosel._models.gallery.sparse_exact import SparseExactModel
from streamosel._steps import check_steps

_EXACT_MODELS = {"exact": ExactModel, "sparse-exact": SparseExactModel}


def true_vectors(cocycle: Any, k: int, steps: Iterable[int] | slice | None = None) -> np.ndarray:
    """The Oseledets vectors of an `exact` or `sparse-exact` cocycle, known by construction.

    The true exponents are in `cocycle.provenance["exponents"]`.

    Parameters
    ----------
    cocycle
        A cocycle made by `generate`, a slice of one, or its path.
    k
        The number of leading modes.
    steps
        A list or slice of steps, from 0 to `len(cocycle)`. The default is all of them. They are
        returned in ascending order, as by `oseledets_vectors`.

    Returns
    -------
    numpy.ndarray
        Unit vectors, shaped (time, mode, state). A computed mode may have the opposite sign.

    Examples
    --------
    >>> import numpy as np, streamosel as so
    >>> c = so.generate("exact", "known.zarr")
    >>> true = so.true_vectors(c, k=2, steps=[350])
    >>> found = so.oseledets_vectors(c, k=2, steps=[350]).vectors.values
    >>> abs(np.sum(true * found, axis=-1)).round(12)  # the cosines between them
    array([[1., 1.]])
    """
    cocycle = as_cocycle(cocycle)
    model = exact_model(cocycle.provenance)
    k = whole_number("k", k, most=model.dim)
    chosen = list(map(int, check_steps(steps, len(cocycle))))
    if cocycle.first_step + len(cocycle) > model.length:
        raise InputError(
            f"The model ends at step {model.length}, and matrices were appended after it, which "
            "change the vectors. Pass a slice that leaves them out."
        )
    vectors = np.empty((len(chosen), k, model.dim))
    for slot, step in zip(vectors, chosen, strict=True):
        columns = model.vectors(cocycle.first_step + step, k)
        slot[:] = columns / np.linalg.norm(columns, axis=1, keepdims=True)
    return vectors


def exact_model(provenance: dict[str, Any]) -> ExactModel | SparseExactModel:
    if provenance.get("model") not in _EXACT_MODELS:
        raise InputError(
            "True vectors are known only for cocycles generated from the models exact and "
            "sparse-exact, and this is neither."
        )
    model = _EXACT_MODELS[provenance["model"]]
    return model(provenance["length"], provenance["seed"], **provenance["parameters"])
