"""QR sweeps along the orbit, on record, in series or parallel in time."""
