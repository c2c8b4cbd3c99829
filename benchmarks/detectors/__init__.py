"""The figures of `docs/detectors.md`. Each module is a command that prints its tables."""
