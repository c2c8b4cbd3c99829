"""Files from real cameras, broadcasts and players, through the whole comparison."""

import pytest

import farend
from farend_probe.media import open_source
from farend_shared.video import Transfer
from tests.media.clips import convert
from tests.support import assert_refused, run_farend

pytestmark = pytest.mark.slow

WITHOUT_VIDEO = {"audio_only.mp4": "only audio", "cover_art_only.mp3": "only cover art"}
# Every frame is kept. Odd sizes are cropped for H.264: resampling them would be a loss in itself.
TRANSCODE = (
    "-map 0:v:0 -vf crop=trunc(iw/2)*2:trunc(ih/2)*2:0:0,scale=out_range=tv -pix_fmt yuv420p "
    "-fps_mode passthrough -enc_time_base demux -c:v libx264 -preset veryfast -crf 10"
)


@pytest.fixture
def clips(corpus):
    found = sorted((corpus / "formats").iterdir())
    return [path for path in found if path.name not in {*WITHOUT_VIDEO, "SOURCES.csv"}]


def is_hdr(clip):
    with open_source(clip) as source:
        return next(iter(source)).format.transfer != Transfer.SDR


def test_every_format_scores_100_against_itself(clips):
    scores = {clip.name: farend.compare(clip, clip).score for clip in clips}
    assert len(scores) > 20
    assert {name: score for name, score in scores.items() if score != 100} == {}


def test_every_sdr_format_scores_90_against_a_good_transcode(clips, tmp_path):
    scores = {
        clip.name: farend.compare(clip, convert(clip, tmp_path / "out.mp4", TRANSCODE)).score
        for clip in clips
        if not is_hdr(clip)
    }
    assert len(scores) > 20
    assert {name: score for name, score in scores.items() if score is None or score < 90} == {}


@pytest.mark.parametrize(("name", "cause"), WITHOUT_VIDEO.items())
def test_a_file_without_moving_pictures_is_refused(corpus, name, cause):
    path = corpus / "formats" / name
    assert_refused(run_farend("compare", path, path), name, cause)
