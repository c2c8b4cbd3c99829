"""What is wrong with a second of an output's sound, beside the same second of the source's.

Every limit here is chosen, to lie between healthy chains and faults in `benchmarks/sound.py`.
"""

import math

import numpy as np
from numpy.typing import NDArray

from farend_probe.families.sound.fingerprint import (
    AUDIBLE_LUFS,
    ReducedSound,
    decibels,
    loud_powers,
    lufs,
)
from farend_probe.families.sound.meter import STEPS, Powers
from farend_shared.families.quantisers import Values
from farend_shared.families.sound import BLOCKS, Symptom

Evidence = dict[Symptom, bool]
"""Whether a second shows each symptom. Those that it could not show are left out."""

_BLOCK_STEPS = STEPS // BLOCKS
_WINDOWS = np.add.outer(np.arange(BLOCKS) * _BLOCK_STEPS, np.arange(_BLOCK_STEPS + 2))
_LOST_DB, _LOST_AT_EDGES_DB = 30, 10
"""How far a lost block falls for most of its time, and with what a codec smears into it."""
_DEAD_DB, _IN_USE_DB = 20, -25
_MISPLACED_DB = 12
_PLAIN_BALANCE_DB = 3
_PLAIN_CORRELATION = 0.2
_MONO_CORRELATION = 0.985
"""Past this the sides differ by 21 dB less than they share, and coding can change their lean."""
_OPPOSITE_PANS = -0.45
_FULL_PAN_DB = 0.3
_MUFFLED_DB = (9, 15)
_NOISY_DB = 5
_HUM_DB, _FAINTEST_HUM_DB = 9, -15
_FILLED_PAUSE_DB, _FAINTEST_NOISE_LUFS = 12, -50
_QUIETEST_BAND_LUFS = -68
_FAINTEST_SHARE_DB = -45
"""A band further under the whole is masked, and a codec may leave it out."""
_CLIPPED_SHARE, _CLIPPED_CREST_DB = 0.15, 2
_SCALED_DOWNMIX_LU = -7.7
"""FFmpeg and many decoders divide a downmix of 5.1 by 1 + √2, so that it cannot clip."""


def silent_blocks(source: ReducedSound, output: Powers, gain_db: float) -> NDArray[np.bool_]:
    """The blocks that the output lacks. It is given with one more step at either end."""
    powers = loud_powers(output)
    windows = powers.take(_WINDOWS)
    expected = decibels(source.blocks) + gain_db
    silent = lufs(source.blocks) > AUDIBLE_LUFS
    silent &= decibels(windows.mean(1)) < expected - _LOST_AT_EDGES_DB
    if silent.any():
        silent &= decibels(np.median(windows, 1)) < np.maximum(expected - _LOST_DB, -90)
    return silent


def is_downmix(source: ReducedSound, output: ReducedSound) -> bool:
    """Mono may also be carried in both channels of a pair."""
    is_folded = output.correlation > _MONO_CORRELATION > source.correlation + 0.02
    return is_folded or output.channels < source.channels


def unexplained_change_lu(source: ReducedSound, output: ReducedSound) -> float:
    """The change of loudness, beyond the range that the usual ways of remixing span."""
    least = most = 0.0
    if is_downmix(source, output):
        if source.channels > max(output.channels, 2):
            least = _SCALED_DOWNMIX_LU
        if output.correlation > _MONO_CORRELATION:  # Half the sum, up to the sum at equal power.
            least += float(decibels(max(1 + source.correlation, 0.5) / 2)) - 3
    elif source.channels == 1 < output.channels:
        most = 3.0
    change = float(decibels(output.blocks.mean()) - decibels(source.blocks.mean()))
    return change - min(max(change, least), most)


def dead_channels(source: ReducedSound, output: ReducedSound) -> Evidence:
    """It needs only a rough pairing."""
    if source.channels == output.channels == 6 and source.channels_db is not None:
        assert output.channels_db is not None
        near, far = source.channels_db, output.channels_db
    elif output.channels > 1:
        near, far = _sides_db(source), _sides_db(output)
    else:
        return {Symptom.DEAD: False, Symptom.MISPLACED: False}
    fallen = (near > _IN_USE_DB) & (far < np.minimum(near - _DEAD_DB, _IN_USE_DB - 5))
    is_moved = bool((far > near + _MISPLACED_DB)[far > _IN_USE_DB / 2].any())
    return {
        Symptom.DEAD: bool(fallen.any()) and not is_moved,
        Symptom.MISPLACED: len(near) == 6 and is_moved and bool((far < near - _MISPLACED_DB).any()),
    }


def _sides_db(sound: ReducedSound) -> Values:
    return -decibels(1 + 10 ** (np.array([-1, 1]) * sound.balance_db / 10))


def crossed_channels(source: ReducedSound, output: ReducedSound) -> Evidence:
    if output.channels < 2:
        return {Symptom.SWAPPED: False, Symptom.INVERTED: False}
    evidence = {}
    if abs(source.correlation) > _PLAIN_CORRELATION and source.correlation > 0:
        evidence[Symptom.INVERTED] = output.correlation < -source.correlation / 2
    if abs(source.balance_db) > _PLAIN_BALANCE_DB:
        near, far = np.clip([source.balance_db, output.balance_db], -30, 30)
        evidence[Symptom.SWAPPED] = bool(abs(near + far) < abs(near) / 3)
    elif source.can_be_timed and abs(source.correlation) < _MONO_CORRELATION:
        alike = float(np.mean(source.pans * (output.pans / _FULL_PAN_DB).clip(-1, 1)))
        if not _OPPOSITE_PANS < alike < -0.1:
            evidence[Symptom.SWAPPED] = alike <= _OPPOSITE_PANS
    return evidence


def _against_the_rest(shares_db: Values) -> Values:
    return shares_db - decibels((1 - 10 ** (shares_db / 10)).clip(0.1))


def damage(source: ReducedSound, output: ReducedSound) -> Evidence:
    near, far = (np.array([end.high_db, end.top_db]) for end in (source, output))
    levels = [float(lufs(end.blocks.mean())) for end in (source, output)]
    faintest = max(_FAINTEST_SHARE_DB, _QUIETEST_BAND_LUFS - min(levels))
    is_clipped = (
        output.at_ceiling > source.at_ceiling + _CLIPPED_SHARE
        and output.crest_db < source.crest_db - _CLIPPED_CREST_DB
    )
    has_risen = _against_the_rest(far) > _against_the_rest(near) + _NOISY_DB
    is_noisy = bool((has_risen & (far > faintest + 5)).any())
    near_pause, far_pause = (decibels(e.blocks.min() / e.blocks.max()) for e in (source, output))
    if lufs(output.blocks.min()) > _FAINTEST_NOISE_LUFS:
        is_noisy |= bool(far_pause > near_pause + _FILLED_PAUSE_DB)
    low_db = math.inf if source.low_db is None else max(source.low_db + _HUM_DB, _FAINTEST_HUM_DB)
    if output.low_db is not None and output.low_db > low_db:
        # Hum also flattens the peaks, and takes its share from the high bands.
        return {Symptom.NOISY: True, Symptom.CLIPPED: False, Symptom.MUFFLED: False}
    evidence = {Symptom.CLIPPED: is_clipped, Symptom.NOISY: is_noisy and not is_clipped}
    if (present := near > faintest).any():
        evidence[Symptom.MUFFLED] = bool((far < near - _MUFFLED_DB)[present].any())
    return evidence
