"""Measures that need no reference: flats and motion-compensated edge artifacts (MCEA)."""
