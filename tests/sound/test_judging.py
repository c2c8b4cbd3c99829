"""Lip-sync, loudness and faults, from both ends' sound to the report."""

import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from farend_probe.families.sound.meter import STEPS, Column, SoundMeter
from farend_probe.picture import SAMPLE_RATE, Soundtrack
from farend_shared.protocol import State
from tests.media.clips import FFMPEG
from tests.sound.rig import hear, late, pictures_with, programme

SOUND = programme(10)
SOURCE = pictures_with(SOUND)
TONE = np.repeat(0.1 * np.sin(np.arange(len(SOUND)) * 0.1305)[:, None], 2, 1)


def muted(sound, start_s, end_s):
    times_s = np.arange(len(sound))[:, None] / SAMPLE_RATE
    return sound * ((times_s < start_s) | (times_s >= end_s))


def under(sound, corner_hz):
    spectrum = np.fft.rfft(sound, axis=0)[: corner_hz * len(sound) // SAMPLE_RATE]
    return np.fft.irfft(spectrum, len(sound), axis=0)


def surround(seconds):
    front, back, centre = (programme(seconds, seed) for seed in (1, 2, 3))
    return np.hstack([front, centre * [1, 0.3], 0.5 * back])


def downmix(six):
    return (six[:, :2] + 0.707 * (six[:, 2:3] + six[:, 4:])) / 2.414


def syncs_ms(heard):
    return [one and one.sync_ms for one in heard.seconds]


@pytest.mark.parametrize(
    ("early_ms", "live", "layers"),
    [(0, False, 3), (-55, True, 1), (47, True, 3), (-2000, True, 3), (2000, False, 1)],
)
def test_lip_sync_is_found_within_5_s_and_judged_by_r37(early_ms, live, layers):
    output = pictures_with(late(SOUND, 0.4 - early_ms / 1000), stored_late_s=0.6)
    heard = hear(SOURCE, output, live=live, layers=layers, delay_s=0.4)
    assert syncs_ms(heard)[4:7] == pytest.approx([early_ms] * 3, abs=4)
    assert heard.report.sync_ms == pytest.approx(early_ms, abs=2)
    assert list(heard.faults) == ["lip_sync"] * (not -60 < early_ms < 40)


def test_lip_sync_is_followed_through_a_step_and_a_drift():
    times = np.arange(len(SOUND))
    played = np.where(times < 4 * SAMPLE_RATE, times, 0.995 * times - 0.3 * SAMPLE_RATE)
    heard = hear(SOURCE, pictures_with(SOUND[played.astype(int)]), live=True)
    assert syncs_ms(heard)[1:3] == pytest.approx([0, 0], abs=4)
    assert syncs_ms(heard)[5:9] == pytest.approx([-329, -334, -339, -344], abs=4)
    assert heard.report.sync_ms in syncs_ms(heard)
    assert list(heard.faults) == ["lip_sync"]


@pytest.mark.parametrize(
    ("sound", "state"),
    [
        (0 * SOUND, State.LOCKED),
        (TONE, State.LOCKED),
        (np.tile(SOUND[: SAMPLE_RATE // 2], (20, 1)), State.LOCKED),
        (SOUND, State.STILL),
    ],
    ids=["silence", "tone", "loop", "still picture"],
)
def test_what_cannot_be_timed_gives_no_guess(sound, state):
    heard = hear(pictures_with(sound), pictures_with(late(sound, 0.2)), state=state)
    assert (heard.report.sync_ms, heard.faults) == (None, {})


@pytest.mark.parametrize(
    ("change", "kind", "words"),
    [
        (lambda x: x * 0.63, "loudness_change", ""),
        (lambda x: x * [1, 0], "channel_fault", "dead"),
        (lambda x: x[:, ::-1], "channel_fault", "swapped"),
        (lambda x: x * [-1, 1], "channel_fault", "inverted"),
        (lambda x: programme(10, seed=9), "wrong_sound", ""),
        (lambda x: TONE, "wrong_sound", ""),
        (lambda x: under(x, 3000), "sound_damage", "muffled"),
        (lambda x: (2 * x).clip(-1.2 * x.std(), 1.2 * x.std()), "sound_damage", "clipped"),
        (
            lambda x: x + np.random.default_rng(0).normal(0, 0.4 * x.std(), x.shape),
            "sound_damage",
            "noise",
        ),
    ],
)
def test_a_fault_is_named_only_where_the_source_does_not_have_it(change, kind, words):
    faulty = pictures_with(change(SOUND))
    heard = hear(SOURCE, faulty, live=True)
    assert list(heard.faults) == [kind]
    assert heard.lasted_s(kind) >= 5
    assert words in " ".join(heard.notes)
    assert not hear(faulty, faulty).faults


@pytest.mark.parametrize(("start_s", "end_s"), [(4.0, 4.2), (4.93, 5.13), (3.5, 6.5)])
def test_lost_sound_is_placed_to_a_tenth_of_a_second(start_s, end_s):
    output = pictures_with(muted(SOUND, start_s, end_s))
    heard = hear(SOURCE, output, live=True)
    assert list(heard.faults) == ["sound_lost"]
    parts = heard.faults["sound_lost"]
    assert (parts[0][0], parts[-1][1]) == pytest.approx((start_s, end_s), abs=0.1)
    assert not hear(output, output).faults


@pytest.mark.parametrize("start_s", [12, 12.5])
def test_a_loss_is_not_timed_by_a_lip_sync_fault_that_is_over(start_s):
    sound = programme(17)
    times_s = np.arange(len(sound))[:, None] / SAMPLE_RATE
    slipped = np.where((times_s > 4) & (times_s < 10), late(sound, 0.25), sound)
    heard = hear(pictures_with(sound), pictures_with(muted(slipped, start_s, start_s + 3)))
    assert heard.lasted_s("sound_lost") == pytest.approx(3, abs=0.05)


def test_a_missing_track_is_lost_sound_and_sound_that_is_not_wanted_is_nothing():
    def with_sound(sound):
        return [replace(one, sound=sound) for one in SOURCE]

    heard = hear(SOURCE, with_sound(Soundtrack(present=False)))
    assert (heard.report.state, heard.lasted_s("sound_lost")) == ("lost", pytest.approx(10))
    for ends in ((SOURCE, with_sound(None)), (with_sound(Soundtrack(present=False)), SOURCE)):
        heard = hear(*ends)
        assert (heard.report, heard.faults) == (None, {})


def test_sound_that_a_probe_shed_with_its_pictures_is_not_lost():
    shed = [*SOURCE[:100], replace(SOURCE[150], shed_before=50), *SOURCE[151:]]
    assert not hear(SOURCE, shed, live=True).faults
    assert not hear(shed, SOURCE, live=True).faults


def test_downmixes_and_changes_of_layout_are_facts():
    six, pair = surround(5), SOUND[: 5 * SAMPLE_RATE]
    source = pictures_with(six, pair)
    for output in ((downmix(six), pair), (six, pair.mean(1, keepdims=True))):
        heard = hear(source, pictures_with(*output))
        assert (heard.faults, heard.report.sync_ms) == ({}, pytest.approx(0, abs=2))
        assert "mixed down" in heard.notes[0]
    no_centre = pictures_with(six * [1, 1, 0, 1, 1, 1], pair)
    assert list(hear(source, no_centre).faults) == ["channel_fault"]


@pytest.mark.parametrize("channels", [2, 1])
def test_a_fault_of_channel_order_ends_with_the_surround_sound(channels):
    six, after = surround(5) * [1, 1, 1, 0.3, 0.3, 0.3], SOUND[:, :channels]
    heard = hear(pictures_with(six, after), pictures_with(six[:, [0, 1, 4, 3, 2, 5]], after))
    assert "wrong order" in "".join(heard.notes)
    assert heard.faults["channel_fault"][-1][1] < 9


@pytest.mark.parametrize(("layout", "layers"), [("mono", 3), ("stereo", 1), ("5.1", 3)])
def test_loudness_is_that_of_ffmpegs_ebur128_at_both_ends(layout, layers):
    sound = {"mono": SOUND[:, :1], "stereo": SOUND, "5.1": surround(10)}[layout]
    sound = muted(sound, 0, 1) * np.repeat([1, 1, 0.03, 1, 0.5], 2 * SAMPLE_RATE)[:, None]
    reading = f"-v info -f f32le -ar 48000 -ch_layout {layout} -i - -af ebur128 -f null -"
    data = sound.astype(np.float32).tobytes()
    log = subprocess.run([*FFMPEG, *reading.split()], input=data, capture_output=True).stderr
    integrated, momentary, short_term = (
        float(re.findall(rb"%c: *(-[\d.]+)" % one, log)[-1]) for one in b"IMS"
    )
    heard = hear(pictures_with(sound), pictures_with(sound), layers=layers)
    whole, last = dict(heard.report.loudness), dict(heard.seconds[-1].loudness)
    for end in ("source", "output"):
        ours = [whole[f"{end}_lufs"], last[f"{end}_short_term_lufs"]]
        assert ours == pytest.approx([integrated, short_term], abs=0.2)
        step = 1.5 if (end, layers) == ("source", 1) else 0.2  # At 2.4k blocks travel coarsely.
        assert last[f"{end}_momentary_lufs"] == pytest.approx(momentary, abs=step)


def test_the_meters_kernel_agrees_with_numpy():
    meter = SoundMeter(10)
    for picture in SOURCE[:25]:
        meter.add(picture)
    squares = np.square(SOUND[:SAMPLE_RATE]).max(1).reshape(STEPS, -1)
    powers = meter.powers(0, STEPS)
    assert powers[:, Column.PEAK] == pytest.approx(squares.max(1), rel=1e-4)
    assert powers[:, Column.LARGEST] == pytest.approx(squares.mean(1), rel=1e-4)
