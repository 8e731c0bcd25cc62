"""Patches: cubes of `side` cells a side, each given by its place in a lattice of such cubes."""

import numpy as np

from streamosel._ulam.builder.boxes import lattice


def cut(corners: np.ndarray, columns: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The lowest corners and the columns of the cells in patches, in order."""
    offsets = lattice(side, len(corners))
    inner = side * corners[:, :, None] + offsets[:, None]
    return inner.reshape(len(corners), -1), columns.repeat(offsets.shape[1])


def spread_evenly(columns: np.ndarray, d: int, luck: np.random.Generator) -> np.ndarray:
    """Random places in cells, which along each axis are evenly spaced over those of a column.

    So the cells along a straight edge lose nearly the right mass together, however slow the flow.
    """
    counts = np.bincount(columns)
    ranks = np.arange(len(columns)) - (np.cumsum(counts) - counts)[columns]
    within = (ranks + luck.random((d, len(counts)))[:, columns]) / counts[columns]
    return np.array([row[np.argsort(columns + luck.random(len(columns)) / 2)] for row in within])


def shared_nodes(patches: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of the patches, each once and shaped (axis, node), and their numbers by patch.

    A node on an upper face of a patch belongs to the neighbour there, whether or not that is given.
    """
    d = len(patches)
    around = (patches[:, None] + lattice(2, d)[:, :, None]).reshape(d, -1)
    shape = around.max(axis=1)[::-1] + 1
    # Asking for the index brings a merge sort, and the keys are a few ascending runs.
    keys, _, owners = np.unique(np.ravel_multi_index(tuple(around[::-1]), shape), True, True)
    neighbour, within = np.divmod(lattice(side + 1, d), side)
    slots = (owners.reshape(2**d, -1).T * side**d).take(2 ** np.arange(d) @ neighbour, axis=1)
    slots += side ** np.arange(d) @ within
    used = np.zeros(len(keys) * side**d, dtype=bool)
    used[slots] = True
    owner, node = np.nonzero(used.reshape(len(keys), -1))
    origins = side * np.array(np.unravel_index(keys, shape)[::-1])
    nodes = origins.take(owner, axis=1) + lattice(side, d).take(node, axis=1)
    return nodes, (np.cumsum(used, dtype=np.uint32) - 1).take(slots)


def patch_tables(side: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """The `corners` and `middles` of a patch, as the kernels take them."""
    strides, nodes = (side + 1) ** np.arange(d), lattice(side + 1, d).T
    corners = (strides @ lattice(side, d))[:, None] + strides @ lattice(2, d)
    middles = (nodes @ strides)[:, None] + (nodes.clip(1, side - 1) - nodes) * strides
    return corners.astype(np.uint32, order="C"), middles.astype(np.uint32, order="C")
