"""Taking batches: storing them, joining the two ends and answering with fingerprints."""
