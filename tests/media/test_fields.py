"""Fields and cadence: what the flags leave unsaid, or say wrongly, is read from the pictures."""

import re

import numpy as np
import pytest

import farend
from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from farend_probe.media import open_source
from farend_probe.media.deinterlacing import deinterlace
from farend_probe.media.fields import FieldMatcher, InterlaceDetector, combing, lags
from farend_probe.media.live import UntilLarger
from farend_shared.video import Scan
from tests.media.clips import H264, LOSSLESS, assert_same_pictures, convert, read, steps_s

FIELDS = "-flags +ildct+ilme"
ORDERS = {"tff": Scan.TOP_FIRST, "bff": Scan.BOTTOM_FIRST}
TELECINE = "telecine=pattern=23,setfield=tff"


def interlace(order="tff"):
    return f"interlace=scan={order}:lowpass=0"


def hevc_fields(order):
    parameters = f"log-level=none:lossless=1:keyint=50:open-gop=0:interlace={order}"
    codec = f"-c:v libx265 -preset ultrafast -x265-params {parameters}"
    return f"-vf {interlace(order)},separatefields {codec}"


@pytest.fixture(scope="module")
def fast(tmp_path_factory):
    """Five seconds at 50 frames a second."""
    path = tmp_path_factory.mktemp("fields") / "fast.mkv"
    return write_clip(path, Scene(256, 192, rate=50).frames(5), rate=50)


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    path = tmp_path_factory.mktemp("fields") / "film.mkv"
    return write_clip(path, Scene(256, 192, rate=24).frames(5), rate=24)


@pytest.fixture(scope="module")
def telecined(film):
    return convert(film, film.with_name("telecined.mkv"), f"-vf {TELECINE} {LOSSLESS} {FIELDS}")


def assert_healthy(report, least=99.5):
    assert (report.state, report.events) == ("locked", [])
    assert report.period.mean_score >= least
    assert report.period.measured_share == 1


def test_the_kernels_do_what_plain_numpy_does():
    now, before = np.random.default_rng(0).integers(0, 256, (2, 50, 77), np.uint8)[:, :, :70]
    a, b, rows = now.astype(float), before.astype(float), np.arange(2, 48)

    def spikes(frame):
        up, down = frame[rows] - frame[rows - 1], frame[rows] - frame[rows + 1]
        return np.maximum(up * down, 0).mean() + 1

    top = np.arange(50)[:, None] % 2 == 0
    woven = a, np.where(top, a, b), np.where(top, b, a)
    assert combing(now, before, 50) == pytest.approx([spikes(one) for one in woven])
    own, old = ((one[rows - 2] + 6 * one[rows] + one[rows + 2]) / 8 for one in (a, b))
    products = (own - (a[rows - 1] + a[rows + 1]) / 2) * (own - old)
    power = max(np.square(own - old)[n::2].sum() for n in (0, 1))
    expected = [products[n::2].sum() / power for n in (1, 0)]
    assert lags(now, before) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("order", ORDERS)
def test_hevc_coded_as_fields_is_woven_into_frames(fast, tmp_path, order):
    frames = convert(fast, tmp_path / "frames.mkv", f"-t 0.8 -vf {interlace(order)} {LOSSLESS}")
    pictures, _ = read(convert(fast, tmp_path / "fields.ts", f"-t 0.8 {hevc_fields(order)}"))
    assert_same_pictures(pictures, read(frames)[0])
    video = pictures[0].format
    assert (video.height, video.frame_rate, video.scan) == (192, 25, ORDERS[order])
    assert steps_s(pictures) == pytest.approx(0.04)


@pytest.mark.slow
def test_a_lost_field_does_not_pair_the_rest_wrongly(fast, tmp_path):
    whole = convert(fast, tmp_path / "whole.ts", f"-t 2 {hevc_fields('tff')}:bframes=0")
    lossy = convert(whole, tmp_path / "lossy.ts", r"-c copy -bsf:v noise=drop=eq(n\,49)")
    assert_same_pictures(read(lossy)[0][-25:], read(whole)[0][-25:])


@pytest.mark.parametrize("order", ORDERS)
def test_interlace_that_is_flagged_progressive_is_seen(fast, tmp_path, order):
    arguments = f"-t 1 -vf {interlace(order)},setfield=prog {H264}"
    pictures, notes = read(convert(fast, tmp_path / "clip.mp4", arguments))
    assert {picture.format.scan for picture in pictures} == {ORDERS[order]}
    assert "flagged progressive" in notes


@pytest.mark.parametrize("period", [2, 3, 4, 5])
@pytest.mark.parametrize("motion", ["still", "rolling", "creeping", "fading", "over a scene"])
def test_fine_horizontal_detail_is_not_interlace(period, motion):
    detector, scene = InterlaceDetector(), Scene(256, 192)
    for n in range(40):
        lines = np.arange(192)[:, None] + {"rolling": n, "creeping": 0.3 * n}.get(motion, 0)
        stripes = 50 * np.cos(2 * np.pi * lines / period) * np.ones(256)
        ground = scene.at(n / 30).y / 2 + 60 if motion == "over a scene" else 128
        gain = 1 - n / 50 if motion == "fading" else 1
        assert not detector.add(((ground + stripes) * gain).astype(np.uint8))


