"""How matrices are stored: as blocks of slabs of sparse rows."""
