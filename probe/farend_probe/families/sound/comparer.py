"""An output's sound, paired with the source's second by second and judged."""

import math
from collections import deque
from collections.abc import Iterable
from statistics import median
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_probe.families.sound import symptoms
from farend_probe.families.sound.delay import SoundFit, SoundSearch
from farend_probe.families.sound.fingerprint import (
    AUDIBLE_LUFS,
    Movement,
    ReducedSound,
    decibels,
    loud_powers,
    lufs,
)
from farend_probe.families.sound.meter import STEPS, SoundMeter
from farend_shared.families.quantisers import Values
from farend_shared.families.sound import BLOCKS, Loudness, SoundSecond, SoundState, Symptom

Blocks = NDArray[np.bool_]

_REACH_S = 2.2
"""From the picture's delay, either way."""
_WIDE_REACH_S = 6.0
"""Once that has failed. A live probe holds no second back for longer."""
_LOOK_AHEAD_S = 2
"""Of a file: so many further seconds help to place the first."""
_MARGIN_S = 0.03
_WRONG_OF = (3, 4)
"""Sound is another programme's when so many of the last so many seconds fit nowhere."""
_SAME_SYNC_S = 0.025
"""Under a frame, by which one second's pictures may be mispaired."""
_SAME_DELAY_S = 0.1
_SHORT_TERM_BLOCKS, _MOMENTARY_BLOCKS = 30, 4
_SIBILANT_BLOCKS = 3
_GAINS_DB = (-20.0, 10.0)
_HIDE_LOUDNESS = Symptom.DEAD | Symptom.MISPLACED | Symptom.MUFFLED | Symptom.NOISY
"""These change the loudness by themselves."""


class PictureDelay(NamedTuple):
    """What alignment found for the pictures of one second of the source."""

    t_s: int
    delay_s: float
    is_locked: bool
    """If not, the picture is still and its delay is a guess."""
    is_clean: bool
    """Its pictures were shown at that delay, and not frozen or replaced."""
    has_loss: bool = False
    """Packets were lost. Damaged pictures can be paired some frames out, and sound fits badly."""


