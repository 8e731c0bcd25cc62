"""The exact model of Froyland, Hüls, Morriss and Watson: A_n = S_{n+1} R S_n^-1."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamosel._building.recipe import Recipe
from streamosel._errors import InputError, real_number, whole_number
from streamosel._models.gallery.labels import labels

_MAX_DENSE_DIM = 4096
_MAX_EXPONENT = 600.0  # leaves room below the overflow of exp at 709


@dataclass(frozen=True)
class ExactModel:
    """R is diagonal, so the columns of S_n are the Oseledets vectors at step n."""

    length: int
    seed: int
    epsilon: float
    exponents: Sequence[float]

    @property
    def dim(self) -> int:
        return len(self.exponents)

    def basis(self, step: int) -> np.ndarray:
        """S at this step."""
        # Seeded from the middle, so that a shorter cocycle is the centre of a longer one.
        offset = step - self.length // 2
        rng = np.random.default_rng([self.seed, abs(offset), int(offset < 0)])
        if offset == 0:
            return np.eye(self.dim) + np.diag(rng.random(self.dim - 1), -1)
        return np.eye(self.dim) + self.epsilon * rng.random((self.dim, self.dim))

    def vectors(self, step: int, k: int) -> np.ndarray:
        """The first k columns of S, as rows."""
        return self.basis(step).T[:k]

    def matrices(self, start: int, stop: int) -> Iterator[np.ndarray]:
        rates = np.exp(self.exponents)
        here = self.basis(start)
        for step in range(start, stop):
            there = self.basis(step + 1)
            yield np.linalg.solve(here.T, (there * rates).T).T
            here = there


def recipe(
    *,
    length: int = 700,
    seed: int = 0,
    dim: int | None = None,
    epsilon: float = 0.1,
    exponents: Sequence[float] | None = None,
) -> Recipe:
    """The exponents default to log(dim), ..., log 1, and `dim` to 8."""
    if dim is not None and whole_number("dim", dim) > _MAX_DENSE_DIM:
        raise InputError(
            f"The exact model is dense, so dim is at most {_MAX_DENSE_DIM}. Use sparse-exact."
        )
    if exponents is None:
        exponents = np.log(np.arange(dim or 8, 0, -1)).tolist()
    exponents = _descending(exponents)
    if dim not in (None, len(exponents)):
        raise InputError(f"dim is {dim}, but {len(exponents)} exponents were given.")
    parameters: dict[str, Any] = {
        "epsilon": real_number("epsilon", epsilon),
        "exponents": exponents,
    }
    model = ExactModel(length, seed, **parameters)
    return Recipe(
        matrices=model.matrices,
        independent=True,
        working_bytes=48 * model.dim**2,
        **labels("exact", length, seed, parameters, exponents=exponents),
    )


def _descending(exponents: Any) -> list[float]:
    listed = np.atleast_1d(np.asarray(exponents, dtype=object))
    values = sorted((real_number("Each exponent", value) for value in listed), reverse=True)
    if not 1 <= len(values) <= _MAX_DENSE_DIM or max(map(abs, values)) > _MAX_EXPONENT:
        raise InputError(
            f"exponents must be 1 to {_MAX_DENSE_DIM} numbers "
            f"between -{_MAX_EXPONENT:g} and {_MAX_EXPONENT:g}."
        )
    return values
