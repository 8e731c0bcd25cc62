"""Cocycles from equations: the user's own, and those that ship with the package."""
