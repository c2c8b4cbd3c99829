"""Farend's CPU time and memory beside its peers': `python -m benchmarks.speed`."""
