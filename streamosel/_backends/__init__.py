"""The arithmetic under the engine's walks and the backward pass; see docs/back-ends.md."""
