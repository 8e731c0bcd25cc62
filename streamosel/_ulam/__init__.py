"""Transfer matrices by Ulam's method: from velocities, trajectories or a function."""

from streamosel._ulam.from_flow import ulam_from_flow

__all__ = ["ulam_from_flow"]
