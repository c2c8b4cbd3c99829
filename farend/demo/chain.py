"""The video chain that the demo monitors: a source, and an encoder and a network for each point."""

import random
from collections import deque
from fractions import Fraction
from typing import Self

import av
from av.video.reformatter import VideoReformatter

from farend.demo.programme import Programme
from farend.demo.story import Treatment
from farend.lab.encode import to_frame
from farend.lab.scene import Planes

_DATAGRAM_BYTES = 7 * 188
_SLICES = 4


def y4m_header(programme: Programme) -> bytes:
    return (
        f"YUV4MPEG2 W{programme.width} H{programme.height} F{programme.rate}:1 Ip A1:1\n".encode()
    )


def y4m_frame(planes: Planes) -> bytes:
    return b"FRAME\n" + b"".join(plane.tobytes() for plane in planes)


class _Sink:
    """A file for the muxer to write to."""

    def __init__(self) -> None:
        self.data = bytearray()

    def write(self, data: bytes) -> int:
        self.data += data
        return len(data)


class DemoFeed:
    """H.264 in an MPEG transport stream, as it reaches one point."""

    def __init__(self, programme: Programme, *, zoom: float, latency_s: float) -> None:
        self._size = int(programme.width * zoom) // 2 * 2, int(programme.height * zoom) // 2 * 2
        self._rate = programme.rate
        self._scaler = VideoReformatter()
        self._sink = _Sink()
        options = {"flush_packets": "1", "omit_video_pes_length": "0"}
        self._muxer = av.open(self._sink, "w", format="mpegts", options=options)
        width, height = self._size
        self._stream = self._muxer.add_mux_stream("h264", self._rate, width=width, height=height)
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
        """What was sent in the last second."""
        return 8 * sum(self._recent_bytes)

    def carry(self, planes: Planes, treatment: Treatment) -> bytes:
        """Take the source's next frame, and return what arrives at the point meanwhile."""
        if treatment.chroma_swapped:
            planes = Planes(planes.y, planes.cr, planes.cb)
        if self._shown is None or not treatment.frozen:
            frame = to_frame(planes)
            self._shown = self._scaler.reformat(frame, *self._size, interpolation="BICUBIC")
        is_kept = self._frames % treatment.one_frame_in == 0
        data = self._encode(self._shown, treatment.crf) if is_kept else b""
        self._frames += 1
        self._recent_bytes.append(len(data))
        starts = range(0, len(data), _DATAGRAM_BYTES)
        kept = (start for start in starts if self._chance.random() >= treatment.packet_loss)
        self._on_the_way.append(b"".join(data[start : start + _DATAGRAM_BYTES] for start in kept))
        return self._on_the_way.popleft()

    def _encode(self, frame: av.VideoFrame, crf: int) -> bytes:
        if self._encoder is None or crf != self._crf:
            self._encoder, self._crf = self._new_encoder(crf), crf
        frame.pts, frame.time_base = self._frames, Fraction(1, self._rate)
        for packet in self._encoder.encode(frame):
            packet.stream = self._stream
            self._muxer.mux(packet)
        data, self._sink.data = bytes(self._sink.data), bytearray()
        return data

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
