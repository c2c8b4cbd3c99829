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


class AtSource(NamedTuple):
    """The alarm on the input, when the source itself has the fault."""

    sentence: str
    raise_after_s: float
    """Long, so that fades and slates stay quiet."""


class DefaultRule(NamedTuple):
    """The alarm that an event raises unless the alarms file says otherwise."""

    severity: Severity
    raise_after_s: float
    clear_after_s: float
    bad_seconds: int
    """So many in half a minute also raise it, if the fault comes and goes."""
    from_loss: bool = False
    """Lost data causes it along with the others so marked, so they make one alarm."""
    at_source: AtSource | None = None
    name: str | None = None
    """Where the rule is not named after the event."""


# These are chosen, not measured. Four bad seconds are more than any glitch of under 2 s touches.
# A feed that has dropped out often does so again within seconds, so an outage is slow to clear.
_OUTAGE = DefaultRule(Severity.CRITICAL, 2, 10, bad_seconds=4, from_loss=True)
_FREEZE = _OUTAGE._replace(at_source=AtSource("The source itself is frozen", 60))
_BLACK = _OUTAGE._replace(at_source=AtSource("The source itself is black", 30))
_BLANK = _OUTAGE._replace(at_source=AtSource("The source itself is one flat colour", 30))
_ABSENCE = _OUTAGE._replace(raise_after_s=3)
_GLITCH = DefaultRule(Severity.MAJOR, 5, 5, bad_seconds=4, from_loss=True)
_RATE = _GLITCH._replace(bad_seconds=10)
_SETTING = DefaultRule(Severity.MAJOR, 5, 5, bad_seconds=10)
_SHAPE = DefaultRule(Severity.MINOR, 10, 10, bad_seconds=15)
_LEVEL = _SHAPE._replace(name="level")
_WRONG = DefaultRule(Severity.CRITICAL, 5, 3, bad_seconds=10)
_SILENCE = DefaultRule(Severity.CRITICAL, 3, 5, bad_seconds=4)
# Slower and milder than a glitch, so that loss which viewers see raises only the picture's alarm.
_TRANSPORT = DefaultRule(Severity.MINOR, 8, 10, bad_seconds=8, from_loss=True)


class EventKind(IntEnum):
    """One row for each kind. Its number is what travels, and is never used again for another."""

    sentence: str
    effect: Effect
    rule: DefaultRule | None

    FREEZE = 0, "The picture is frozen while the source moves", Effect.UNAVAILABLE, _FREEZE
    BLACK = 1, "The picture is black while the source is not", Effect.UNAVAILABLE, _BLACK
    FRAMES_DROPPED = 2, "Some of the source's pictures were never shown", Effect.ERRORED, _GLITCH
    DELAY_CHANGE = 3, "The delay through the chain changed"
    FORMAT_CHANGE = 4, "The picture's size, rate or scan changed"
    PROBE_OVERLOAD = 5, "A probe could not keep up, so this time was not measured"
    PICTURE_DAMAGE = 6, "Part of the picture is damaged", Effect.ERRORED, _GLITCH
    NO_SIGNAL = 7, "No video arrives", Effect.UNAVAILABLE, _ABSENCE
    BLANK = 8, "The picture is one flat colour while the source is not", Effect.UNAVAILABLE, _BLANK
    FRAME_RATE_LOSS = 9, "Far fewer pictures are shown than the source has", Effect.ERRORED, _RATE
    FRAME_ORDER = 10, "Pictures or fields are shown out of order, or again", Effect.ERRORED, _GLITCH
    COLOUR_FAULT = 11, "The colours are swapped, lost or shifted", Effect.ERRORED, _SETTING
    LEVEL_FAULT = 12, "The picture is too dark, too bright or washed out", Effect.ERRORED, _LEVEL
    ASPECT_FAULT = 13, "The picture is squeezed or stretched", Effect.ERRORED, _SHAPE
    ORIENTATION_FAULT = 14, "The right programme is turned or mirrored", Effect.UNAVAILABLE, _WRONG
    SPEED_FAULT = 15, "The right programme plays at the wrong speed", Effect.UNAVAILABLE, _WRONG
    SOUND_LOST = 32, "The sound is missing while the source has some", Effect.ERRORED, _SILENCE
    LIP_SYNC = 33, "The sound is early or late for the picture", Effect.ERRORED, _SETTING
    LOUDNESS_CHANGE = 34, "The sound is louder or quieter than the source's", Effect.ERRORED, _SHAPE
    CHANNEL_FAULT = 35, "A sound channel is dead, swapped or inverted", Effect.ERRORED, _SETTING
    WRONG_SOUND = 36, "The sound is of another programme or language", Effect.ERRORED, _WRONG
    SOUND_DAMAGE = 37, "The sound is muffled, clipped or noisy", Effect.ERRORED, _SETTING
    TRANSPORT_ERRORS = 40, "The transport stream has errors", Effect.NONE, _TRANSPORT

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

    @property
    def rule_name(self) -> str | None:
        return self.rule and (self.rule.name or self.key)


BY_CODE = {kind.value: kind for kind in EventKind}
BY_KEY = {kind.key: kind for kind in EventKind}
"""A later release may send or store kinds that are in neither."""
SOUND_EVENTS = (
    *(EventKind.SOUND_LOST, EventKind.LIP_SYNC, EventKind.LOUDNESS_CHANGE),
    *(EventKind.CHANNEL_FAULT, EventKind.WRONG_SOUND, EventKind.SOUND_DAMAGE),
)


def is_outage(key: str) -> bool:
    """Whether this kind of event or alarm leaves the viewer without the programme."""
    return key == "wrong_content" or (key in BY_KEY and BY_KEY[key].effect is Effect.UNAVAILABLE)


def explains(earlier: str, later: str) -> bool:
    """Whether an event or alarm at one point would show so at the next, through a healthy hop."""
    if later in ("not_measured", EventKind.PROBE_OVERLOAD.key):
        return later == "not_measured" and is_outage(earlier)
    if earlier == later:
        return True
    if BY_KEY.get(later) in SOUND_EVENTS:
        return earlier in (EventKind.NO_SIGNAL.key, EventKind.SOUND_LOST.key)
    if BY_KEY.get(earlier) in SOUND_EVENTS:
        return False
    cause, effect = (BY_KEY[key].rule if key in BY_KEY else None for key in (earlier, later))
    is_loss = bool(effect and effect.from_loss)
    if earlier == EventKind.NO_SIGNAL.key:
        return is_loss or is_outage(later) or later == "low_quality"
    if is_outage(later):
        flat = EventKind.BLACK.key, EventKind.BLANK.key
        return earlier in flat and later in (*flat, EventKind.FREEZE.key)
    if later == "low_quality":
        is_seen = earlier in BY_KEY and BY_KEY[earlier].effect is not Effect.NONE
        return is_seen or is_outage(earlier) or earlier == EventKind.LEVEL_FAULT.rule_name
    return is_loss and bool(cause and cause.from_loss) and earlier != EventKind.TRANSPORT_ERRORS.key


def sentence_of(key: str) -> str:
    """What an event of this kind means; for an unknown kind, its name."""
    return BY_KEY[key].sentence if key in BY_KEY else key.replace("_", " ").capitalize()
