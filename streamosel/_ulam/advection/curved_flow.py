"""The flow of velocities on a curvilinear grid, which is stepped in the grid's indices."""

from collections.abc import Iterable

import numpy as np

from streamosel._ulam.advection.gridded_flow import GriddedFlow
from streamosel._ulam.advection.stepping import Interval
from streamosel._ulam.grids.curvilinear.chart import Chart


class CurvedFlow(GriddedFlow):
    @property
    def chart(self) -> Chart:
        assert self.slices.node_layout.chart
        return self.slices.node_layout.chart

    def on_mesh(self, points: np.ndarray) -> np.ndarray:
        return self.chart.indices(points)

    def among(self, points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        indices = self.chart.indices(points)
        return ~np.isnan(indices[0]) & super().among(indices, nodes)

    def carry(self, points: np.ndarray, intervals: Iterable[Interval]) -> np.ndarray:
        indices = self.chart.indices(points)
        indices[1, np.isnan(indices[0])] = -np.inf  # there is no fluid off the grid
        indices = self.stepper.carry(indices, intervals)
        moved = self.chart.positions(indices)
        for axis, values in zip(self.grid.axes, moved, strict=True):
            if not axis.periodic:
                moved[:, (values < axis.lower) | (values > axis.upper)] = np.nan
        return np.where(np.isnan(indices[0]), indices, moved)
