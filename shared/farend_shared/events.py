"""The kinds of event. Reports, alarms, metrics, the dashboard and the docs all read this table."""

from enum import Enum, IntEnum, StrEnum, auto
from typing import NamedTuple, Self


class Severity(StrEnum):
    """The perceived severities of ITU-T X.733, mildest first."""

    WARNING = "warning"
    MINOR = "minor"
    MAJOR = "major"
    CRITICAL = "critical"

    @classmethod
    def _missing_(cls, value: object) -> "Severity | None":
        """Logs and notices write a severity in capitals, so a file may too."""
        return next((each for each in cls if each == str(value).lower()), None)

    @property
    def rank(self) -> int:
        """From 1 for a warning to 4 for critical."""
        return list(Severity).index(self) + 1


class Effect(Enum):
    """What an event makes of each second that it touches."""

    NONE = auto()
    ERRORED = auto()
    UNAVAILABLE = auto()
    """Errored too."""


class DefaultRule(NamedTuple):
    """The alarm that an event raises unless the alarms file says otherwise."""

    severity: Severity
    raise_after_s: float
    clear_after_s: float


_OUTAGE = DefaultRule(Severity.CRITICAL, raise_after_s=2, clear_after_s=3)


class EventKind(IntEnum):
    """One row for each kind. Its number is what travels, and is never used again for another."""

    sentence: str
    effect: Effect
    rule: DefaultRule | None

    FREEZE = 0, "The picture is frozen while the source moves", Effect.UNAVAILABLE, _OUTAGE
    BLACK = 1, "The picture is black while the source is not", Effect.UNAVAILABLE, _OUTAGE
    FRAMES_DROPPED = 2, "Some of the source's pictures were never shown", Effect.ERRORED
    DELAY_CHANGE = 3, "The delay through the chain changed"
    FORMAT_CHANGE = 4, "The picture's size, rate or scan changed"
    PROBE_OVERLOAD = 5, "A probe could not keep up, so this time was not measured"
    PICTURE_DAMAGE = 6, "Part of the picture is damaged", Effect.ERRORED
    NO_SIGNAL = 7, "No video arrives", Effect.UNAVAILABLE
    BLANK = 8, "The picture is one flat colour while the source is not", Effect.UNAVAILABLE, _OUTAGE
    FRAME_RATE_LOSS = 9, "Far fewer pictures are shown than the source has", Effect.ERRORED
    FRAME_ORDER = 10, "Pictures or fields are shown out of order, or again", Effect.ERRORED
    COLOUR_FAULT = 11, "The colours are swapped, lost or shifted", Effect.ERRORED
    LEVEL_FAULT = 12, "The picture is too dark, too bright or washed out", Effect.ERRORED
    ASPECT_FAULT = 13, "The picture is squeezed or stretched", Effect.ERRORED
    ORIENTATION_FAULT = 14, "The right programme is turned or mirrored", Effect.UNAVAILABLE
    SPEED_FAULT = 15, "The right programme plays at the wrong speed", Effect.UNAVAILABLE

    def __new__(
        cls,
        code: int,
        sentence: str = "",
        effect: Effect = Effect.NONE,
        rule: DefaultRule | None = None,
    ) -> Self:
        kind = int.__new__(cls, code)
        kind._value_, kind.sentence, kind.effect, kind.rule = code, sentence, effect, rule
        return kind

    @property
    def key(self) -> str:
        """Its name in reports, in storage and in the alarms file."""
        return self.name.lower()


BY_CODE = {kind.value: kind for kind in EventKind}
BY_KEY = {kind.key: kind for kind in EventKind}
"""A later release may send or store kinds that are in neither."""
