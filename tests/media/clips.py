"""Clips in many formats, made by an ffmpeg program: a writer independent of Farend's reader."""

import subprocess

import imageio_ffmpeg
import numpy as np

from farend.lab.encode import REPEATABLE_X264
from farend_probe.media import SourceOptions, open_source

FFMPEG = [imageio_ffmpeg.get_ffmpeg_exe(), "-nostdin", "-loglevel", "error", "-y"]
LOSSLESS = "-c:v libx264 -preset ultrafast -qp 0"
H264 = "-c:v libx264 -preset veryfast -crf 18 -g 25"


def convert(source, target, arguments="", before=""):
    repeatable = ["-threads", "1", "-x264-params", REPEATABLE_X264]
    command = [*FFMPEG, *before.split(), "-i", source, *repeatable, *arguments.split(), target]
    subprocess.run(command, check=True, capture_output=True, timeout=200)
    return target


def read(location, **options):
    """Every picture of a source that ends, and its notes as one text."""
    with open_source(location, SourceOptions(**options)) as source:
        return list(source), " ".join(source.notes)


def error(first, second):
    """The mean absolute difference of two planes."""
    assert first.shape == second.shape
    return np.abs(first.astype(int) - second).mean()


def assert_same_pictures(found, expected, *, luma=0.0, chroma=0.0):
    assert len(found) == len(expected)
    for ours, theirs in zip(found, expected, strict=True):
        assert error(ours.y, theirs.y) <= luma
        assert max(error(ours.cb, theirs.cb), error(ours.cr, theirs.cr)) <= chroma


def steps_s(pictures):
    return np.diff([picture.time_s for picture in pictures])


def y4m_header(video):
    return f"YUV4MPEG2 W{video.width} H{video.height} F{video.rate}:1 Ip A1:1\n".encode()


def y4m_frame(planes):
    return b"FRAME\n" + b"".join(plane.tobytes() for plane in planes)
