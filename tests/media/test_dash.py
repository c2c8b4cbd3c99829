"""DASH as FFmpeg's muxer writes it, from a real web server."""

import re
import shutil
from datetime import UTC, datetime, timedelta
from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from farend_probe.media import SourceOptions, list_variants, open_source
from farend_probe.media.ladder.addressing import Addressing
from farend_probe.media.ladder.mpd import as_malformed, parse_mpd
from farend_probe.media.ladder.segments import limited
from farend_probe.picture import NoSignal, Picture
from farend_shared.errors import MediaError, UsageError
from tests.media.clips import H264, assert_same_pictures, convert, read, steps_s
from tests.media.senders import streaming, web_server
from tests.sound.test_reading import onsets_s
from tests.support import wait_for

SETS = "-f dash -seg_duration 1"
NOW = datetime(2030, 1, 1, tzinfo=UTC)


@pytest.fixture(scope="module")
def programme(master, tmp_path_factory):
    """Two rungs, and a click each second in English mono and in German stereo."""
    clicks = "aevalsrc=sin(6000*t)*between(mod(t\\,1)\\,0.5\\,0.55):s=48000"
    arguments = (
        f"-t 8 -map 1 -map 1 -map 0 -map 0 {H264} -sc_threshold 0 -s:v:0 128x96 -s:v:1 64x48"
        " -c:a aac -b:a 32k -ac:a:1 2 -metadata:s:a:0 language=eng -metadata:s:a:1 language=deu"
    )
    target = tmp_path_factory.mktemp("dash") / "programme.mp4"
    return convert(master, target, arguments, before=f"-f lavfi -i {clicks}")


def package(programme, folder, arguments="", seconds=3):
    folder.mkdir(exist_ok=True)
    arguments = f"-map 0 -c copy -t {seconds} {SETS} {arguments}"
    return convert(programme, folder / "stream.mpd", arguments)


def heard(pictures):
    """When each click begins, and the numbers of channels."""
    blocks = [(one.time_s + b.after_s, b.samples) for one in pictures for b in one.sound.blocks]
    return onsets_s(blocks), {samples.shape[1] for _, samples in blocks}


@pytest.mark.parametrize(
    ("arguments", "edit"),
    [
        ("", None),
        ("-use_timeline 0", None),
        ("-media_seg_name $RepresentationID$-$Time$.m4s", None),
        ("-use_template 0", None),
        ("-single_file 1", None),
        ("-single_file 1 -global_sidx 1", ("(?s)<SegmentList.*?</SegmentList>", "<SegmentBase/>")),
    ],
    ids=["timeline", "number", "time", "list", "byte ranges", "one file"],
)
def test_each_way_of_addressing_gives_the_same(programme, tmp_path, arguments, edit, monkeypatch):
    monkeypatch.setattr("farend_probe.media.ladder.download._PIECE_BYTES", 5000)
    text = package(programme, tmp_path / "media", arguments, seconds=8).read_text()
    text = re.sub(*edit, text) if edit else text
    if "$Time$" in arguments:  # FFmpeg names the first by the encoder's delay, but lists it at 0.
        for path in (tmp_path / "media").glob("*--*"):
            path.rename(path.with_name(f"{path.name[0]}-0.m4s"))
    for name in ("a.mpd", "manifest"):
        (tmp_path / name).write_text(text.replace("<Period", "<BaseURL>media/</BaseURL><Period"))
    with web_server(tmp_path) as url:
        assert [(one.width, one.height) for one in list_variants(f"{url}/a.mpd")] == [
            (128, 96),
            (64, 48),
        ]
        for location, options, stream, channels in (
            (f"{url}/manifest", {}, 0, 1),
            (tmp_path / "a.mpd", {"variant": "48p", "audio": "de"}, 1, 2),
        ):
            pictures, notes = read(location, **options)
            assert_same_pictures(pictures, read(programme, stream=stream)[0])
            assert steps_s(pictures) == pytest.approx(0.04) and not notes
            clicks = pytest.approx([n + 0.5 for n in range(8)], abs=0.003)
            assert heard(pictures) == (clicks, {channels})
            assert not any(picture.sound.interrupted for picture in pictures)
            starts = [one.time_s + block.after_s for one in pictures for block in one.sound.blocks]
            assert np.diff(starts) == pytest.approx(1024 / 48_000)  # No frame of AAC is lost.