@pytest.mark.slow
def test_no_progressive_footage_is_taken_for_interlace(corpus):
    for path in sorted((corpus / "footage").glob("*_cif.*")):
        with open_source(path) as source:
            assert not any(picture.scan for picture in source), path.name


@pytest.fixture(scope="module", params=["unflagged", "flagged"])
def turning(request, fast):
    """Progressive for two seconds, and then interlaced."""
    folder = fast.parent
    rest = f"{interlace()},setfield=prog" if request.param == "unflagged" else interlace()
    flags = FIELDS if request.param == "flagged" else ""
    codec = "-c:v libx264 -preset ultrafast -qp 4 -g 25"
    parts = [
        convert(fast, folder / "a.ts", f"-vf trim=end=2,framestep=2 {codec}"),
        convert(fast, folder / "b.ts", f"-vf trim=start=2,setpts=PTS-2/TB,{rest} {codec} {flags}"),
    ]
    (path := folder / f"{request.param}.ts").write_bytes(b"".join(p.read_bytes() for p in parts))
    return path


@pytest.mark.slow
def test_a_file_that_turns_interlaced_is_measured_as_interlaced(turning, tmp_path):
    itself = farend.compare(turning, turning)
    assert_healthy(itself)
    assert itself.source_format.scan == "top_first"
    bobbed = convert(turning, tmp_path / "bobbed.mkv", f"-vf yadif=1:tff {LOSSLESS}")
    assert_healthy(farend.compare(turning, bobbed), 95)


@pytest.mark.slow
def test_a_live_input_that_turns_interlaced_begins_a_new_run(turning):
    with open_source(turning) as opened:
        source = UntilLarger(opened)
        first, second = list(source), list(source)
    assert 50 <= len(first) < 75 and len(first) + len(second) == 124
    assert {picture.format.scan for picture in first} == {Scan.PROGRESSIVE}
    assert {picture.format.scan for picture in second} == {Scan.TOP_FIRST}


@pytest.mark.parametrize("first", ["top", "bottom"])
@pytest.mark.parametrize("pattern", ["23", "2332"])
def test_matching_gives_back_the_pictures_of_the_film(film, tmp_path, first, pattern):
    arguments = f"-t 2 -vf telecine={first}:{pattern} {LOSSLESS}"
    originals, matcher = read(film)[0], FieldMatcher()
    matched = [
        matcher.match(picture, originals[0].format).to_measure
        for picture in read(convert(film, tmp_path / "clip.mkv", arguments))[0]
    ]
    numbers = {picture.y.tobytes(): n for n, picture in enumerate(originals)}
    assert set(np.diff([numbers[picture.y.tobytes()] for picture in matched])) == {0, 1}
    assert steps_s(matched).min() > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "chain",
    [
        TELECINE,
        "telecine=pattern=23,setfield=prog",
        "telecine=pattern=22323,setfield=tff",
        # Each part starts its cadence afresh. The first ends on a lone field.
        f"split[a][b];[a]trim=end_frame=47,{TELECINE}[x];"
        "[b]trim=start_frame=47,setpts=PTS-STARTPTS,telecine=pattern=32,setfield=tff[y];"
        "[x][y]concat,settb=1/30,setpts=N,fps=30",
        # Here the edit is made after pulldown, and leaves a lone field on each side.
        f"{TELECINE},select=not(between(n\\,58\\,62)),settb=1/30,setpts=N,fps=30",
    ],
    ids=["3:2", "unflagged", "one frame in six", "broken cadence", "edited"],
)
def test_pulldown_is_no_damage(film, tmp_path, chain):
    output = convert(film, tmp_path / "out.mkv", f"-filter_complex {chain} {LOSSLESS}")
    if "select" in chain:
        cut = r"-vf select=not(between(n\,47\,49)),settb=1/24,setpts=N,fps=24"
        film = convert(film, tmp_path / "cut.mkv", f"{cut} {LOSSLESS}")
    assert_healthy(farend.compare(film, output), 98)


@pytest.mark.slow
@pytest.mark.parametrize("last", [60, 63])
def test_a_picture_lost_under_pulldown_is_still_missed(film, tmp_path, last):
    chain = rf"select=not(between(n\,60\,{last})),settb=1/24,setpts=N,fps=24,{TELECINE}"
    output = convert(film, tmp_path / "out.mkv", f"-vf {chain} {LOSSLESS} {FIELDS}")
    assert "frames_dropped" in {event.kind for event in farend.compare(film, output).events}


