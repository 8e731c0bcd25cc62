"""How results are stored: as arrays that xarray opens."""
