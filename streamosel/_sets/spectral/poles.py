"""Mixing between the rows of boxes round a pole, where the matrices have almost none.

The spectral methods rely on the numerical diffusion of the boxes, which makes a set with a short
boundary the most coherent. A vortex centred on a pole runs along the rows, so nothing crosses them,
and the smallest ring of boxes would win. There the missing diffusion is added before each step.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from streamosel._cocycle.sources import Source, Unread
from streamosel._engine.run import Run
from streamosel._engine.walks import apply
from streamosel._store.grid import Grid
from streamosel._store.matrices.slabs import Slab

_POLAR = 55  # degrees of latitude, beyond which rows may be mixed
_AT_THE_POLE = 89.5  # for the edge of a grid
_USUAL_EXCHANGE = 1 / 12  # the share of a box that a flow in no special direction passes each way
_TOO_LITTLE = 0.1  # of that, in some row, for any to be added


def with_polar_mixing(run: Run) -> Run:
    """The run on which to find the modes. It is the same one unless a vortex sits on a pole."""
    grid, source = run.grid, run.stream.source
    if not (grid and source.has_matrices and _polar_rows(grid).any()):
        return run
    (exchange,) = run.map(partial(_exchange, run), [range(run.length // 2, run.length // 2 + 1)])
    polar = _polar_rows(grid)
    if exchange[polar].min() >= _TOO_LITTLE * _USUAL_EXCHANGE:
        return run
    rates = polar * (_USUAL_EXCHANGE - exchange).clip(0)
    return replace(run, stream=replace(run.stream, source=_Mixed(source, _mixing(grid, rates))))


def _polar_rows(grid: Grid) -> np.ndarray:
    """Whether each edge between two rows lies round a pole that the grid holds."""
    if not (grid.spherical and len(grid.axes) == 2 and grid.axes[0].periodic):
        return np.zeros(0, bool)
    y, edges = grid.axes[1], grid.axes[1].edges[1:-1]
    south = (edges < -_POLAR) & (y.lower < -_AT_THE_POLE) & grid.mask[0].all()
    north = (edges > _POLAR) & (y.upper > _AT_THE_POLE) & grid.mask[-1].all()
    return (south | north) & (grid.mask[1:] & grid.mask[:-1]).any(axis=1)


def _exchange(run: Run, steps: range) -> np.ndarray:
    """At each edge, the lesser of the shares that the rows on either side pass to other rows."""
    assert run.grid
    rows, areas = np.nonzero(run.grid.mask)[0], run.grid.areas
    # Rows that are three apart hardly meet, so three columns serve for all.
    own = rows[:, None] % 3 == np.arange(3)
    stays = apply(run, own * areas[:, None], steps)[own]
    count = run.grid.axes[1].count
    leaves = 1 - np.bincount(rows, stays, count) / np.bincount(rows, areas, count).clip(1e-300)
    return np.minimum(leaves[1:], leaves[:-1]) / 2


def _mixing(grid: Grid, rates: np.ndarray) -> sp.csr_array:
    """Across each edge, boxes trade this share of the smaller one's area."""
    states, areas = np.cumsum(grid.mask).reshape(grid.mask.shape) - 1, grid.areas
    rows, columns = np.nonzero(grid.mask[1:] & grid.mask[:-1] & (rates > 0)[:, None])
    below, above = states[rows, columns], states[rows + 1, columns]
    traded = rates[rows] * np.minimum(areas[below], areas[above])
    flows = sp.csr_array((traded, (below, above)), shape=(grid.dim, grid.dim))
    flows = flows + flows.T
    return ((flows + sp.diags_array(areas - flows.sum(axis=0))) @ sp.diags_array(1 / areas)).tocsr()


class _Mixed(Source):
    def __init__(self, source: Source, mixing: sp.csr_array) -> None:
        self.source, self.mixing = source, mixing
        self.dim, self.length, self.description = source.dim, source.length, source.description
        self.location = source.location

    @property
    def entries_per_step(self) -> int:
        return 2 * self.source.entries_per_step

    def slabs(self, steps: range, backward: bool = False) -> Iterator[Unread]:
        for unread in self.source.slabs(steps, backward):
            yield Unread(unread.rows, 2 * unread.nbytes, partial(self._read, unread))

    def _read(self, unread: Unread) -> Slab:
        slab = unread.read()
        mixed = slab.matrix(slab.rows, self.dim) @ self.mixing
        return slab._replace(
            indptr=mixed.indptr.astype(slab.indptr.dtype),
            indices=mixed.indices.astype(slab.indices.dtype),
            data=mixed.data,
        )
