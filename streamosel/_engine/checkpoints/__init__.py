"""What a run keeps on record, so that it can resume."""
