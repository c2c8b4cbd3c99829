"""The probe at a decoder: it finds which source frames it sees, and sends their features."""

from farend_probe.output_probe.probe import OutputOptions, OutputProbe

__all__ = ["OutputOptions", "OutputProbe"]
