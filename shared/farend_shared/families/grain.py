"""The grain family: how much of a picture's detail is noise that is new in every frame.

An end sends it only for seconds that have grain, so it costs a clean source nothing. Its one layer
has a byte for each sketched octave: the grain's amplitude, masked as the picture family's is.
"""

from farend_shared.families.family import Family
from farend_shared.families.quantisers import Logarithmic

AMPLITUDE = Logarithmic(knee=0.02, top=1.0)


class _GrainFamily(Family):
    name, tag, version = "grain", 8, 1


GRAIN = _GrainFamily()
