"""Active learning: an estimate of a rare tail with a likely range, and no guarantee."""