class SoundComparer:
    """For one run of the input. Seconds are compared in order."""

    def __init__(self, meter: SoundMeter, *, live: bool, max_delay_s: float) -> None:
        self.source: dict[int, ReducedSound] = {}
        self._meter, self._live, self._max_delay_s = meter, live, max_delay_s
        self._index = -1
        self._delay_s: float | None = None
        self._picture_delays_s: deque[float] = deque(maxlen=_WRONG_OF[1])
        self._misfits: deque[bool] = deque(maxlen=_WRONG_OF[1])
        self._confirmed_in = -1
        """The second that last confirmed the delay."""
        self._doubts = 0
        """Lively seconds since the delay was last confirmed."""
        self._syncs_s: deque[float] = deque(maxlen=2)
        self._sync_s = math.inf
        """The last that was given."""
        self._changes_lu: deque[float] = deque(maxlen=3)
        self._gain_db = 0.0
        self._suspected = self._symptoms = Symptom(0)
        self._is_lost = False
        self._blocks = np.full((2, _SHORT_TERM_BLOCKS), np.nan)

    def awaits_s(self, picture: PictureDelay) -> float:
        """The media time up to which the output's sound should have come before `compare`."""
        source, delay_s = self.source.get(picture.t_s), self._expected_s(picture)
        end_s = picture.t_s + 1 + _MARGIN_S
        if source is None or (self._live and delay_s > picture.delay_s + _WIDE_REACH_S + 0.1):
            return -math.inf
        if self._meter.settled_s < end_s + delay_s:
            return end_s + delay_s
        if self._silent(picture.t_s, delay_s).sum() >= BLOCKS / 3:
            is_in_doubt = self._delay_s is None and not self._is_lost
        else:
            is_in_doubt = source.can_be_timed and self._doubts < _WRONG_OF[0]
            is_in_doubt = is_in_doubt and not self._fit(picture).is_confirmed
        if not is_in_doubt:
            return -math.inf
        if self._live:
            return end_s + picture.delay_s + _REACH_S
        return end_s + picture.delay_s + self._reach_s(picture) + _LOOK_AHEAD_S

    def compare(self, picture: PictureDelay) -> SoundSecond | None:
        """None where either end's sound is unknown."""
        index, source = picture.t_s, self.source.get(picture.t_s)
        if index != self._index + 1:
            self._blocks[:] = np.nan
            self._syncs_s.clear()
        self._index = index
        if source is None:
            self._blocks[:] = np.nan
            return None
        delays_s = {self._expected_s(picture)}
        fit = self._fit(picture) if source.can_be_timed else SoundFit()
        self._delay_s = fit.delay_s if fit.delay_s is not None else self._carried_s(picture)
        self._confirmed_in = index if fit.is_confirmed else self._confirmed_in
        self._picture_delays_s.append(picture.delay_s)
        delay_s = self._expected_s(picture)
        start = round((index + delay_s) * STEPS)
        output = ReducedSound.of(self._meter.powers(start, start + STEPS))
        unknown = self._meter.unknown(start, start + STEPS).reshape(BLOCKS, -1).mean(1) > 0.1
        unknown &= self._meter.has_track
        loudness = self._loudness(np.where(unknown, np.nan, [source.blocks, output.blocks]))
        if unknown.all():
            return None
        lost = self._lost(picture, output, {delay_s} if fit.is_confirmed else delays_s | {delay_s})
        lost &= ~unknown & (not self._is_explained(fit, lost))
        change_lu = None
        if source.is_audible and output.is_audible and not (lost.any() or unknown.any()):
            change_lu = self._judge(picture, fit, source, output)
        self._doubts = 0 if fit.is_confirmed else self._doubts + source.can_be_timed
        state = self._state(source, fit, lost)
        shown = self._symptoms if source.is_audible and state is not SoundState.LOST else Symptom(0)
        return SoundSecond(
            state,
            *loudness,
            shown if self._meter.has_track else Symptom.NO_TRACK,
            sum(1 << block for block in np.flatnonzero(lost).tolist()),
            self._sync_ms(picture, fit),
            change_lu,
        )

    def _expected_s(self, picture: PictureDelay) -> float:
        return picture.delay_s if self._delay_s is None else self._delay_s

    def _carried_s(self, picture: PictureDelay) -> float | None:
        """Sound that cannot be timed is taken to follow a jump in the picture's delay."""
        if self._delay_s is None or not self._picture_delays_s or not picture.is_locked:
            return self._delay_s
        jump_s = picture.delay_s - self._picture_delays_s[-1]
        return self._delay_s + jump_s * (abs(jump_s) > _SAME_DELAY_S)

    def _reach_s(self, picture: PictureDelay) -> float:
        if not picture.is_locked:
            return self._max_delay_s
        return _WIDE_REACH_S if self._doubts >= _WRONG_OF[0] - 1 else _REACH_S

    def _fit(self, picture: PictureDelay) -> SoundFit:
        reach_s, known_s = self._reach_s(picture), self._delay_s
        first_s, last_s = picture.delay_s - reach_s, picture.delay_s + reach_s
        if known_s is not None and abs(known_s - picture.delay_s) < reach_s + _WIDE_REACH_S:
            first_s, last_s = min(first_s, known_s - _MARGIN_S), max(last_s, known_s + _MARGIN_S)
        search = SoundSearch(self._meter, self.source, picture.t_s, (first_s, last_s))
        in_doubt = self._doubts >= _WRONG_OF[0]
        is_whole = self._live and (in_doubt or not picture.is_locked)
        needs_all = known_s is None and not is_whole
        return search.fit(
            known_s, confirmed_in=self._confirmed_in, needs_all=needs_all, in_doubt=in_doubt
        )

    def _silent(self, index: int, delay_s: float) -> Blocks:
        start = round((index + delay_s) * STEPS)
        powers = self._meter.powers(start - 1, start + STEPS + 1)
        return symptoms.silent_blocks(self.source[index], powers, self._gain_db)

    def _lost(
        self, picture: PictureDelay, output: ReducedSound, tried_s: Iterable[float]
    ) -> Blocks:
        """Where the delay is in doubt, a block is lost only if it is missing at each."""
        source = self.source[picture.t_s]
        lost = np.all([self._silent(picture.t_s, delay_s) for delay_s in tried_s], 0)
        if self._delay_s is None and self._meter.has_track and not self._is_silent_about(picture):
            lost[:] = False
        # A pause in the source does not end a loss.
        is_quiet = lufs(output.blocks) < AUDIBLE_LUFS - 20
        for block in range(BLOCKS):
            self._is_lost = lost[block] or (self._is_lost and is_quiet[block])
            lost[block] |= self._is_lost and source.is_audible
        return np.asarray(lost)

    def _is_explained(self, fit: SoundFit, lost: Blocks) -> bool:
        """Other sound has pauses of its own, and muffled speech lacks its sibilants."""
        is_other = any(self._misfits) and not fit.is_confirmed and not lost.all()
        is_sibilant = Symptom.MUFFLED in self._suspected and lost.sum() <= _SIBILANT_BLOCKS
        if is_explained := is_other or is_sibilant:
            self._is_lost = False
        return bool(is_explained)

    def _is_silent_about(self, picture: PictureDelay) -> bool:
        """Whether sound of unknown delay is missing, and not merely early or late."""
        index, source = picture.t_s, self.source
        reach = math.ceil(_REACH_S if picture.is_locked else self._max_delay_s)
        earlier = [source[n] for n in range(index - reach, index + 1) if n in source]
        if all(one.is_audible and not one.can_be_timed and one.blocks.all() for one in earlier):
            return len(earlier) > _REACH_S  # A steady tone is the same at any delay.
        if not (picture.is_locked or all(one.is_audible for one in earlier)):
            return False
        start_s = index + picture.delay_s - _REACH_S
        steps = round(start_s * STEPS), round((start_s + 1 + 2 * _REACH_S) * STEPS)
        loudest = np.convolve(loud_powers(self._meter.powers(*steps)), np.ones(STEPS)).max() / STEPS
        return bool(decibels(loudest) < decibels(source[index].blocks.mean()) - 30)

    def _judge(
        self, picture: PictureDelay, fit: SoundFit, source: ReducedSound, output: ReducedSound
    ) -> float | None:
        """Take in the symptoms of a second that both ends have. Returns its change of loudness."""
        is_paired = fit.is_confirmed or max(source.movement, output.movement) <= Movement.SMOOTH
        evidence: symptoms.Evidence = {}
        if source.channels and output.channels:
            evidence = symptoms.dead_channels(source, output)
        is_dead = any(evidence.values())
        if is_paired or fit.is_ambiguous or is_dead:
            self._misfits.append(False)
        elif self._should_fit(picture) and (
            source.movement >= Movement.LIVELY or output.movement is Movement.ROUGH
        ):
            self._misfits.append(True)
        if not is_paired:
            self._weigh({Symptom.DEAD: evidence.get(Symptom.DEAD, False)})
            return None
        if not evidence:
            return None
        evidence[Symptom.DOWNMIXED] = symptoms.is_downmix(source, output)
        if not is_dead:
            evidence |= symptoms.crossed_channels(source, output) | symptoms.damage(source, output)
        self._weigh(evidence)
        change_db = decibels(output.blocks.mean()) - decibels(source.blocks.mean())
        self._gain_db = float(np.clip(change_db, *_GAINS_DB))
        if self._suspected & _HIDE_LOUDNESS:
            self._changes_lu.clear()
            return None
        self._changes_lu.append(symptoms.unexplained_change_lu(source, output))
        if len(self._changes_lu) < 3:
            return min(self._changes_lu, key=abs) if len(self._changes_lu) == 2 else None
        return median(self._changes_lu)

    def _should_fit(self, picture: PictureDelay) -> bool:
        """Whether the right sound would have been found, if it is there."""
        if picture.has_loss:
            return False
        start_s = picture.t_s + picture.delay_s - _REACH_S * (self._delay_s is None)
        is_heard = not self._meter.unknown(
            round(start_s * STEPS), round((start_s + 1) * STEPS)
        ).any()
        is_steady = np.ptp(self._picture_delays_s) < _SAME_DELAY_S
        return bool(picture.is_locked and picture.is_clean and is_steady and is_heard)

    def _weigh(self, evidence: symptoms.Evidence) -> None:
        """A symptom begins, and ends, with the second of two seconds that agree."""
        for symptom, is_shown in evidence.items():
            if is_shown == (symptom in self._suspected):
                self._symptoms = self._symptoms | symptom if is_shown else self._symptoms & ~symptom
            self._suspected = self._suspected | symptom if is_shown else self._suspected & ~symptom

    def _state(self, source: ReducedSound, fit: SoundFit, lost: Blocks) -> SoundState:
        if lost.sum() > BLOCKS / 2:
            return SoundState.LOST
        if sum(self._misfits) >= _WRONG_OF[0] and source.is_audible and not fit.is_confirmed:
            self._symptoms = self._suspected = Symptom(0)
            return SoundState.MISMATCH
        if not source.can_be_timed:
            return SoundState.STEADY
        is_locked = self._delay_s is not None and self._doubts < _WRONG_OF[0]
        return SoundState.LOCKED if is_locked else SoundState.SEARCHING

    def _sync_ms(self, picture: PictureDelay, fit: SoundFit) -> float | None:
        """Only where one of the last two readings bears it out."""
        if fit.delay_s is None or not (fit.is_confirmed and picture.is_locked and picture.is_clean):
            return None
        # After a change of frame rate, the pictures' delay strays by part of a frame each second.
        recent_s = [*self._picture_delays_s][-3:]
        is_smoothed = len(recent_s) == 3 and np.ptp(recent_s) < _SAME_SYNC_S
        sync_s = (median(recent_s) if is_smoothed else picture.delay_s) - fit.delay_s
        if picture.has_loss and abs(sync_s - self._sync_s) >= _SAME_SYNC_S:
            return None
        is_borne_out = any(abs(sync_s - earlier) < _SAME_SYNC_S for earlier in self._syncs_s)
        self._syncs_s.append(sync_s)
        if is_borne_out and not picture.has_loss:
            self._sync_s = sync_s
        return 1000 * sync_s if is_borne_out else None

    def _loudness(self, blocks: Values) -> tuple[Loudness, Loudness]:
        self._blocks = np.hstack([self._blocks[:, BLOCKS:], blocks])
        window = np.ones(_MOMENTARY_BLOCKS) / _MOMENTARY_BLOCKS
        source, output = (
            Loudness(
                lufs(np.convolve(end, window, "valid")[-BLOCKS:]).tolist(), lufs(end.mean()).item()
            )
            for end in self._blocks
        )
        return source, output
