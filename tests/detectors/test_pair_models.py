import csv
import json

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.detectors.tiling import jpeg
from farend.lab.ntia_features import FeatureStream
from farend.lab.ntia_general import measured_area
from farend.lab.pair_models import PAIR_MODELS, FramePair, score_pairs
from farend.lab.scene import Scene
from farend_shared.errors import MediaError
from farend_shared.video import Rect, VideoFormat
from tests.support import run_farend

VIDEO = VideoFormat(width=128, height=96, frames_per_1000_s=15_000)
FRAMES = list(Scene(128, 96, rate=15).frames(2.1))


def score(name, outputs, references=FRAMES, **calibration):
    ends = enumerate(zip(references, outputs, strict=False))
    return score_pairs(
        name, VIDEO, (FramePair(n, n / 15, *pair, **calibration) for n, pair in ends)
    )


def damaged(frames, quality=8):
    return [frame._replace(y=jpeg(frame.y, quality)) for frame in frames]


@pytest.mark.slow
def test_ntia_general_matches_every_term_from_ntias_software(corpus):
    with (corpus / "ntia/expected.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert rows
    for row in rows:
        ends = (corpus / "ntia" / row[end] for end in ("reference", "output"))
        done = run_farend("compare", *ends, "--model", "ntia-general", "--no-calibration", "--json")
        report = json.loads(done.stdout)
        found = {"score": report["score"], **report["terms"]}
        assert len(found) == 8
        assert found == pytest.approx({name: float(row[name]) for name in found}, abs=1e-5), row


def test_ntias_features_are_their_definitions():
    area = Rect(7, 7, 119, 87)
    stream = FeatureStream(area)
    colour = [stream.add(frame) for frame in FRAMES[:3]]
    features, luma = stream.features(), np.array([frame.y for frame in FRAMES[:3]], float)
    half = np.array([0.0696751, 0.0957739, 0.0768961, 0.0427401, 0.0173446, 0.0052625])
    edge = np.outer(np.ones(13), [*-half[::-1], 0, *half])

    def regions(values, side):
        inside = values[:, area.top : area.bottom, area.left : area.right]
        blocks = inside.reshape(len(values), area.height // side, side, -1, side)
        return blocks.transpose(1, 3, 0, 2, 4).reshape(*blocks.shape[1::2], -1)

    h, v = (abs(regions(ndimage.correlate(luma, taps[None]), 8)) for taps in (edge, edge.T))
    radius, on_axis = np.hypot(h, v), np.minimum(h, v) < np.tan(0.225) * np.maximum(h, v)
    hv, oblique = (
        np.maximum((radius * (radius > 20) * w).mean(-1), 3) for w in (on_axis, ~on_axis)
    )
    contrast, motion = (regions(each, 4).std(-1) for each in (luma, abs(np.diff(luma, axis=0))))
    cb = FRAMES[0].cb.repeat(2, 0).repeat(2, 1)
    np.testing.assert_allclose(features.spatial, radius.std(-1), rtol=1e-3)
    np.testing.assert_allclose(features.axis_ratio, hv / oblique, rtol=1e-3)
    np.testing.assert_allclose(features.contrast_motion, contrast.clip(3) * motion.clip(3))
    np.testing.assert_allclose(colour[0][0], regions(cb[None], 8).mean(-1))


def test_the_measured_area_is_ntias():
    video = VideoFormat(width=720, height=486, frames_per_1000_s=30_000)
    assert measured_area(video) == Rect(28, 26, 692, 458)


@pytest.mark.parametrize("name", PAIR_MODELS)
class TestEachModel:
    def test_more_damage_scores_worse(self, name):
        scores = [
            score(name, each).score for each in (FRAMES, damaged(FRAMES, 30), damaged(FRAMES))
        ]
        assert 0 == scores[0] < scores[1] < scores[2]

    def test_damage_shows_in_its_own_second(self, name):
        seconds = score(name, FRAMES[:15] + damaged(FRAMES[15:30]) + FRAMES[30:]).seconds
        assert list(seconds) == [0, 1, 2]
        assert seconds[0] == 0
        assert seconds[1] > 10 * seconds[2]

    def test_a_single_picture_is_scored(self, name):
        assert score(name, damaged(FRAMES[:1])).score > 0

    def test_gain_and_offset_are_undone(self, name):
        references = [frame._replace(y=frame.y // 2 * 2) for frame in FRAMES]
        outputs = [frame._replace(y=frame.y // 2 + 30) for frame in FRAMES]
        assert score(name, outputs, references).score > 0.1
        assert score(name, outputs, references, gain=0.5, offset=30).score < 1e-4

    def test_what_lies_outside_the_valid_area_is_ignored(self, name):
        blanked = [frame._replace(y=frame.y * (np.arange(128) >= 21)) for frame in FRAMES]
        assert score(name, blanked).score > 0
        assert score(name, blanked, valid=Rect(21, 0, 128, 96)).score == 0

    def test_nothing_to_score_is_refused(self, name):
        with pytest.raises(MediaError, match="no paired frames"):
            score(name, [])
        with pytest.raises(MediaError, match="too little area"):
            score(name, FRAMES, valid=Rect(3, 0, 12, 96))
