"""The families that this release knows. Each has an extractor and a comparison as well."""

from farend_shared.families.colour import COLOUR
from farend_shared.families.detectors import DETECTORS
from farend_shared.families.edges import EDGES
from farend_shared.families.family import Family
from farend_shared.families.fingerprint import FINGERPRINT
from farend_shared.families.grain import GRAIN
from farend_shared.families.motion import MOTION
from farend_shared.families.picture import PICTURE
from farend_shared.families.second_field import SECOND_FIELD
from farend_shared.families.signalling import SIGNALLING
from farend_shared.families.sound import SOUND, SOUND_FINGERPRINT
from farend_shared.families.transport import TRANSPORT

FAMILIES: tuple[Family, ...] = (
    FINGERPRINT,
    PICTURE,
    DETECTORS,
    MOTION,
    COLOUR,
    EDGES,
    GRAIN,
    SECOND_FIELD,
    SIGNALLING,
    TRANSPORT,
    SOUND_FINGERPRINT,
    SOUND,
)
_KNOWN = {(family.tag, family.version): family for family in FAMILIES}


def known_family(tag: int, version: int) -> Family | None:
    return _KNOWN.get((tag, version))
