"""Finding which source picture each output picture shows, and how it was moved and lit.

`docs/calibration.md` gives the method. `aligner` leads it.
"""
