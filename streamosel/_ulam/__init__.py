"""Transfer matrices by Ulam's method: from velocities, trajectories or a function."""
