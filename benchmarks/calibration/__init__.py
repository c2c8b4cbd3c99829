"""Calibration over real footage: `python -m benchmarks.calibration FOOTAGE CACHE`."""
