"""A healthy encode of material that looks like faults raises no event."""

import pytest

import farend
from benchmarks.mixed_programme import SEGMENTS, build_encode, build_programme, segments_during

# Those that are most like a fault and quickest to make. The benchmark runs them all.
CHOSEN = {"fade-out", "black", "promo", "slate", "slow-motion", "promo-again", "night"}


def test_an_event_is_placed_in_each_segment_that_it_touches():
    first, second = SEGMENTS[:2]
    cut_s = first.seconds
    assert segments_during(SEGMENTS, 0, cut_s) == [first.name]
    assert segments_during(SEGMENTS, cut_s, cut_s) == [second.name]
    assert segments_during(SEGMENTS, cut_s - 0.1, cut_s + 0.1) == [first.name, second.name]


@pytest.mark.slow
def test_a_healthy_encode_raises_no_event(corpus, tmp_path):
    segments = [segment for segment in SEGMENTS if segment.name in CHOSEN]
    assert len(segments) == len(CHOSEN)
    programme = build_programme(segments, corpus / "footage", tmp_path)
    report = farend.compare(programme, build_encode(programme, "crf23"), bandwidth="10k")
    assert report.events == []
    assert report.period.measured_share > 0.9
    assert report.score > 60
