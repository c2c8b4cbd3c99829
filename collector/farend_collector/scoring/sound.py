"""The sound family: lip-sync, loudness by ITU-R BS.1770, and the faults that a second shows."""

import math
from collections.abc import Iterator
from functools import cache, lru_cache
from itertools import groupby
from typing import cast

from farend_collector.results import Loudness, Sound, SoundStateName
from farend_collector.scoring.comparison import TOTAL, Comparison, Figures, Findings, SecondPair
from farend_shared.events import EventKind
from farend_shared.families.sound import BLOCKS, SOUND, SoundSecond, SoundState, Symptom
from farend_shared.protocol import Fault

MAX_EARLY_MS, MAX_LATE_MS = 40.0, 60.0
"""EBU R37, end to end."""
MAX_CHANGE_LU = 3.0
CHANGE = "loudness_change_lu"
_SYNCS = f"{TOTAL}sync@"
"""Begins the count of the seconds with each error of lip-sync, to the millisecond."""
_RELATIVE_GATE_LU = -10
_BIN_LU = 0.5
_BLOCK_MS = 1000 // BLOCKS
_ENDS = {"source": "in", "output": "out"}
"""With the names of their histograms, which are short since every second stores them."""
_HISTOGRAMS = {_SYNCS, *(f"{TOTAL}{short}@" for short in _ENDS.values())}
_WINDOWS = {f"{e}_{w}_lufs": f"{e}_{w}" for e in _ENDS for w in ("momentary", "short_term")}
"""The fields of `Loudness` that only a single second has, and their figures."""
_STATE_FIGURES = {state: f"{TOTAL}sound_{state.name.lower()}" for state in SoundState}

_CHANNELS = Symptom.DEAD | Symptom.SWAPPED | Symptom.INVERTED | Symptom.MISPLACED
_DAMAGE = Symptom.MUFFLED | Symptom.CLIPPED | Symptom.NOISY
_SENTENCES = {
    Symptom.NO_TRACK: "The output has no sound track",
    Symptom.DEAD: "A channel of the sound is dead",
    Symptom.SWAPPED: "The left and right channels are swapped",
    Symptom.INVERTED: "One channel of the sound is inverted",
    Symptom.MISPLACED: "The channels of the 5.1 sound are in the wrong order",
    Symptom.MUFFLED: "The sound is muffled",
    Symptom.CLIPPED: "The sound is clipped",
    Symptom.NOISY: "The sound has added noise or hum",
    Symptom.DOWNMIXED: "The sound is mixed down to fewer channels",
}
_SYMPTOMS_OF = {
    EventKind.SOUND_LOST: Symptom.NO_TRACK,
    EventKind.CHANNEL_FAULT: _CHANNELS,
    EventKind.SOUND_DAMAGE: _DAMAGE,
}


def _compare(pair: SecondPair) -> Findings:
    layers = pair.output.layers_of(SOUND)
    if (second := SoundSecond.unpack(layers[0]) if layers else None) is None:
        return Findings()
    figures = {_STATE_FIGURES[second.state]: 1.0}
    if second.symptoms:
        figures |= {_symptom_figure(one): 1.0 for one in _SENTENCES if one in second.symptoms}
    if second.sync_ms is not None:
        figures[f"{_SYNCS}{round(second.sync_ms)}"] = 1
    if second.change_lu is not None:
        figures[CHANGE] = second.change_lu
    blocks = round(pair.length_ms / _BLOCK_MS)
    for end, loudness in zip(_ENDS, (second.source, second.output), strict=True):
        figures |= _histogram(end, [one for one in loudness.momentary[:blocks] if -99 < one < 99])
        now = {"momentary": loudness.momentary[-1], "short_term": loudness.short_term}
        figures |= {f"{end}_{n}": round(v, 2) for n, v in now.items() if -99 < v < 99}
    return Findings(faults=tuple(_faults(second, blocks)), figures=figures)


@cache
def _symptom_figure(symptom: Symptom) -> str:
    return f"{TOTAL}sound_{str(symptom.name).lower()}"


def _histogram(end: str, levels: list[float]) -> dict[str, float]:
    """Totals from which any period can be gated: the blocks in each bin, and all their power."""
    name = f"{TOTAL}{_ENDS[end]}@"
    if not levels:
        return {}
    figures = {name: float(f"{sum(map(_power, levels)):.5g}")}
    for level in levels:
        key = _bin_figure(name, math.floor(level / _BIN_LU))
        figures[key] = figures.get(key, 0) + 1
    return figures


@cache
def _bin_figure(name: str, number: int) -> str:
    return f"{name}{number}"


def histogram_in(figures: Figures, end: str) -> dict[str, float]:
    prefix = f"{TOTAL}{_ENDS[end]}@"
    return {name: total for name, total in figures.items() if name.startswith(prefix)}


def _power(lufs: float) -> float:
    return 10 ** (lufs / 10)


