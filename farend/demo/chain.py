"""The video chain that the demo monitors: a source, and an encoder and a network for each point."""

import random
from collections import deque
from fractions import Fraction
from typing import Self

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from farend.demo.programme import Programme
from farend.demo.story import Treatment
from farend.lab.encode import to_frame
from farend.lab.scene import Planes
from farend_probe.picture import SAMPLE_RATE, Samples

_DATAGRAM_BYTES = 7 * 188
_SLICES = 4


class _Sink:
    """A file for the muxer to write to."""

    def __init__(self) -> None:
        self.data = bytearray()

    def write(self, data: bytes) -> int:
        self.data += data
        return len(data)

    def take(self) -> bytes:
        data, self.data = bytes(self.data), bytearray()
        return data


class _SoundEncoder:
    def __init__(self, muxer: av.container.OutputContainer, codec: str) -> None:
        stream = muxer.add_stream(codec, SAMPLE_RATE, layout="stereo")
        assert isinstance(stream, av.AudioStream)
        self._muxer, self._stream, self._samples = muxer, stream, 0

    def add(self, samples: Samples) -> None:
        frame = av.AudioFrame.from_ndarray(samples.reshape(1, -1), "flt", "stereo")
        frame.sample_rate, frame.time_base = SAMPLE_RATE, Fraction(1, SAMPLE_RATE)
        frame.pts, self._samples = self._samples, self._samples + len(samples)
        self._muxer.mux(self._stream.encode(frame))


class SourceFeed:
    """The programme as it reaches the input probe: uncompressed, in FFmpeg's NUT container."""

    def __init__(self, programme: Programme) -> None:
        self._sink, self._frames, self._rate = _Sink(), 0, programme.rate
        self._muxer = av.open(self._sink, "w", format="nut", options={"flush_packets": "1"})
        stream = self._muxer.add_stream("rawvideo", self._rate)
        assert isinstance(stream, av.VideoStream)
        stream.width, stream.height = programme.width, programme.height
        self._stream, self._sound = stream, _SoundEncoder(self._muxer, "pcm_f32le")

    def close(self) -> None:
        self._muxer.close()

    def carry(self, planes: Planes, samples: Samples) -> bytes:
        frame = to_frame(planes)
        frame.pts, frame.time_base = self._frames, Fraction(1, self._rate)
        self._frames += 1
        self._muxer.mux(self._stream.encode(frame))
        self._sound.add(samples)
        return self._sink.take()


class DemoFeed:
    """H.264 and MP2 in an MPEG transport stream, as it reaches one point."""

    def __init__(self, programme: Programme, *, zoom: float, latency_s: float) -> None:
        self._size = int(programme.width * zoom) // 2 * 2, int(programme.height * zoom) // 2 * 2
        self._rate = programme.rate
        self._scaler = VideoReformatter()
        self._sink = _Sink()
        options = {"flush_packets": "1", "omit_video_pes_length": "0"}
        self._muxer = av.open(self._sink, "w", format="mpegts", options=options)
        width, height = self._size
        self._stream = self._muxer.add_mux_stream("h264", self._rate, width=width, height=height)
        self._sound = _SoundEncoder(self._muxer, "mp2") if programme.sound else None
        self._heard = np.zeros((SAMPLE_RATE, 2), np.float32)
        """The last second of sound, from which it can be played late."""
        self._encoder: av.VideoCodecContext | None = None
        self._crf = 0
        self._shown: av.VideoFrame | None = None
        self._frames = 0
        self._chance = random.Random(0)
        self._on_the_way = deque([b""] * round(latency_s * self._rate))
        self._recent_bytes: deque[int] = deque(maxlen=self._rate)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._muxer.close()

    @property
    def on_the_way(self) -> bytes:
        """What has been sent and has not yet arrived."""
        return b"".join(self._on_the_way)

    @property
    def rate_bps(self) -> int:
        """The video's, over the last second."""
        return 8 * sum(self._recent_bytes)

    def carry(self, planes: Planes, treatment: Treatment, samples: Samples | None = None) -> bytes:
        """Take the source's next frame, and return what arrives at the point meanwhile."""
        if treatment.chroma_swapped:
            planes = Planes(planes.y, planes.cr, planes.cb)
        if self._shown is None or not treatment.frozen:
            frame = to_frame(planes)
            self._shown = self._scaler.reformat(frame, *self._size, interpolation="BICUBIC")
        is_kept = self._frames % treatment.one_frame_in == 0
        self._recent_bytes.append(self._encode(self._shown, treatment.crf) if is_kept else 0)
        self._frames += 1
        if self._sound is not None and samples is not None:
            self._heard = np.vstack([self._heard[len(samples) :], samples])
            end = SAMPLE_RATE - round(treatment.sound_late_s * SAMPLE_RATE)
            self._sound.add(self._heard[end - len(samples) : end])
        data = self._sink.take()
        starts = range(0, len(data), _DATAGRAM_BYTES)
        kept = (start for start in starts if self._chance.random() >= treatment.packet_loss)
        self._on_the_way.append(b"".join(data[start : start + _DATAGRAM_BYTES] for start in kept))
        return self._on_the_way.popleft()

    def _encode(self, frame: av.VideoFrame, crf: int) -> int:
        """Returns the bytes that it took."""
        if self._encoder is None or crf != self._crf:
            self._encoder, self._crf = self._new_encoder(crf), crf
        frame.pts, frame.time_base = self._frames, Fraction(1, self._rate)
        size = 0
        for packet in self._encoder.encode(frame):
            packet.stream, size = self._stream, size + packet.size
            self._muxer.mux(packet)
        return size

    def _new_encoder(self, crf: int) -> av.VideoCodecContext:
        """With no look-ahead an encoder holds no frames, so a new one can take over at any."""
        encoder = av.CodecContext.create("libx264", "w")
        encoder.width, encoder.height = self._size
        encoder.pix_fmt = "yuv420p"
        encoder.framerate, encoder.time_base = Fraction(self._rate), Fraction(1, self._rate)
        encoder.gop_size = self._rate
        encoder.thread_count = 1
        encoder.options = {
            "preset": "veryfast",
            "tune": "zerolatency",
            "crf": str(crf),
            "slices": str(_SLICES),
        }
        return encoder
