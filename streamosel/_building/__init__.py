"""Writing a cocycle's store from any source of matrices, so that a kill loses little."""
