"""A source's sound: which track it is, and its samples on the clock of the pictures."""

import math
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple, TypeAlias, cast

import av
import numpy as np
from av.audio.codeccontext import AudioCodecContext
from av.audio.stream import AudioStream
from av.stream import Disposition

from farend_probe.media.reader import running_clock
from farend_probe.picture import SAMPLE_RATE, Samples, Sound, Soundtrack
from farend_shared.errors import MediaError

SoundPacket: TypeAlias = "av.Packet[AudioStream]"

MAX_BYTES = 64 * 2**20
MAX_PACKETS = 16_384
"""Over five minutes of AAC, which is more than a live source's pictures can wait."""
_AHEAD_S = 3.0
"""How far past a picture sound is decoded: more than the largest error of lip-sync."""
_BEHIND_S = 15.0
"""The longest segments that store all their pictures before their sound."""
_SEAMLESS_S = 0.1
_SPLICE_S = 2.0
"""Chosen: sound and pictures reach one jump in the timestamps within this time of each other."""
_WRAP_S = 2**33 / 90_000

_SURROUND = {"FL": 0, "FR": 1, "FC": 2, "LFE": 3, "SL": 4, "BL": 4, "BC": 4, "SR": 5, "BR": 5}
_FOR_A_FEW = Disposition.visual_impaired | Disposition.hearing_impaired | Disposition.comment
_SAME_LANGUAGE = (
    "ar ara, bg bul, ca cat, cs cze ces, cy wel cym, da dan, de ger deu, el gre ell, en eng,"
    " es spa, et est, eu baq eus, fa per fas, fi fin, fr fre fra, ga gle, he heb, hi hin, hr hrv,"
    " hu hun, id ind, is ice isl, it ita, ja jpn, ko kor, lt lit, lv lav, nl dut nld, no nor,"
    " pl pol, pt por, ro rum ron, ru rus, sk slo slk, sl slv, sr srp, sv swe, th tha, tr tur,"
    " uk ukr, vi vie, zh chi zho"
)
"""HLS names a language by ISO 639-1, and other containers by either form of ISO 639-2."""
_LANGUAGES = {code: row.split()[0] for row in _SAME_LANGUAGE.split(",") for code in row.split()}


def choose_track(tracks: Sequence[AudioStream], wanted: str | None, *, pids: bool) -> AudioStream:
    """The track of that PID, index or language, or else the default one for everyone."""
    found = sorted(tracks, key=_preference)
    if wanted is not None and wanted[0].isdigit():
        number = int(wanted, 16 if wanted.startswith("0x") else 10)
        found = [track for track in tracks if pids and track.id == number]
        found += [track for track in tracks if track.index == number]
    elif wanted is not None:
        found = [track for track in found if language_of(track.language) == language_of(wanted)]
    if not found:
        choice = ", ".join(_name(track, pids) for track in tracks)
        raise MediaError(f"it has no sound track {wanted}; choose from {choice}")
    return found[0]


def _preference(track: AudioStream) -> tuple[bool, bool]:
    return bool(track.disposition & _FOR_A_FEW), not track.disposition & Disposition.default


def language_of(tag: str | None) -> str:
    code = (tag or "").lower().replace(",", "-").partition("-")[0]
    return _LANGUAGES.get(code, code)


def _name(track: AudioStream, pids: bool) -> str:
    facts = [f"PID {track.id:#x}"] * pids + ([track.language[:12]] if track.language else [])
    return f"stream {track.index}" + (f" ({', '.join(facts)})" if facts else "")


class _Queued(NamedTuple):
    packet: SoundPacket
    context: AudioCodecContext
    tick_s: float
    offset_s: float


