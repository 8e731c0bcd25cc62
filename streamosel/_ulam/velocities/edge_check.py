"""A check that the outer edge of the data is no wall where the water should leave."""

import numpy as np
from scipy import ndimage
from scipy.sparse import csr_array

from streamosel._store.grid import Grid
from streamosel._ulam.advection.stepping import Leg
from streamosel._ulam.grids.node_layout import NodeLayout

# One matrix in so many is applied so many times, so the check costs one product a step.
REPEATS = 16
# The least density of a pile, from an even start. Beside a coast, boxes that are mostly land
# start with a whole box's mass, and can double their neighbours' density.
_PILED = 3.0
_RIM_CELLS = 3  # models mask the outermost cell or two, and the pile lies in the next
_SHUT = 0.01  # of the flow towards the edge, a few cells inside: the most that crosses a wall


def find_piles(A: csr_array, grid: Grid) -> np.ndarray:
    """The mass that gathers in each state, if it is a pile; in rows of boxes across the domain."""
    areas = mass = grid.areas
    for _ in range(REPEATS):
        mass = A @ mass
    return np.where(mass > _PILED * areas, mass - areas, 0) / (areas.mean() * np.sqrt(grid.dim))


def beside_walls(node_layout: NodeLayout, leg: Leg, margin: float) -> np.ndarray:
    """The nodes within a few cells, and `margin` nodes more, of an edge that nothing crosses."""
    mesh, depth = node_layout.mesh, _RIM_CELLS * (2 if node_layout.staggering else 1)
    walls = np.zeros(leg.earlier[0].shape, dtype=bool)
    for n, line in enumerate((mesh.x, mesh.y)):
        if line.axis.periodic:
            continue
        inner = min(depth, len(line.nodes) - 1)
        for edge, inward in ((0, 1), (-1, -1)):
            if n == 1 and mesh.spherical and abs(line.nodes[edge]) == 90:
                continue
            # The outermost face of a C grid lies half way between two nodes.
            lines = [edge, edge + inward * bool(node_layout.staggering), edge + inward * inner]
            rates = np.array([each[n].take(lines, 1 - n) for each in (leg.earlier, leg.later)])
            first, second, inside = np.moveaxis(rates, 2 - n, 0)
            crossing, coming = np.abs(first + second).max(axis=0) / 2, np.abs(inside).max(axis=0)
            shut = np.isnan(crossing) | (crossing <= _SHUT * coming)
            # At an open edge the flow also vanishes, at the points where it changes direction.
            (walls if n else walls.T)[edge] |= ndimage.binary_opening(shut, np.ones(depth))
    return ndimage.maximum_filter(walls, 2 * (depth + round(margin)) + 1)
