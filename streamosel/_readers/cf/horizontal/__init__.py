"""Where a field's points lie: two-dimensional coordinates and map projections."""
