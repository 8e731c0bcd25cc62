"""The water of many small sets at once, as a sparse array shaped (state, set)."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from streamosel._engine.run import Run

# Of the smaller of two sets, for one to come from the other. It is well under half, since a census
# often finds only a lobe of an eddy, and an outline takes some steps to grow round a merger.
_LEAST_SHARED = 0.3


class Shared(NamedTuple):
    """Pairs of a set's water and a labelled set that holds it, both counted from 0."""

    own: np.ndarray
    other: np.ndarray
    area: np.ndarray


def members(labels: np.ndarray, count: int) -> sp.csr_array:
    """Each of `count` sets fills its own boxes."""
    inside = labels > 0
    starts = np.append(0, np.cumsum(inside)).astype(np.int32)
    sets = (labels[inside] - 1).astype(np.int32)
    return sp.csr_array((np.ones(len(sets)), sets, starts), shape=(len(labels), count))


def states_of(water: sp.csr_array) -> np.ndarray:
    """The state of each entry."""
    return np.repeat(np.arange(water.shape[0]), np.diff(water.indptr))


def carried(
    run: Run, step: int, areas: np.ndarray, water: sp.csr_array, forward: bool
) -> sp.csr_array:
    """Across one matrix. Entries are the shares of their boxes that the water fills."""
    bands = run.stream.bands(step)
    if forward:
        masses = _scaled(water, areas)
        return _scaled(sp.vstack([band @ masses for _, band in bands], "csr"), 1 / areas)
    parts = [(water[rows].T.tocsr() @ band).tocoo() for rows, band in bands]
    shares, states, sets = map(
        np.concatenate, zip(*((p.data, p.col, p.row) for p in parts), strict=True)
    )
    return sp.csr_array((shares, (states, sets)), shape=water.shape)


def _scaled(water: sp.csr_array, factors: np.ndarray) -> sp.csr_array:
    scaled = water.data * np.repeat(factors, np.diff(water.indptr))
    return sp.csr_array((scaled, water.indices, water.indptr), shape=water.shape)


def held(water: sp.csr_array, labels: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """The area of each set's water that lies in the boxes with its own label."""
    states = states_of(water)
    inside = labels[states] == water.indices + 1
    return np.bincount(water.indices, water.data * areas[states] * inside, water.shape[1])


def shared(
    water: sp.csr_array,
    sizes: np.ndarray,
    labels: np.ndarray,
    areas: np.ndarray,
    least: float = _LEAST_SHARED,
) -> Shared:
    """The pairs that share `least` of the smaller, or more. `sizes` are the areas of the water."""
    flow = (_scaled(members(labels, labels.max()), areas).T.tocsr() @ water).tocoo()
    smaller = np.minimum(sizes[flow.col], np.bincount(labels, areas)[1:][flow.row])
    real = flow.data >= least * smaller
    return Shared(flow.col[real], flow.row[real], flow.data[real])


def areas_of(labels: np.ndarray, areas: np.ndarray, count: int) -> np.ndarray:
    return np.bincount(labels, areas, count + 1)[1:]


def only(labels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The labels of the wanted sets, counted from 1 again."""
    return np.append(0, np.cumsum(wanted) * wanted).astype(np.int32)[labels]
