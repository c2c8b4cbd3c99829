"""Measures that need no reference: flats and motion-compensated edge artifacts (MCEA)."""

from farend_probe.detectors.suite import DETECTORS, Detectors, Findings, parse_detectors, pool

__all__ = ["DETECTORS", "Detectors", "Findings", "parse_detectors", "pool"]
