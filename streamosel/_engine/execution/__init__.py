"""Where and when tasks run: threads, clusters, the memory budget, progress and signals."""