class SoundDecoder:
    """Packets are added by the thread that receives them, and decoded by the reader."""

    def __init__(
        self, track: AudioStream | None, *, is_separate: bool = False, is_joining: bool = False
    ) -> None:
        """Separate sound has no track in the pictures' container. Live, it joins on its own."""
        self.track, self._is_separate = track, is_separate
        self.is_unknown = False
        """Separate sound has turned out to be of a kind that cannot be read."""
        self.frames = 0
        """Decoded so far."""
        self._context = track.codec_context if track else None
        self._tick_s = float(track.time_base or 0) if track else 0.0
        self._lock = threading.Lock()
        self._packets: deque[_Queued] = deque()
        self._bytes = 0
        self._overflowed = False
        self._resampler: tuple[object, av.AudioResampler] | None = None
        self._next_s = -math.inf
        """The stamp that would follow the last packet's."""
        self._origin_s: float | None = None
        """The stamp of media time 0 for the sound. It follows the pictures' at each jump."""
        self._parted_s = math.inf
        """The media time since when one of the two has jumped and the other has not."""
        self._shown_s = 0.0
        """The stamp of the picture in hand."""
        self._joining_until_s = math.inf if is_joining else -math.inf
        self._patience_s = self._overdue_at_s = 0.0

    @property
    def is_present(self) -> bool:
        return self.track is not None or self._is_separate

    def add(
        self, packet: SoundPacket, context: AudioCodecContext | None = None, offset_s: float = 0.0
    ) -> None:
        context = context or self._context
        assert context is not None
        tick_s = self._tick_s or float(packet.time_base or 0)
        with self._lock:
            self._packets.append(_Queued(packet, context, tick_s, offset_s))
            self._bytes += packet.size
        while self._bytes > MAX_BYTES or len(self._packets) > MAX_PACKETS:
            self._overflowed = self._pop() is not None

    def expect_every(self, duration_s: float) -> None:
        """A segment has come. The next may come after the pictures that it goes with."""
        self._patience_s = min(2 * duration_s + 1, _BEHIND_S)
        self._overdue_at_s = running_clock.monotonic() + self._patience_s

    def take(self, time_s: float, origin_s: float | None = None) -> Soundtrack:
        """What has come, for the picture at this media time. `origin_s` is the stamp of time 0."""
        if not self.is_present:
            return Soundtrack(present=False)
        if origin_s is None:
            origin_s = self._origin_s or 0.0
        if self._origin_s is None:
            self._origin_s = origin_s
        self._shown_s = origin_s + time_s
        if parted := abs(origin_s - self._origin_s) > 1e-4:
            self._parted_s = min(self._parted_s, time_s)
        blocks: list[Sound] = []
        while self._is_due(time_s, origin_s) and (queued := self._pop()) is not None:
            for stamp_s, samples in self._decode(queued):
                after_s = stamp_s - self._origin_s - time_s
                if -_BEHIND_S < after_s < 2 * _AHEAD_S:
                    blocks.append(Sound(after_s, samples))
        if parted and time_s > self._parted_s + _SPLICE_S:
            self._origin_s, self._parted_s = origin_s, math.inf
        overflowed, self._overflowed = self._overflowed, False
        is_joining = time_s < self._joining_until_s
        self._joining_until_s = min(self._joining_until_s, time_s + _BEHIND_S * (not blocks))
        is_awaited = self._is_separate and running_clock.monotonic() < self._overdue_at_s
        return Soundtrack(
            tuple(blocks),
            interrupted=parted or overflowed or is_joining or self.is_unknown,
            patience_s=self._patience_s * is_awaited,
        )

    def _pop(self) -> _Queued | None:
        with self._lock:
            queued = self._packets.popleft() if self._packets else None
            self._bytes -= 0 if queued is None else queued.packet.size
            return queued

    def _stamp_s(self, queued: _Queued, ticks: int) -> float:
        stamp_s = ticks * queued.tick_s + queued.offset_s
        if self._is_separate:  # It may have been opened on the other side of a wrap.
            stamp_s += _WRAP_S * round((self._shown_s - stamp_s) / _WRAP_S)
        return stamp_s

    def _peek_s(self, place: int) -> float | None:
        """The stamp of a packet that waits, if there is one."""
        with self._lock:
            queued = self._packets[place] if self._packets else None
        if queued is None:
            return None
        ticks = queued.packet.pts
        return self._next_s if ticks is None else self._stamp_s(queued, ticks)

    def _is_due(self, time_s: float, origin_s: float) -> bool:
        """Sound that has jumped back waits a while for the pictures to do the same."""
        assert self._origin_s is not None
        if (stamp_s := self._peek_s(0)) is None:
            return False
        if abs(stamp_s - self._next_s) > _SEAMLESS_S:
            reached_s = self._next_s - self._origin_s
            is_ahead = abs(origin_s - self._origin_s) <= 1e-4 and reached_s < time_s + 2 * _AHEAD_S
            if stamp_s < self._next_s and is_ahead:
                self._parted_s = min(self._parted_s, max(time_s, reached_s))
                if time_s < self._parted_s + _SPLICE_S:
                    return False
            self._origin_s, self._parted_s = origin_s, math.inf
        after_s = stamp_s - self._origin_s - time_s
        if after_s > _AHEAD_S + _BEHIND_S:  # It would hold up any earlier ones that follow it.
            return (last_s := self._peek_s(-1)) is not None and last_s < stamp_s
        return after_s < _AHEAD_S

    def _decode(self, queued: _Queued) -> Iterator[tuple[float, Samples]]:
        packet = queued.packet
        if packet.pts is not None:
            self._next_s = self._stamp_s(queued, packet.pts)
        try:
            for frame in queued.context.decode(packet):
                if frame.pts is not None and frame.pts != packet.pts:  # Priming was cut from it.
                    self._next_s = self._stamp_s(queued, frame.pts)
                self._next_s += frame.samples / frame.sample_rate
                self.frames += 1
                yield from self._resample(frame)
        except (av.FFmpegError, ValueError, OverflowError, ZeroDivisionError):
            self._resampler = None
            self._next_s += (packet.duration or 0) * queued.tick_s

    def _resample(self, frame: av.AudioFrame) -> Iterator[tuple[float, Samples]]:
        """With each block's stamp, which allows for what the resampler holds back."""
        if frame.sample_rate == SAMPLE_RATE and frame.format.name == "fltp":
            planes = frame.planes  # As AAC and AC-3 are decoded: nothing needs converting.
            if len(planes) <= 2:
                samples = np.empty((frame.samples, len(planes)), np.float32)
                for channel, plane in enumerate(cast(Sequence[memoryview], planes)):
                    samples[:, channel] = np.frombuffer(plane, np.float32, len(samples))
                self._resampler = None
                yield (round(self._next_s * SAMPLE_RATE) - len(samples)) / SAMPLE_RATE, samples
                return
        form = frame.format.name, frame.layout.name, frame.sample_rate
        if self._resampler is None or self._resampler[0] != form:
            self._resampler = form, av.AudioResampler("flt", frame.layout, SAMPLE_RATE)
        frame.pts = round(self._next_s * frame.sample_rate) - frame.samples
        frame.time_base = Fraction(1, frame.sample_rate)
        for block in self._resampler[1].resample(frame):
            names = [channel.name for channel in block.layout.channels]
            memory = cast(memoryview, block.planes[0])
            samples = np.frombuffer(memory, np.float32, block.samples * len(names))
            yield block.time or 0.0, _as_standard(samples.reshape(-1, len(names)), names)


def _as_standard(samples: Samples, names: Sequence[str]) -> Samples:
    """Mono, stereo or 5.1. Of many channels without names, as on SDI, the first pair is taken."""
    if len(names) <= 2 or (len(names) == 6 and "FL" not in names):
        return samples
    if "FL" not in names:
        return np.ascontiguousarray(samples[:, :2])
    places = [_SURROUND.get(name) for name in names]
    if places == list(range(6)):
        return samples
    mix = np.array([[place == n for n in range(6)] for place in places], np.float32)
    return samples @ mix
