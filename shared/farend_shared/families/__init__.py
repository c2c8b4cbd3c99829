"""The families that this release knows. Each has an extractor and a comparison as well."""

from farend_shared.families.detectors import DETECTORS
from farend_shared.families.family import Family
from farend_shared.families.fingerprint import FINGERPRINT
from farend_shared.families.motion import MOTION
from farend_shared.families.picture import PICTURE

FAMILIES: tuple[Family, ...] = (FINGERPRINT, PICTURE, DETECTORS, MOTION)


def known_family(tag: int, version: int) -> Family | None:
    return next((one for one in FAMILIES if (one.tag, one.version) == (tag, version)), None)
