"""What a second's sound says about the rules. It is judged apart from the picture."""

from collections import Counter

from farend_collector.alarms.rules import LipSyncRule, LoudnessChangeRule, LoudnessRule, Rules
from farend_collector.scoring import sound
from farend_collector.scoring.comparison import Figures
from farend_collector.scoring.second import Second
from farend_shared.events import SOUND_EVENTS, EventKind
from farend_shared.families.sound import SoundState

_NEED_PAIRING = [
    kind.key for kind in (EventKind.CHANNEL_FAULT, EventKind.WRONG_SOUND, EventKind.SOUND_DAMAGE)
]
SOUND_KINDS = (*(event.key for event in SOUND_EVENTS), "loudness")
_PARTS = 6
"""The window of the loudness target moves on by so small a part of itself."""
_SECONDS = "seconds"

Complaints = dict[str, str | None]
"""By rule; None is all well. A rule that is left out has no evidence either way."""


def sound_complaints(second: Second, rules: Rules, window: list[dict[str, float]]) -> Complaints:
    """`window` is the output's recent loudness, which this moves on."""
    figures, kinds = second.figures, {part.kind for part in second.faults}
    found: Complaints = {
        event.key: ". ".join(sound.named(event, figures)) or event.sentence
        for event in (SOUND_EVENTS if kinds else ())
        if event.key in kinds
    }
    if not (states := sound.sound_states(figures)):
        # Sound that is no longer measured, while the picture is, holds no alarm open.
        is_deaf = second.measurement is not None and second.alignment is not None
        return dict.fromkeys(SOUND_KINDS if is_deaf else ()) | found
    if sound.histogram_in(figures, "source"):  # A silent source shows nothing.
        found.setdefault(EventKind.SOUND_LOST.key, None)
        if not states.keys() & {SoundState.LOST, SoundState.SEARCHING}:
            found = dict.fromkeys(_NEED_PAIRING) | found
    if (sync_ms := sound.median_sync_ms(figures)) is not None:
        found[EventKind.LIP_SYNC.key] = _lip_sync(sync_ms, rules.lip_sync)
    if sound.CHANGE in figures:
        found[EventKind.LOUDNESS_CHANGE.key] = _change(figures[sound.CHANGE], rules.loudness_change)
    return found | _loudness(figures, rules.loudness, window)


def _lip_sync(sync_ms: float, rule: LipSyncRule) -> str | None:
    way, limit_ms = ("early", rule.max_early_ms) if sync_ms > 0 else ("late", rule.max_late_ms)
    if abs(sync_ms) <= limit_ms:
        return None
    return f"The sound is {abs(sync_ms):.0f} ms {way}; the limit is {limit_ms:g} ms"


def _change(change_lu: float, rule: LoudnessChangeRule) -> str | None:
    if abs(change_lu) <= rule.max_change_lu:
        return None
    way = "louder" if change_lu > 0 else "quieter"
    return f"The sound is {abs(change_lu):.1f} LU {way} than the source's"


def _loudness(figures: Figures, rule: LoudnessRule, window: list[dict[str, float]]) -> Complaints:
    if rule.target_lufs is None or not rule.enabled:
        window.clear()
        return {"loudness": None}
    if not window or window[-1][_SECONDS] >= rule.window / _PARTS:
        window[:] = [*window[-_PARTS:], {}]
    part = Counter(window[-1])
    part.update(sound.histogram_in(figures, "output") | {_SECONDS: 1})
    window[-1] = dict(part)
    totals: Counter[str] = Counter()
    for each in window:
        totals.update(each)
    level = sound.integrated_lufs(totals, "output")
    if totals[_SECONDS] < rule.window or level is None:
        return {}
    if abs(level - rule.target_lufs) <= rule.tolerance_lu:
        return {"loudness": None}
    aim = f"{rule.target_lufs:g} ± {rule.tolerance_lu:g}"
    return {"loudness": f"Loudness {level:.1f} LUFS over {rule.window:g} s; the target is {aim}"}
