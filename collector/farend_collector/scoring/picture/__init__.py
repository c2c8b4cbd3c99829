"""From the two ends' picture features to a score: pure functions, and their models."""