def test_periods_follow_each_other_and_an_advert_has_its_own_ladder(programme, tmp_path):
    text = package(programme, tmp_path / "show", seconds=8).read_text()
    (tmp_path / "ad").mkdir()
    arguments = f"-t 2 -map 0:0 -map 0:2 -s 80x60 {H264} {SETS}"
    advert = convert(programme, tmp_path / "ad/stream.mpd", arguments)

    def period(name, folder, start_s):
        body = re.search(r"(?s)<Period.*?>(.*)</Period>", (folder / "stream.mpd").read_text())[1]
        base = f"<BaseURL>{folder.name}/</BaseURL>"
        return f'<Period id="{name}" start="PT{start_s}S">{base}{body}</Period>'

    periods = period("a", tmp_path / "ad", 0) + period("b", tmp_path / "show", 2)
    text = re.sub(r"(?s)<Period.*</Period>", lambda _: periods, text).replace("PT8.0S", "PT10S")
    (tmp_path / "all.mpd").write_text(text, "utf-8-sig", newline="\r\n")
    assert [one.height for one in list_variants(tmp_path / "all.mpd")] == [96, 48]
    pictures, _ = read(tmp_path / "all.mpd", variant="48p", audio="deu")
    assert_same_pictures(pictures, read(advert)[0] + read(programme, stream=1)[0])
    assert steps_s(pictures) == pytest.approx(0.04)
    assert heard(pictures) == (pytest.approx([n + 0.5 for n in range(10)], abs=0.003), {1, 2})
    with pytest.raises(MediaError, match=r"no sound track fra; choose from 0 \(eng\), 1 \(deu\)"):
        read(tmp_path / "all.mpd", audio="fra")
    (tmp_path / "show/chunk-stream0-00003.m4s").unlink()
    pictures, notes = read(tmp_path / "all.mpd")
    assert max(steps_s(pictures)) == pytest.approx(1.04) and "could not be read" in notes


def manifest(inside, root='mediaPresentationDuration="PT4S"', own=""):
    return (
        f'<MPD {root}><Period><AdaptationSet mimeType="video/mp4">{inside}'
        f'<Representation id="v" bandwidth="7" width="64" height="48">{own}</Representation>'
        "</AdaptationSet></Period></MPD>"
    )


def addresses(text, most=None):
    presentation = parse_mpd(text.encode(), "http://cdn/", NOW)
    with as_malformed():
        own = Addressing(presentation.main_period.videos[0])
        segments = limited(own.segments(presentation.elapsed_s, most))
    return [segment.media.url.removeprefix("http://cdn/") for segment in segments]


LIVE = f'type="dynamic" availabilityStartTime="{NOW - timedelta(days=1000, seconds=1):%FT%TZ}"'
TIMELINE = (
    '<SegmentTemplate media="$Time$" {}><SegmentTimeline>{}</SegmentTimeline></SegmentTemplate>'
)


