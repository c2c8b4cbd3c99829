"""Finding which source picture each output picture shows, and how it was moved and lit.

| Stage | Modules |
|---|---|
| What is known of the two ends | `history`, `pictures` |
| From frames to pictures shown | `cadence` |
| Finding a lock, or why there is none | `correlation`, `spatial`, `search`, `diagnosis` |
| Following it | `order`, `viterbi`, `states`, `levels`, `tracker` |
| Leading these, or standing in for them | `aligner`, `assumed` |
| Judging motion from the result | `stays` |

`docs/how-it-works/calibration.md` and `docs/how-it-works/motion.md` give the method. Where a
constant names no other origin, it was set by trial on `benchmarks.calibration` and
`benchmarks.motion`.
"""
