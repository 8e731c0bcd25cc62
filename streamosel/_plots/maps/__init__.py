"""Pictures on a grid, with coasts and a field underneath."""
