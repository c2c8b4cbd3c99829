"""What happens to the demo's two points, and when."""

import math
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

CHANNEL = "demo"
GOOD_POINT, POOR_POINT = POINTS = ("broadcast", "mobile")
FULL_LENGTH_S = 60
SHORTEST_S = 20
"""A shorter demo tells only the beginning: no alarm could be raised and cleared in less."""


class Treatment(NamedTuple):
    """What the chain does to one point's programme."""

    crf: int
    frozen: bool = False
    packet_loss: float = 0.0
    one_frame_in: int = 1
    """The others are never encoded."""
    chroma_swapped: bool = False
    sound_late_s: float = 0.0


class Act(NamedTuple):
    name: str
    caption: str
    share: float
    good_point: Treatment


_GOOD = Treatment(crf=20)
_LATE = _GOOD._replace(sound_late_s=0.2)
_POOR = Treatment(crf=27)
_ACTS = (
    Act("steady", f"All is well; {POOR_POINT} gets a smaller, cheaper encode.", 0.10, _GOOD),
    Act("bit-rate drop", f"The {GOOD_POINT} encoder's bit rate drops.", 0.15, Treatment(crf=44)),
    Act("restored", "The bit rate is back, but the sound is 200 ms late.", 0.10, _LATE),
    Act("freeze", f"The {GOOD_POINT} picture freezes.", 0.10, _LATE._replace(frozen=True)),
    Act("moving again", "The picture moves again, in step with the sound.", 0.10, _GOOD),
    Act(
        "low frame rate",
        f"The {GOOD_POINT} encoder keeps only one picture in five.",
        0.15,
        _GOOD._replace(one_frame_in=5),
    ),
    Act(
        "swapped chroma",
        "The frame rate is back, but Cb and Cr are swapped.",
        0.10,
        _GOOD._replace(chroma_swapped=True),
    ),
    Act(
        "packet loss",
        f"The colours are right again, but {GOOD_POINT} loses packets.",
        0.10,
        _GOOD._replace(packet_loss=0.04),
    ),
    Act("recovered", "The network is mended.", 0.10, _GOOD),
)
_FROM_PACKET_LOSS = ("picture_damage", "frames_dropped")
_ALARMED = ("low_quality", "lip_sync", "freeze", "frame_rate_loss", "colour_fault")
_LONGER_S = {"low_quality": 1, "lip_sync": -1}
"""A step in lip-sync is believed only from its second second."""


@dataclass(frozen=True, slots=True)
class Story:
    """The acts, stretched over a duration in whole seconds. Past a minute they repeat."""

    duration_s: float
    """0 goes on for ever."""

    @property
    def end_s(self) -> float:
        return self.duration_s or math.inf

    @property
    def length_s(self) -> float:
        return min(max(self.end_s, SHORTEST_S), FULL_LENGTH_S)

    @property
    def acts(self) -> tuple[Act, ...]:
        return _ACTS

    def act_at(self, time_s: float) -> Act:
        """The first act also covers the time before the story begins."""
        moment_s = max(0.0, time_s) % self.length_s
        ends = accumulate(act.share * self.length_s for act in _ACTS)
        ahead = (act for act, end_s in zip(_ACTS, ends, strict=True) if moment_s < round(end_s))
        return next(ahead, _ACTS[-1])

    def treatment(self, point: str, time_s: float) -> Treatment:
        return self.act_at(time_s).good_point if point == GOOD_POINT else _POOR

    def alarms_toml(self) -> str:
        """Alarm times short enough for each fault of the story to raise and clear its own."""
        wait_s = round(self.length_s / 30)
        return "".join(
            f"[alarms.{kind}]\nraise_after = {wait_s + _LONGER_S.get(kind, 0)}\n"
            f"clear_after = {wait_s}\nbad_seconds = 0\n"
            for kind in (*_ALARMED, *_FROM_PACKET_LOSS)
        )
