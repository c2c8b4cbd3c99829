import json
from statistics import fmean

import pytest

from benchmarks.detectors.material import fixed_quantiser, pictures
from farend.lab.drawings import draw_flats, draw_histogram
from farend.lab.encode import write_clip
from farend.lab.inspection import InspectionOptions, inspect
from farend.lab.scene import Scene
from farend_probe.media import SourceOptions, open_source
from farend_shared.errors import MediaError, UsageError
from tests.support import assert_refused, run_farend

FRAMES = list(Scene(176, 144).frames(0.6))


@pytest.fixture(scope="module")
def blocky(tmp_path_factory):
    path = tmp_path_factory.mktemp("inspect") / "blocky.ts"
    options = fixed_quantiser(31) | {"g": "6", "bf": "2"}
    return write_clip(path, FRAMES, codec="mpeg2video", crf=None, options=options)


def inspected(path, **options):
    with open_source(path, SourceOptions(motion_vectors=True)) as source:
        return inspect(source, InspectionOptions(**options))


@pytest.mark.slow
def test_the_command_reports_by_frame_and_pooled_and_draws(blocky, tmp_path):
    overlay, histogram = tmp_path / "flats.png", tmp_path / "gradients.png"
    result = run_farend("inspect", blocky, "--json", "--overlay", overlay, "--histogram", histogram)
    report = json.loads(result.stdout)
    frames = report["frames"]
    assert len(frames) == report["frame_count"] == len(FRAMES)
    assert report["flats"] == fmean(frame["flats"] for frame in frames) > 0
    assert frames[0]["mcea"] == report["by_type"]["I"]["mcea"] == 0
    assert report["by_type"]["P"]["mcea"] > report["mcea"] > 0
    assert report["by_type"]["B"]["mcea"] is None
    assert report["notes"] == []
    assert next(pictures(overlay)).y.shape == (144, 176)
    assert next(pictures(histogram)).y.shape == (520, 520)


def test_the_overlay_marks_each_flat_of_the_worst_frame(blocky):
    inspection, kept = inspected(blocky)
    marked = (draw_flats(kept.luma, 10) == 255).reshape(18, 8, 22, 8).any(axis=(1, 3))
    assert marked.sum() == max(frame.flats for frame in inspection.frames)


def test_tiling_draws_a_cross_in_the_histogram(blocky):
    def axis_over_diagonal(luma):
        drawing = draw_histogram(luma)
        return drawing[260, 324:].mean() / drawing.diagonal()[305:444].mean()

    assert axis_over_diagonal(inspected(blocky)[1].luma) > 1.5 * axis_over_diagonal(FRAMES[0].y)


def test_options_narrow_the_search(blocky):
    flats = inspected(blocky)[0].flats
    assert inspected(blocky, threshold=30)[0].flats < flats
    assert inspected(blocky, contrast=0.3)[0].flats < flats
    assert inspected(blocky, duration_s=0.2)[0].frame_count == 6
    assert inspected(blocky, keep_frame=4)[1].number == 4
    with pytest.raises(UsageError, match="no frame 18"):
        inspected(blocky, keep_frame=18)


def test_the_notes_say_when_mcea_is_approximate_or_unavailable(tmp_path):
    h264, _ = inspected(write_clip(tmp_path / "a.mp4", FRAMES, crf=35))
    assert h264.mcea > 0
    assert "approximate" in h264.notes[0]
    raw, _ = inspected(write_clip(tmp_path / "a.mkv", FRAMES, codec="ffv1", crf=None))
    assert raw.mcea is None
    assert "unavailable" in raw.notes[0]


def test_a_drawing_never_replaces_the_inspected_picture(tmp_path):
    picture = tmp_path / "picture.png"
    picture.write_bytes(b"kept")
    assert_refused(run_farend("inspect", picture, "--overlay", picture), "being inspected")
    assert picture.read_bytes() == b"kept"


@pytest.mark.slow
def test_every_format_is_inspected_or_refused(corpus):
    refused = set()
    for path in corpus.glob("formats/*.*"):
        try:
            inspection, _ = inspected(path, duration_s=1)
        except MediaError:
            refused.add(path.stem)
        else:
            assert inspection.mcea is None or -0.1 < inspection.mcea < 1, path.name
    assert refused == {"audio_only", "cover_art_only", "SOURCES"}
