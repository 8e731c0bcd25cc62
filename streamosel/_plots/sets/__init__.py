"""Pictures of coherent sets."""