def test_the_live_edge_and_a_template_are_worked_out():
    template = '<SegmentTemplate media="$$$Bandwidth%03d$/$Number$" duration="20" timescale="10"/>'
    own = '<SegmentTemplate startNumber="0"/>'
    assert addresses(manifest(template, LIVE, own), 2) == ["$007/43199998", "$007/43199999"]
    assert addresses(manifest(TIMELINE.format("", '<S d="2" r="-1"/>'), LIVE), 1) == ["86399998"]
    steps = '<S t="10" d="1" r="-1"/><S t="12" d="1" r="999999999999"/>'
    offset = 'presentationTimeOffset="10"'
    assert addresses(manifest(TIMELINE.format(offset, steps))) == ["10", "11", "12", "13"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('<!DOCTYPE MPD [<!ENTITY a "aaaa">]>' + manifest("&a;"), "document type"),
        (manifest('<SegmentTemplate media="$Number$" duration="0"/>'), "malformed"),
        (manifest('<SegmentTemplate media="$Nothing$" duration="1"/>'), "malformed"),
        (manifest('<SegmentTemplate media="$Number$" duration="1"/>', ""), "malformed"),
        (manifest('<SegmentTemplate media="a" duration="1" timescale="999999999"/>'), "more than"),
        (manifest("<ContentProtection/>"), "encrypted"),
        (manifest("<BaseURL>LOCAL</BaseURL>"), "not on a web server"),
        (manifest("")[:-9], "malformed"),
        ("<MPD/>", "no video"),
    ],
    ids=range(9),
)
def test_a_bad_manifest_is_refused_in_one_line(short_clip, tmp_path, text, cause):
    (tmp_path / "a.mpd").write_text(text.replace("LOCAL", short_clip.as_uri()))
    with web_server(tmp_path) as url, pytest.raises(MediaError, match=cause):
        read(f"{url}/a.mpd", must_end=True)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.lists(st.sampled_from(["", "0", "-1", "1", "3", "1e9", "nan", "9" * 400]), min_size=7))
def test_any_numbers_give_segments_or_one_line(numbers):
    names = 'timescale="{}" startNumber="{}" endNumber="{}" presentationTimeOffset="{}"'
    inside = TIMELINE.format(
        names.format(*numbers), '<S t="{}" d="{}" r="{}"/>'.format(*numbers[4:])
    )
    try:
        assert len(addresses(manifest(re.sub(r'\w+=""', "", inside), LIVE), 5)) <= 5
    except MediaError as error:
        assert str(error) == "its manifest is malformed"


@pytest.mark.slow
def test_a_late_segment_is_waited_for_and_a_dead_rung_is_not_replaced(programme, tmp_path):
    text = package(programme, tmp_path / "all", "-use_timeline 0", seconds=8).read_text()
    began = f'"dynamic" availabilityStartTime="{datetime.now(UTC) - timedelta(seconds=1):%FT%TZ}"'
    shutil.copytree(tmp_path / "all", live := tmp_path / "live")
    (live / "stream.mpd").write_text(text.replace('"static"', began))
    for path in live.glob("chunk-stream0-0000[3-8].m4s"):
        path.unlink()
    expected = read(programme, stream=0)[0]
    options = SourceOptions(variant="96p", timeout_s=0.5, sound=False)
    with web_server(live) as url, open_source(f"{url}/stream.mpd", options) as source:
        pictures, items = [], iter(source)
        while isinstance(item := next(items), Picture) or not pictures:
            pictures += [item] * isinstance(item, Picture)
        assert len(pictures) <= 50 and isinstance(next(items), NoSignal)
        for number in (3, 5, 6, 7, 8):  # The fourth never comes.
            shutil.copy(tmp_path / f"all/chunk-stream0-0000{number}.m4s", live / "next")
            (live / "next").rename(live / f"chunk-stream0-0000{number}.m4s")
        pictures += islice((item for item in items if isinstance(item, Picture)), 60)
        with pytest.raises(UsageError, match="has no end"):
            read(f"{url}/stream.mpd", must_end=True)
    originals = {picture.y.tobytes(): number for number, picture in enumerate(expected)}
    numbers = [originals[picture.y.tobytes()] for picture in pictures]
    assert numbers == sorted(set(numbers)) and numbers[-1] >= 100


@pytest.mark.realtime
def test_a_live_packager_is_followed_with_its_sound(programme, tmp_path):
    arguments = "-map", "0", *SETS.split(), "-window_size", 30, tmp_path / "live.mpd"
    options = SourceOptions(variant="64x48", audio="deu")
    with streaming(programme, *arguments), web_server(tmp_path) as url:
        wait_for((tmp_path / "live.mpd").exists, interval_s=0.02)
        with open_source(f"{url}/live.mpd", options) as source:
            assert source.live
            pictures = list(islice(source, 110))
    assert_same_pictures(pictures, read(programme, stream=1)[0][:110])
    assert steps_s(pictures) == pytest.approx(0.04)
    onsets, channels = heard(pictures)
    assert onsets[:2] == pytest.approx([0.5, 1.5], abs=0.003) and channels == {2}
