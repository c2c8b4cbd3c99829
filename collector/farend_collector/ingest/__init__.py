"""Taking the probes' batches: storing them, joining the two ends and answering with cues."""
