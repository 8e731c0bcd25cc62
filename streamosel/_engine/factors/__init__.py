"""Results that keep factors in place of vectors, which are recomputed from the cocycle."""