def _faults(second: SoundSecond, blocks: int) -> Iterator[Fault]:
    for is_lost, run in groupby(
        range(blocks if second.lost else 0), lambda block: second.lost >> block & 1
    ):
        if is_lost:
            lost = list(run)
            start_ms, end_ms = lost[0] * _BLOCK_MS, (lost[-1] + 1) * _BLOCK_MS
            yield Fault(kind=EventKind.SOUND_LOST, start_ms=start_ms, end_ms=end_ms)
    found = {
        EventKind.LIP_SYNC: not -MAX_LATE_MS <= (second.sync_ms or 0) <= MAX_EARLY_MS,
        EventKind.LOUDNESS_CHANGE: abs(second.change_lu or 0) > MAX_CHANGE_LU,
        EventKind.CHANNEL_FAULT: second.symptoms and second.symptoms & _CHANNELS,
        EventKind.WRONG_SOUND: second.state is SoundState.MISMATCH,
        EventKind.SOUND_DAMAGE: second.symptoms and second.symptoms & _DAMAGE,
    }
    yield from (Fault(kind=kind, start_ms=0, end_ms=1000) for kind in found if found[kind])


def integrated_lufs(figures: Figures, end: str) -> float | None:
    """Gated as in ITU-R BS.1770-4. The blocks within a bin are taken to be evenly spread."""
    return _gated(figures, end, _bins(figures))


def median_sync_ms(figures: Figures) -> float | None:
    """A mean would give an error that a chain with a step in it never had."""
    return _median(_bins(figures).get(_SYNCS, []))


def _bins(figures: Figures) -> dict[str, list[tuple[int, float]]]:
    """For each histogram, by the start of its figures' names: each bin's number and count."""
    found: dict[str, list[tuple[int, float]]] = {}
    for name, count in figures.items():
        if place := _bin_of(name):
            found.setdefault(place[0], []).append((place[1], count))
    return found


@lru_cache(maxsize=4096)
def _bin_of(name: str) -> tuple[str, int] | None:
    start, mark, number = name.partition("@")
    return (start + mark, int(number)) if number and start + mark in _HISTOGRAMS else None


def _gated(figures: Figures, end: str, bins: dict[str, list[tuple[int, float]]]) -> float | None:
    if not (counts := bins.get(name := f"{TOTAL}{_ENDS[end]}@")):
        return None
    power, blocks = figures[name], sum([count for _, count in counts])
    gate = (10 * math.log10(power / blocks) + _RELATIVE_GATE_LU) / _BIN_LU
    for number, count in counts:
        if number < gate:
            under = min(gate - number, 1)
            power -= count * under * _power(_BIN_LU * (number + under / 2))
            blocks -= count * under
    return 10 * math.log10(power / blocks)


def _median(counts: list[tuple[int, float]]) -> float | None:
    remaining = sum([count for _, count in counts]) / 2
    for value, count in sorted(counts):
        if (remaining := remaining - count) <= 0:
            return float(value)
    return None


def sound_states(figures: Figures) -> dict[SoundState, float]:
    """The seconds in each state; none where sound was not measured."""
    return {one: figures[name] for one, name in _STATE_FIGURES.items() if name in figures}


def _symptoms_in(figures: Figures) -> list[Symptom]:
    return [one for one in _SENTENCES if _symptom_figure(one) in figures]


def named(kind: EventKind, figures: Figures) -> list[str]:
    """What is known of a fault of this kind, beyond its kind."""
    own = _SYMPTOMS_OF.get(kind, Symptom(0))
    return [_SENTENCES[one] for one in _symptoms_in(figures) if one in own]


def _summarise(figures: Figures) -> Sound | None:
    if not (states := sound_states(figures)):
        return None
    bins = _bins(figures)
    source, output = _gated(figures, "source", bins), _gated(figures, "output", bins)
    change = None if source is None or output is None else output - source
    exact = {"source_lufs": source, "output_lufs": output, "change_lu": change}
    levels = {name: _rounded(value) for name, value in exact.items()}
    if sum(states.values()) == 1:
        levels |= {field: figures.get(name) for field, name in _WINDOWS.items()}  # Stored rounded.
    # Finding the delay and pauses in the programme say little about a period that has more.
    state = max(
        states, key=lambda s: (s not in (SoundState.SEARCHING, SoundState.STEADY), states[s])
    )
    return Sound(
        state=cast(SoundStateName, state.name.lower()),
        sync_ms=_median(bins.get(_SYNCS, [])),
        loudness=Loudness(**levels),
    )


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(value, 2) + 0.0


def _explain(figures: Figures) -> list[str]:
    seconds = sum(sound_states(figures).values())
    counts = {one: figures[_symptom_figure(one)] for one in _symptoms_in(figures)}
    return [
        _SENTENCES[one] + (f" for {count:.0f} s." if seconds > 1 else ".")
        for one, count in counts.items()
    ]


COMPARISON = Comparison(SOUND, _compare, "sound", _summarise, _explain)
