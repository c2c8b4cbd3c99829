"""Sound with real pictures: through `compare`, lost packets and an outage of the link."""

import numpy as np
import pytest

import farend
from benchmarks.outage import Site, played
from farend.comparison.html_report import write_html
from farend.comparison.summary import summarise
from farend.lab.encode import write_clip
from farend.lab.scene import Scene
from farend_probe.families.sound.comparer import PictureDelay, SoundComparer
from farend_probe.families.sound.fingerprint import ReducedSound
from farend_probe.families.sound.meter import STEPS, SoundMeter
from farend_probe.picture import SAMPLE_RATE
from tests.media.clips import H264
from tests.sound.rig import carrying, late, pictures_with, programme, with_sound


def test_compare_times_the_sound_against_the_pictures_and_shows_it(tmp_path):
    video = write_clip(tmp_path / "video.mkv", Scene(96, 64, rate=25).frames(6), rate=25)
    sound = programme(6)
    near = with_sound(video, sound, tmp_path / "near.mov", f"{H264} -c:a pcm_s16le")
    stored = f"-vf tpad=start=3:start_mode=clone {H264} -c:a mp2 -ar 32000"
    far = with_sound(video, sound, tmp_path / "far.ts", stored)

    report = farend.compare(near, far, bandwidth="2.4k")
    deaf = farend.compare(near, far, bandwidth="2.4k", sound=False)

    assert report.sound.sync_ms == pytest.approx(120, abs=4)
    assert [event.kind for event in report.events] == ["lip_sync"]
    assert report.bandwidth.used_bps <= 2400
    assert (deaf.sound, deaf.events) == (None, [])
    write_html(report, tmp_path / "report.html", title="")
    for text in (summarise(report), (tmp_path / "report.html").read_text("utf-8")):
        assert f"sound {report.sound.sync_ms:.0f} ms early" in text
        assert f"{report.sound.loudness.output_lufs:.1f} LUFS" in text


@pytest.mark.parametrize(
    ("has_loss", "expected"), [(True, None), (False, pytest.approx(160, abs=4))]
)
def test_pictures_that_lost_packets_cannot_move_lip_sync(has_loss, expected):
    meter = SoundMeter(20)
    for picture in pictures_with(programme(7)):
        meter.add(picture)
    meter.interrupt()
    comparer = SoundComparer(meter, live=True, max_delay_s=30)
    comparer.source = {
        n: ReducedSound.of(meter.powers(n * STEPS, (n + 1) * STEPS)) for n in range(7)
    }
    delays = [PictureDelay(n, 0.16 * (n > 2), True, True, has_loss and n > 2) for n in range(6)]

    assert [comparer.compare(one).sync_ms for one in delays][-1] == expected


@pytest.mark.slow
def test_sound_is_judged_through_an_outage_and_keeps_to_the_budget(tmp_path):
    frames, sound = list(Scene(64, 64, rate=10).frames(50)), programme(50)
    faulty = late(sound, 0.1) * (np.arange(len(sound))[:, None] // (2 * SAMPLE_RATE) != 12)
    site = Site(4_800, ((8, 40),), ((8, 40),), tmp_path, room_bytes=10_000_000)

    timeline = site.run(
        carrying(played(frames, 10), sound), carrying(played(frames, 10, 1), np.float32(faulty))
    )

    heard = [timeline[t_s].sound for t_s in range(49)]
    assert None not in heard
    syncs_ms = [one.sync_ms for one in heard if one.sync_ms is not None]
    assert len(syncs_ms) >= 43 and syncs_ms == pytest.approx([-100] * len(syncs_ms), abs=5)
    lost = [(one.start_s, one.end_s) for one in site.events if one.kind != "lip_sync"]
    assert lost == [pytest.approx((23.9, 25.9), abs=0.11)]
    assert site.busiest_bps <= site.budget_bps
