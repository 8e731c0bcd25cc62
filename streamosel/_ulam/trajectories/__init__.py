"""Transfer matrices from the tracks of drifters or particles."""
