"""Pictures with axes of time or mode: exponents, spectra and diagnostics."""
