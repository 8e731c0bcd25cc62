"""From anything that moves points to a transfer matrix."""