@pytest.mark.slow
def test_a_telecined_source_may_be_kept_or_restored_to_film(film, telecined, tmp_path):
    assert_healthy(farend.compare(telecined, telecined), 100)
    assert_healthy(farend.compare(telecined, film))
    kept = convert(telecined, tmp_path / "kept.mkv", f"-c:v libx264 -crf 8 {FIELDS}")
    assert_healthy(farend.compare(telecined, kept), 97)


def with_soft_pulldown(stream):
    """MPEG-2 coded at 29.97 without B pictures, flagged to repeat fields: ISO 13818-2, 6.2.3.1."""
    data = bytearray(stream)
    for found in re.finditer(rb"\x00\x00\x01\xb5[\x10-\x1f]", stream):
        data[found.start() + 5] &= ~0x08  # progressive_sequence
    for n, found in enumerate(re.finditer(rb"\x00\x00\x01\xb5[\x80-\x8f]", stream)):
        top_first, repeats = (0x80, 0, 0, 0x80)[n % 4], (0x02, 0)[n % 2]
        data[found.start() + 7] = data[found.start() + 7] & ~0x82 | top_first | repeats
    return bytes(data)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["m2v", "ts", "vob"])
def test_soft_pulldown_is_the_film_that_it_codes(film, tmp_path, suffix):
    coded = convert(film, tmp_path / "plain.m2v", "-c:v mpeg2video -q:v 2", before="-r 30000/1001")
    soft = tmp_path / "soft.m2v"
    soft.write_bytes(with_soft_pulldown(coded.read_bytes()))
    if suffix != "m2v":
        soft = convert(soft, soft.with_suffix(f".{suffix}"), "-c copy", before="-fflags +genpts")
    pictures, _ = read(soft)
    assert len(pictures) == 120 and np.ptp(steps_s(pictures)) > 0.015
    assert pictures[0].format.frame_rate == pytest.approx(23.976, abs=0.001)
    plain = convert(coded, tmp_path / "plain.mkv", LOSSLESS, before="-r 24000/1001")
    hard = convert(plain, tmp_path / "hard.mkv", f"-vf {TELECINE} {LOSSLESS} {FIELDS}")
    for pair in ((plain, soft), (soft, plain), (soft, soft), (soft, hard)):
        assert_healthy(farend.compare(*pair))


@pytest.mark.parametrize("parity", [0, 1])
@pytest.mark.parametrize("height", [20, 21])
def test_deinterlacing_does_what_plain_numpy_does(parity, height):
    random = np.random.default_rng(0)
    now = random.integers(0, 256, (height, 40), np.uint8)[:, :37]
    before = (now + random.integers(-40, 40, now.shape)).clip(0, 255).astype(np.uint8)
    a, changes = now.astype(int), np.abs(now.astype(int) - before)
    kept, rows = np.arange(parity, height, 2), np.arange(1 - parity, height, 2)
    upper, up, down, lower = ((rows + n).clip(kept[0], kept[-1]) for n in (-3, -1, 1, 3))
    cubic = (9 * (a[up] + a[down]) - a[upper] - a[lower] + 8) // 16
    change = np.maximum(changes[rows], (changes[up] + changes[down]) // 2)
    a[rows] = cubic.clip(a[rows] - change, a[rows] + change).clip(0, 255)
    np.testing.assert_array_equal(deinterlace(now, before, parity), a)


@pytest.mark.parametrize("order", [pytest.param("tff", marks=pytest.mark.slow), "bff"])
def test_interlacing_a_source_keeps_all_of_its_pictures(fast, tmp_path, order):
    woven = convert(
        fast, tmp_path / "woven.mkv", f"-t 3 -vf {interlace(order)} {LOSSLESS} {FIELDS}"
    )
    displayed = convert(woven, tmp_path / "displayed.mkv", f"-vf bwdif {LOSSLESS}")
    report, peer = (farend.compare(fast, one, bandwidth="10k") for one in (woven, displayed))
    assert (report.state, report.events) == ("locked", [])
    assert report.frame_rate.shown_fps == pytest.approx(50)
    assert report.score == pytest.approx(peer.score, abs=3)


@pytest.mark.slow
def test_a_repeated_frame_is_not_taken_for_pulldown(corpus, tmp_path):
    foreman, chain = corpus / "footage/foreman_cif.mp4", "settb=1/25,setpts=N,fps=30"
    pictures, _ = read(convert(foreman, tmp_path / "out.mkv", f"-vf {chain} {H264}"))
    source, matcher = (
        pictures[0].format.model_copy(update={"frames_per_1000_s": 25000}),
        FieldMatcher(),
    )
    assert all(matcher.match(one, source).to_measure is one for one in pictures)


@pytest.mark.parametrize("rate", [30, pytest.param(48, marks=pytest.mark.slow)])
def test_a_blended_conversion_is_scored_on_the_frames_that_are_not_blends(film, tmp_path, rate):
    chain = f"-t 4 -vf framerate=fps={rate}:scene=100 {LOSSLESS}"
    report = farend.compare(film, convert(film, tmp_path / "out.mkv", chain), bandwidth="10k")
    assert (report.state, report.events) == ("locked", [])
    assert report.score > 98
