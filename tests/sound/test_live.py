"""Sound from live sources: HLS renditions, tracks that move, and alarms over UDP."""

import re
import struct
from contextlib import ExitStack
from itertools import islice

import numpy as np
import pytest

from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from farend_probe.media import SourceOptions, open_source
from farend_probe.picture import SAMPLE_RATE, Picture
from tests.media.clips import H264, convert
from tests.media.senders import in_background, send_udp, streaming, udp_port, web_server
from tests.media.site import Site
from tests.sound.rig import late, programme, with_sound
from tests.sound.test_reading import CLICK, VIDEO, onsets_s, write
from tests.support import wait_for

pytestmark = pytest.mark.slow

MASTER = """#EXTM3U
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="Deutsch",LANGUAGE="de",URI="deu.m3u8"
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="English",LANGUAGE="en",DEFAULT=YES,URI="eng.m3u8"
#EXT-X-STREAM-INF:BANDWIDTH=1000,AUDIO="a"
video.m3u8
"""


def packed(folder, name, clip):
    """Bare AAC, stamped in an ID3 tag. The encoder's priming comes before the clip's start."""
    owner = b"com.apple.streaming.transportStreamTimestamp\0" + struct.pack(">Q", 898_080)
    frame = b"PRIV" + struct.pack(">IH", len(owner), 0) + owner
    tag = b"ID3\4\0\0" + struct.pack(">I", len(frame)) + frame
    path = convert(clip, folder / f"{name}.aac", "-vn -ar 48000 -ac " + "21"[name == "eng"])
    path.write_bytes(tag + path.read_bytes())
    (folder / f"{name}.m3u8").write_text(f"#EXTM3U\n#EXTINF:2,\n{path.name}\n")


@pytest.mark.parametrize(
    ("kind", "audio", "channels"), [("mpegts", None, 1), ("fmp4", "deu", 2), ("packed", "de", 2)]
)
def test_a_rendition_is_heard_in_step_through_an_advert_break(tmp_path, kind, audio, channels):
    clip = write(tmp_path / "a.mov", f"{VIDEO} {CLICK} -c:v libx264 -c:a pcm_s16le")
    form = f"-hls_segment_type {kind.replace('packed', 'mpegts')} -hls_flags omit_endlist"
    form += " -output_ts_offset 10 -muxdelay 0"
    parts = {"video": f"-an {H264} -bf 0", "eng": "-vn -c:a aac -ac 1", "deu": "-vn -c:a aac -ac 2"}
    for name, arguments in parts.items():
        playlist = tmp_path / f"{name}.m3u8"
        if kind == "packed" and name != "video":
            packed(tmp_path, name, clip)
        else:
            arguments += f" {form} -hls_time 2 -hls_fmp4_init_filename {name}.mp4"
            convert(clip, playlist, arguments)
        segments = "".join(re.findall(r"#EXTINF.*\n.*\n", text := playlist.read_text()))
        playlist.write_text(text + 2 * f"#EXT-X-DISCONTINUITY\n{segments}")
    (tmp_path / "master.m3u8").write_text(MASTER)
    options = SourceOptions(audio=audio, realtime=False)
    with web_server(tmp_path) as url, open_source(f"{url}/master.m3u8", options) as source:
        items = iter(source)
        pictures = [next(items)]
        decoder = source._assembler._decoder.sound
        wait_for(lambda: len(decoder._packets) + decoder.frames > 250)
        pictures += islice(items, 135)
    blocks = [(one.time_s + b.after_s, b.samples) for one in pictures for b in one.sound.blocks]
    assert onsets_s(blocks) == pytest.approx([1, 3, 5], abs=0.003)
    assert {samples.shape[1] for _, samples in blocks} == {channels}


@pytest.mark.realtime
def test_sound_that_moves_to_another_pid_is_found_again_at_no_cost_to_the_chain(tmp_path):
    clip = write(tmp_path / "a.mov", f"{VIDEO} {CLICK} -c:v libx264 -c:a pcm_s16le")
    before = convert(clip, tmp_path / "a.ts", f"{H264} -c:a mp2 -ac 1")
    moved = "-c:a ac3 -ac 2 -streamid 1:0x200 -tables_version 1 -output_ts_offset 2"
    after = convert(clip, tmp_path / "b.ts", f"{H264} {moved}", "-stream_loop 2")
    port, pictures = udp_port(), []
    with (
        open_source(f"udp://127.0.0.1:{port}") as source,
        in_background(send_udp, port, before.read_bytes() + after.read_bytes(), 8),
    ):
        for picture in source:
            assert isinstance(picture, Picture), "no stereo came"
            pictures.append(picture)
            if any(block.samples.shape[1] == 2 for block in picture.sound.blocks):
                break
    assert pictures[0].sound.present and any(picture.shed_before for picture in pictures)


@pytest.mark.realtime
def test_a_chain_over_udp_raises_and_clears_lip_sync_and_sound_lost(tmp_path, monkeypatch):
    kinds = ("lip_sync", "sound_lost")
    rules = "".join(f"[alarms.{kind}]\nraise_after = 2\nclear_after = 2\n" for kind in kinds)
    (tmp_path / "alarms.toml").write_text(rules)
    monkeypatch.setenv("FAREND_ALARMS", str(tmp_path / "alarms.toml"))
    video = write_clip(tmp_path / "video.mkv", Scene(160, 120, rate=25).frames(24), rate=25)
    sound = programme(24)
    times_s = np.arange(len(sound))[:, None] / SAMPLE_RATE
    faulty = np.where((times_s > 4) & (times_s < 10), late(sound, 0.25), sound)
    faulty *= (times_s < 12) | (times_s > 15)
    near = with_sound(video, sound, tmp_path / "near.ts", f"{H264} -c:a mp2")
    far = with_sound(video, faulty, tmp_path / "far.ts", f"{H264} -c:a ac3")
    urls = [f"udp://127.0.0.1:{udp_port()}" for _ in range(2)]
    with ExitStack() as stack:
        site = Site(stack, tmp_path)
        site.probe("input", urls[0], "--source-timeout", "2s")
        site.probe("output", urls[1], "--point", "edge", "--source-timeout", "2s")
        wait_for(lambda: site.states() == {"edge": "no_signal"}, 200)
        wait_for(lambda: (site.get()["input"] or {}).get("state") == "no_signal", 200)
        for clip, url in zip((near, far), urls, strict=True):
            site.keep(streaming(clip, "-f", "mpegts", f"{url}?pkt_size=1316"))

        def heard():
            return [one for one in reversed(site.alarms()) if one["kind"] != "no_signal"]

        wait_for(lambda: sum(bool(one["cleared_at"]) for one in heard()) >= 2, interval_s=0.5)
        assert tuple(one["kind"] for one in heard()) == kinds

        def readings():
            timeline = site.get("/points/edge/timeline")["timeline"]
            found = [one["sound"]["sync_ms"] for one in timeline if one["sound"]]
            return len(found) > 18 and found

        syncs_ms = wait_for(readings, interval_s=0.5)
    assert syncs_ms[6:9] == pytest.approx([-250] * 3, abs=10)
    assert syncs_ms[18] == pytest.approx(0, abs=10)
