"""Moving points through gridded velocities."""
