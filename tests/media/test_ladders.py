"""A point watches exactly its rung of an HLS ladder, whatever becomes of the others."""

import pickle
import shutil
import socket
from itertools import islice, permutations

import pytest

from farend_probe.media import SourceOptions, list_variants, open_source
from farend_probe.media.ladder.variants import Mention, Traits, find, named
from farend_probe.picture import NoSignal, Picture
from farend_shared.errors import MediaError, UsageError
from farend_shared.protocol import check_name
from tests.media.clips import H264, assert_same_pictures, convert, read
from tests.media.senders import web_server
from tests.support import wait_for

RUNGS = {"high": (128, 96, 300), "twin": (128, 96, 200), "low": (64, 48, 100)}
AVC = 'CODECS="avc1.64001f,mp4a.40.2"'


def write_master(folder, entries, name="master.m3u8"):
    lines = [f"#EXT-X-STREAM-INF:{tags}\n{url}" if url else tags for tags, url in entries]
    (folder / "next").write_text("\n".join(["#EXTM3U", *lines]))
    return (folder / "next").rename(folder / name)


def entry(name, url=None):
    width, height, kbps = RUNGS[name]
    return f"BANDWIDTH={kbps}000,RESOLUTION={width}x{height}", url or f"{name}/closed.m3u8"


@pytest.fixture(scope="module")
def encoded(master, tmp_path_factory):
    """Eight segments of each rung. The twin is mirrored, so that it cannot pass for the top."""
    folder = tmp_path_factory.mktemp("ladder")
    for name, (width, height, _) in RUNGS.items():
        (folder / name).mkdir()
        filters = f"scale={width}:{height}{',hflip' * (name == 'twin')}"
        arguments = f"-vf {filters} {H264} -hls_time 1 -hls_list_size 0"
        convert(master, folder / name / "closed.m3u8", arguments)
    convert("sine", folder / "radio.m3u8", "-t 1", before="-f lavfi")
    return folder


@pytest.fixture
def ladder(encoded, tmp_path):
    return shutil.copytree(encoded, tmp_path / "ladder")


def test_each_rung_has_one_id_whatever_the_order(ladder):
    entries = [
        (f"BANDWIDTH=3000000,RESOLUTION=1280x720,{AVC}", "a.m3u8"),
        (f"BANDWIDTH=3000000,RESOLUTION=1280x720,{AVC}", "backup/a.m3u8"),
        (f'BANDWIDTH=3300000,RESOLUTION=1280x720,{AVC},AUDIO="surround"', "a.m3u8"),
        ('BANDWIDTH=3000000,RESOLUTION=1280x720,CODECS="hvc1.1.6.L93"', "b.m3u8"),
        (f"BANDWIDTH=1500000,RESOLUTION=1280x720,{AVC}", "c.m3u8"),
        ('BANDWIDTH=64000,CODECS="mp4a.40.2"', "sound.m3u8"),
        ("BANDWIDTH=65000", "radio.m3u8"),
        ("BANDWIDTH=100000", "low/closed.m3u8"),
        ("BANDWIDTH=90000", "dead.m3u8"),
        ('#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=9,RESOLUTION=64x48,URI="keys.m3u8"', None),
    ]
    for listed, encoding in ((entries, "utf-8-sig"), (entries[::-1], "utf-16")):
        path = write_master(ladder, listed)
        path.write_text(path.read_text(), encoding, newline="\r\n")
        variants = list_variants(path)
        assert [(check_name(one.id), one.width, one.bandwidth_bps) for one in variants] == [
            ("720p-3000k-avc1", 1280, 3_000_000),
            ("720p-3000k-hvc1", 1280, 3_000_000),
            ("720p-1500k", 1280, 1_500_000),
            ("100k", 64, 100_000),
            ("90k", None, 90_000),
        ]
    assert pickle.loads(pickle.dumps(variants))[0].siblings == variants[0].siblings
    assert [one.id for one in list_variants(ladder / "low/closed.m3u8")] == ["main"]
    with pytest.raises(MediaError, match="not an HLS playlist"):
        list_variants(ladder / "low/closed0.ts")
    # The first that has video is the default.
    assert read(write_master(ladder, entries[6:]))[0][0].format.width == 64


@pytest.mark.parametrize("size", [(1280, 720), (0, 0)])
def test_a_rung_is_known_again_and_never_taken_for_a_sibling(size):
    def mentions(rates, addresses):
        return [
            Mention(Traits(*size, bandwidth_bps=rate), f"cdn/{address}")
            for rate, address in zip(rates, addresses, strict=False)
        ]

    rates = 3000, 2700, 1000
    for place, variant in enumerate(named(mentions(rates, "abc"))):
        others = [rate for rate in rates if rate != rates[place]]
        for addresses in (*permutations("abc"), "xyz"):  # Renumbered, or with a new session's.
            for order in permutations(rates):
                assert find(variant, mentions(order, addresses)) == order.index(rates[place])
            for drift in (0, 40):
                assert find(variant, mentions([n + drift for n in others], addresses)) is None
        for addresses in ("abc", "xyz"):
            assert find(variant, mentions([n + 40 for n in rates], addresses)) == place


