"""The figures of `docs/how-it-works/detectors.md`. Each module prints its tables."""
