"""Checks on results, and quantities derived from them. Results are read a block at a time."""
