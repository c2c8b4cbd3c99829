"""Finding, for each output frame, the source frame that it shows, and how it was moved and lit.

`docs/calibration.md` gives the method. The input side is `survey` and `cues`; the output side is
led by `aligner`.
"""
