"""Gridded velocities as a series in time, and the checks that they were read rightly."""