def test_a_choice_gives_that_rung_though_its_siblings_are_broken(ladder):
    expected = read(ladder / "twin/closed.m3u8")[0]
    with socket.create_server(("127.0.0.1", 0)) as mute, web_server(ladder) as url:
        hanging = f"http://127.0.0.1:{mute.getsockname()[1]}/high.m3u8"
        entries = [entry("high", hanging), entry("low", "gone.m3u8"), entry("twin")]
        write_master(ladder, entries)
        write_master(ladder, entries, "without-a-suffix")
        for name, options in (
            ("master.m3u8", {"variant": "96p-200k"}),
            ("master.m3u8", {"variant": list_variants(f"{url}/master.m3u8")[1]}),
            ("master.m3u8", {"variant": "96P-200K", "input_options": {"rw_timeout": "9000000"}}),
            ("without-a-suffix", {"programme": 2}),
        ):
            assert_same_pictures(read(f"{url}/{name}", must_end=True, **options)[0], expected)
        for variant, cause in (
            ("64x48", "404"),
            ("96p", "more than one variant 96p; choose from 96p-300k, 96p-200k$"),
            ("1080p", "no variant 1080p; choose from 96p-300k, 48p-100k, 96p-200k"),
        ):
            with pytest.raises(MediaError, match=cause):
                read(f"{url}/master.m3u8", must_end=True, variant=variant)
        mute.setblocking(False)
        with pytest.raises(BlockingIOError):  # Nobody has called it.
            mute.accept()
    with pytest.raises(UsageError, match="not HLS or DASH"):
        read("udp://127.0.0.1:5000", variant="96p")


def test_a_remote_playlist_cannot_name_a_local_file(ladder):
    local = ladder / "low/closed0.ts"
    (ladder / "script.ts").write_text(f"ffconcat version 1.0\nfile {local.name}\n")
    (ladder / "inner.ts").write_text((ladder / "low/closed.m3u8").read_text())
    with web_server(ladder) as url:
        for name in (local.as_uri(), "script.ts", "inner.ts"):
            (ladder / "a.m3u8").write_text(f"#EXTM3U\n#EXTINF:1,\n{name}\n#EXT-X-ENDLIST")
            with pytest.raises(MediaError, match=r"not on a web server|not video"):
                read(f"{url}/a.m3u8", must_end=True)
        write_master(ladder, [entry("low", (ladder / "low/closed.m3u8").as_uri())])
        for options in ({}, {"rw_timeout": "9000000"}):
            with pytest.raises(MediaError, match="not on a web server"):
                read(f"{url}/master.m3u8", must_end=True, input_options=options)


@pytest.mark.slow
def test_a_dead_rung_is_no_signal_until_it_returns(ladder, caplog):
    def publish(name, first, last, target=None, end=""):
        listed = "".join(f"#EXTINF:0.2,\n{name}/closed{n}.ts\n" for n in range(first, last))
        (ladder / "next").write_text(f"#EXTM3U\n#EXT-X-MEDIA-SEQUENCE:{first}\n{listed}{end}")
        (ladder / "next").rename(ladder / (target or f"{name}.m3u8"))

    def pictures(count):
        return list(islice((item for item in source if isinstance(item, Picture)), count))

    for name in ("twin", "low"):
        publish(name, 0, 8)
    write_master(ladder, [entry(name, f"{name}.m3u8") for name in RUNGS])
    expected = read(ladder / "high/closed.m3u8")[0]
    options = SourceOptions(timeout_s=0.5)  # Unasked, it takes the first, and keeps to that.
    with web_server(ladder) as url, open_source(f"{url}/master.m3u8", options) as opened:
        source = iter(opened)
        wait_for(lambda: "404" in caplog.text)  # It is dead from the start.
        assert isinstance(next(source), NoSignal)
        publish("high", 5, 8, end="#EXT-X-ENDLIST")  # What its encoder left is no recording.
        wait_for(lambda: "others go on" in caplog.text)
        write_master(ladder, [entry(name, f"{name}.m3u8") for name in reversed(RUNGS)])
        publish("high", 0, 3)
        seen = pictures(50)
        (ladder / "master.m3u8").unlink()  # A stall is got over without it.
        (ladder / "high.m3u8").unlink()
        caplog.clear()
        wait_for(lambda: "404" in caplog.text)
        publish("high", 1, 4)
        seen += pictures(30)
        # The packager starts again without it, and gives its address to the twin.
        write_master(ladder, [entry("twin", "high.m3u8"), entry("low", "low.m3u8")])
        publish("twin", 5, 8, "high.m3u8")
        wait_for(lambda: "96p-300k is no longer listed" in caplog.text)
        while isinstance(item := next(source), Picture):
            seen.append(item)
        publish("high", 4, 7, "moved.m3u8")
        write_master(ladder, [entry("twin", "high.m3u8"), entry("high", "moved.m3u8")])
        seen += pictures(40)
    originals = {picture.y.tobytes(): number for number, picture in enumerate(expected)}
    numbers = [originals[picture.y.tobytes()] for picture in seen]
    assert numbers == sorted(set(numbers)) and numbers[0] == 0 and numbers[-1] >= 119
