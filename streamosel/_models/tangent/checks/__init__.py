"""Checks that a model's matrices are the derivatives that the user expects."""
