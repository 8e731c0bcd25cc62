"""The `Cocycle` that users hold, the sources behind it, and how one is recognised again."""
