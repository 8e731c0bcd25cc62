"""Where the water goes, where it came from, and how long it takes."""
