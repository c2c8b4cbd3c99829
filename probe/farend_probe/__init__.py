"""The probes: they reduce video to features and send them to a collector."""
