"""The sound that a source hands out with its pictures."""

import subprocess

import numpy as np
import pytest

from farend_probe.media import SourceOptions
from farend_probe.picture import SAMPLE_RATE
from farend_shared.errors import MediaError, UsageError
from tests.media.clips import FFMPEG, read

VIDEO = "-f lavfi -i testsrc2=s=96x64:r=25:d=2"
CLICK = "-f lavfi -i aevalsrc=0.5*sin(6000*t)*between(t\\,1\\,1.1):s=44100:d=2"


def write(path, arguments):
    subprocess.run([*FFMPEG, *arguments.split(), path], check=True, timeout=60)
    return path


def blocks_of(path, **options):
    pictures, _ = read(path, **options)
    return [(one.time_s + b.after_s, b.samples) for one in pictures for b in one.sound.blocks]


def onsets_s(blocks):
    loud = [at + np.flatnonzero(np.abs(one[:, 0]) > 0.15) / SAMPLE_RATE for at, one in blocks]
    times_s = np.concatenate(loud)
    return times_s[np.diff(times_s, prepend=-1) > 0.3]


@pytest.mark.parametrize(
    ("name", "codec"),
    [("a.mp4", "aac"), ("a.ts", "mp2 -ar 32000"), ("a.ts", "ac3"), ("a.mkv", "libopus")],
)
def test_sound_is_on_the_clock_of_the_pictures_whatever_the_priming(tmp_path, name, codec):
    path = write(tmp_path / name, f"{VIDEO} {CLICK} -c:v libx264 -c:a {codec}")
    blocks = blocks_of(path)
    assert onsets_s(blocks) == pytest.approx([1.0], abs=0.002)
    assert blocks[-1][0] > 1.9


def test_sound_follows_a_restart_of_the_timestamps_and_a_change_of_layout(tmp_path):
    parts = [
        write(tmp_path / f"{n}.ts", f"{VIDEO} {CLICK} -c:v libx264 -c:a ac3 -af pan={pan}")
        for n, pan in enumerate(("stereo|c0=c0|c1=c0", "5.1|c0=c0"))
    ]
    (path := tmp_path / "both.ts").write_bytes(b"".join(part.read_bytes() for part in parts))
    blocks = blocks_of(path)
    assert onsets_s(blocks) == pytest.approx([1.0, 3.0], abs=0.002)
    assert (blocks[0][1].shape[1], blocks[-1][1].shape[1]) == (2, 6)


def test_a_track_is_chosen_by_index_pid_or_language(tmp_path):
    maps = "-map 0 -map 1 -map 1 -ac:a:0 1 -ac:a:1 2 -c:v libx264 -c:a aac"
    tags = "-metadata:s:a:0 language=eng -metadata:s:a:1 language=ger"
    path = write(tmp_path / "two.ts", f"{VIDEO} {CLICK} {maps} {tags}")
    for wanted, channels in ((None, 1), ("2", 2), ("0x102", 2), ("deu", 2), ("de", 2), ("en", 1)):
        assert blocks_of(path, audio=wanted)[0][1].shape[1] == channels, wanted
    with pytest.raises(MediaError, match=r"no sound track fra; .*stream 2 \(PID 0x102, ger\)"):
        read(path, audio="fra")
    with pytest.raises(UsageError, match="--audio takes"):
        SourceOptions(audio="")


def test_no_track_differs_from_sound_that_is_not_wanted(tmp_path):
    path = write(tmp_path / "mute.mp4", VIDEO)
    assert not read(path)[0][0].sound.present
    assert read(path, sound=False)[0][0].sound is None


def test_sound_that_will_not_decode_leaves_the_pictures_whole(tmp_path):
    path = write(tmp_path / "a.mkv", f"{VIDEO} {CLICK} -c:v libx264 -c:a aac -bsf:a noise=2")
    assert len(read(path)[0]) == 50
