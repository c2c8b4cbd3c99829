"""What a probe measures of each picture, and how a slice of those becomes layers of bytes."""

from farend_probe.features.extractor import Extractor
from farend_probe.features.frame import FrameFeatures, Shown

__all__ = ["Extractor", "FrameFeatures", "Shown"]
