"""Both probes' sound and the collector's comparison, with pictures that are taken to be paired."""

import wave
from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from farend_collector.history.digest import digest_of, merge
from farend_collector.scoring import sound
from farend_collector.scoring.comparison import SecondPair
from farend_collector.scoring.second import Second
from farend_probe.picture import SAMPLE_RATE, Picture, Sound, Soundtrack
from farend_probe.pipeline.sound import InputSound, OutputSound
from farend_shared.budget import plan
from farend_shared.events import BY_CODE
from farend_shared.families.sound import SOUND_FINGERPRINT
from farend_shared.protocol import (
    Calibration,
    Fingerprint,
    OutputSecond,
    Reference,
    Run,
    SourceSecond,
    State,
)
from farend_shared.video import VideoFormat
from tests.control_room.chains import second as scored_second
from tests.media.clips import convert

VIDEO = VideoFormat(width=64, height=64, frames_per_1000_s=25_000)
_PLANE = np.zeros((64, 64), np.uint8)
_FRAME_SAMPLES = SAMPLE_RATE // 25


def programme(seconds, seed=0):
    """Stereo that is never twice the same: syllables of coloured noise, each panned its own way."""
    random, count = np.random.default_rng(seed), round(seconds * SAMPLE_RATE)
    spectrum = np.fft.rfft(random.standard_normal((3, count)))
    spectrum /= 1 + (np.fft.rfftfreq(count, 1 / SAMPLE_RATE) / 900) ** 1.3
    knots = np.arange(0, count + 6000, 6000)
    levels = [np.interp(np.arange(count), knots, random.uniform(0.1, 1, len(knots))) for _ in "lrc"]
    left, right, centre = np.fft.irfft(spectrum, count) * np.square(levels)
    return 0.4 * np.stack([centre + 0.6 * left, centre + 0.6 * right], 1).astype(np.float32)


def late(sound, by_s):
    return np.roll(sound, round(by_s * SAMPLE_RATE), 0)


def carrying(pictures, sound):
    """The pictures, each with the sound of its own time."""
    for picture in pictures:
        at, count = (
            round(SAMPLE_RATE * s) for s in (picture.time_s, 1 / picture.format.frame_rate)
        )
        yield replace(picture, sound=Soundtrack((Sound(0, sound[at : at + count]),)))


def pictures_with(*parts, stored_late_s=0.0):
    """Pictures at 25 a second that carry these stretches of sound in turn."""
    blocks = [
        np.ascontiguousarray(part[at : at + _FRAME_SAMPLES], np.float32)
        for part in parts
        for at in range(0, len(part), _FRAME_SAMPLES)
    ]
    late = round(25 * stored_late_s)
    tracks = [Soundtrack()] * late + [Soundtrack((Sound(-late / 25, one),)) for one in blocks]
    return [Picture(*[_PLANE] * 3, VIDEO, n / 25, sound=one) for n, one in enumerate(tracks)]


def with_sound(video, sound, path, arguments):
    with wave.open(str(path.with_suffix(".wav")), "wb") as file:
        file.setparams((2, 2, SAMPLE_RATE, 0, "NONE", ""))
        file.writeframes((sound * 2**15).astype("<i2").tobytes())
    return convert(video, path, arguments, f"-i {path.with_suffix('.wav')}")


class _Link:
    started_s = 0.0

    def __init__(self):
        self.items, self.waiting, self.sent_at_s, self.now_s = [], [], [], 0.0

    def describe(self, run):
        pass

    set_layers = set_state = describe

    def send(self, item):
        self.items.append(item)
        self.sent_at_s.append(self.now_s)

    def references(self, *, wait=False):
        return self.waiting


class Heard(NamedTuple):
    report: Any
    notes: list[str]
    seconds: list[Any]
    """The `Sound` of each, or None."""
    faults: dict[str, list[tuple[float, float]]]
    stored: list[Second]
    held_s: list[float]
    """How long after its end each second was sent."""

    def lasted_s(self, kind: str) -> float:
        return sum(end_s - start_s for start_s, end_s in self.faults.get(kind, ()))


def hear(
    source: list[Picture],
    output: list[Picture],
    *,
    layers: int = 3,
    live: bool = False,
    state: State = State.LOCKED,
    delay_s: float = 0.0,
) -> Heard:
    """From the two ends' pictures. `delay_s` is the pictures' own."""
    layouts = plan(VIDEO, None, layers, (SOUND_FINGERPRINT,))
    run = Run(live=live, budget_bps=10_000, format=VIDEO, layouts=layouts)
    near, far = _Link(), _Link()
    sender = InputSound(near)
    sender.describe(run)
    _play(
        source,
        sender,
        near,
        0,
        lambda n: Fingerprint(index=n, first_frame=0, frames=0, sections=()),
    )
    far.waiting = [Reference(input_run=1, fingerprints=tuple(near.items))]
    receiver = OutputSound(far, live=live, max_delay_s=30)
    receiver.references()
    found = Calibration(delay_frames=0, delay_ms=round(1000 * delay_s))
    second = OutputSecond(input_run=1, index=0, state=state, calibration=found, shown=b"\1")
    _play(output, receiver, far, delay_s, lambda n: second.model_copy(update={"index": n}))
    stored, seconds, faults = [], [], defaultdict(list)
    for item in far.items:
        whole = SourceSecond(index=item.index, frames=25, clock_ms=0, sections=())
        findings = sound.COMPARISON.compare(SecondPair(run, whole, item, None))
        parts = [(BY_CODE[one.kind].key, one.start_ms, one.end_ms) for one in findings.faults]
        picture = scored_second(faults=parts)
        stored.append(picture.model_copy(update={"figures": picture.figures | findings.figures}))
        seconds.append(sound.COMPARISON.summarise(findings.figures))
        for fault in findings.faults:
            times_s = item.index + fault.start_ms / 1000, item.index + fault.end_ms / 1000
            faults[BY_CODE[fault.kind].key].append(times_s)
    means = merge(digest_of(n, 0, one) for n, one in enumerate(stored)).means
    held_s = [at_s - n - 1 - delay_s for n, at_s in enumerate(far.sent_at_s)]
    report, notes = sound.COMPARISON.summarise(means), sound.COMPARISON.explain(means)
    return Heard(report, notes, seconds, dict(faults), stored, held_s)


def _play(pictures, holder, link, delay_s, item_of):
    sent = 0
    for picture in pictures:
        link.now_s = picture.time_s
        holder.hear(picture)
        if picture.time_s + 0.05 >= sent + 1 + delay_s:
            holder.send(item_of(sent))
            sent += 1
    holder.interrupt()
