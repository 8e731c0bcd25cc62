"""A sparse cocycle of any size with known vectors: A_n = S_{n+1} D S_n^-1.

S_n = B_n P_n, where P_n sends each mode to a random state and B_n is block diagonal with 3 x 3
blocks near the identity. S_n and its inverse have 3 entries a column, and A_n at most 9.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from streamosel._building.recipe import Recipe
from streamosel._errors import InputError, real_number, whole_number
from streamosel._models.gallery.labels import labels

_MAX_SPARSE_DIM = 10**8  # 9 entries a row still fit 32-bit indices
_TOP_EXPONENT = 1.0
# Below 1/3 the blocks are diagonally dominant, so none is near singular.
_COUPLING = 0.3
# Beyond this range of exponents, rounding the matrices would spoil the slowest known vectors.
_MAX_RANGE = 20.0


@dataclass(frozen=True)
class SparseExactModel:
    """`leading` exponents `gap` apart, then a double gap, then a bulk spread over a width of 1."""

    length: int
    seed: int
    dim: int
    leading: int
    gap: float

    @property
    def exponents(self) -> np.ndarray:
        leaders = _TOP_EXPONENT - self.gap * np.arange(self.leading)
        bulk = leaders[-1] - 2 * self.gap - np.linspace(0, 1, self.dim - self.leading)
        return np.concatenate([leaders, bulk])

    def vectors(self, step: int, k: int) -> np.ndarray:
        """The first k columns of S, as rows."""
        blocks, places = self._factors(step)
        block, column = np.divmod(places[:k], 3)
        rows = np.zeros((k, len(blocks), 3))
        rows[np.arange(k), block] = blocks[block, :, column]
        return rows.reshape(k, -1)[:, : self.dim]

    def matrices(self, start: int, stop: int) -> Iterator[sparse.csr_array]:
        rates = np.pad(np.exp(self.exponents), (0, -self.dim % 3))
        here = self._factors(start)
        for step in range(start, stop):
            there = self._factors(step + 1)
            yield self._product(there, rates, here)
            here = there

    def _factors(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """B's blocks and each mode's state, both padded by the identity to whole blocks."""
        rng = np.random.default_rng([self.seed, step])
        whole, rest = divmod(self.dim, 3)
        blocks = rng.uniform(-_COUPLING, _COUPLING, (whole + bool(rest), 3, 3))
        if rest:
            blocks[-1, rest:] = blocks[-1, :, rest:] = 0
        blocks += np.eye(3)

        # Left to chance, leading modes would never meet in a large model, and their vectors
        # would be orthogonal. So they share blocks in pairs, with a bulk mode as the third.
        pairs = min(self.leading // 2, whole)
        firsts = 3 * rng.choice(whole, pairs, replace=False)
        paired = np.column_stack([firsts, firsts + 1]).ravel().astype(np.int64)
        others = np.delete(np.arange(self.dim), paired)
        places = [rng.permutation(paired), rng.permutation(others)]
        padding = np.arange(self.dim, 3 * len(blocks))
        return blocks, np.concatenate([*places, padding], dtype=np.int32)

    def _product(
        self,
        there: tuple[np.ndarray, np.ndarray],
        rates: np.ndarray,
        here: tuple[np.ndarray, np.ndarray],
    ) -> sparse.csr_array:
        """S_{n+1} D S_n^-1, written out row by row: quicker than SciPy's general product."""
        (blocks, targets), (old_blocks, sources) = there, here
        size = len(targets)
        mode = np.empty_like(targets)
        mode[targets] = np.arange(size)
        source = sources[mode]
        # Row i of P_{n+1} D S_n^-1 is a row of one inverted block, scaled.
        rows = _inverses(old_blocks).reshape(size, 3).take(source, axis=0) * rates[mode][:, None]
        columns = (source - source % 3)[:, None] + np.arange(3, dtype=np.int32)
        data = np.repeat(blocks, 3, axis=2) * rows.reshape(-1, 1, 9)
        indices = np.repeat(columns.reshape(-1, 9), 3, axis=0)
        indptr = np.arange(0, 9 * size + 1, 9, dtype=np.int32)
        A = sparse.csr_array((data.ravel(), indices.ravel(), indptr), shape=(size, size))
        A.sum_duplicates()
        if size > self.dim:
            A.eliminate_zeros()
            A = sparse.csr_array(
                (A.data, A.indices, A.indptr[: self.dim + 1]), shape=(self.dim, self.dim)
            )
        return A


def _inverses(blocks: np.ndarray) -> np.ndarray:
    """Invert many 3 x 3 blocks by cofactors, which is far quicker than a LAPACK call for each."""
    (a, b, c), (d, e, f), (g, h, i) = np.ascontiguousarray(blocks.transpose(1, 2, 0))
    adjugate = np.array(
        [
            [e * i - f * h, c * h - b * i, b * f - c * e],
            [f * g - d * i, a * i - c * g, c * d - a * f],
            [d * h - e * g, b * g - a * h, a * e - b * d],
        ]
    )
    adjugate /= a * adjugate[0, 0] + b * adjugate[1, 0] + c * adjugate[2, 0]
    return np.ascontiguousarray(adjugate.transpose(2, 0, 1))


def recipe(
    *, length: int = 200, seed: int = 0, dim: int = 1000, leading: int = 12, gap: float = 0.5
) -> Recipe:
    dim = whole_number("dim", dim, most=_MAX_SPARSE_DIM)
    parameters: dict[str, Any] = {
        "dim": dim,
        "leading": min(whole_number("leading", leading), dim),
        "gap": real_number("gap", gap, positive=True),
    }
    model = SparseExactModel(length, seed, **parameters)
    if model.leading * model.gap > _MAX_RANGE:
        raise InputError(
            f"leading x gap is {model.leading * model.gap:g}, but above {_MAX_RANGE:g} rounding "
            "would spoil the slowest vectors. Lower one of them."
        )
    known = (_TOP_EXPONENT - model.gap * np.arange(model.leading)).tolist()
    return Recipe(
        matrices=model.matrices,
        independent=True,
        working_bytes=370 * dim,
        **labels("sparse-exact", length, seed, parameters, exponents=known),
    )
