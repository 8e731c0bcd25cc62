"""Claiming an output safely: locks, resuming, and what may never be overwritten."""
