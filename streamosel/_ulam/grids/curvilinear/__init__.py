"""Curvilinear grids, on which points are moved in the grid's own indices."""
