"""The forward and adjoint sweeps with which the methods begin, and their starts."""
