"""The geometry of ocean grids: rectangular, curvilinear, staggered and folded."""
