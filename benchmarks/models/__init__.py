"""Rebuilds the shipped models, and the figures of `docs/accuracy.md`, from a corpus."""
