"""How loops are compiled with Numba and LLVM."""
