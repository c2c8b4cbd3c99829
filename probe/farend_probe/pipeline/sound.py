"""Links that hold each second back until its sound has come, and then add the sound's section.

Sound is stored up to seconds away from its pictures and has a delay of its own, so it cannot be
measured picture by picture as the other families are.
"""

import math
from collections import deque
from copy import deepcopy

from farend_probe.families.sound.comparer import PictureDelay, SoundComparer
from farend_probe.families.sound.fingerprint import ReducedSound
from farend_probe.families.sound.meter import STEPS, Column, SoundMeter
from farend_probe.link import Item, Link
from farend_probe.picture import Picture
from farend_shared.events import BY_CODE, Effect, EventKind
from farend_shared.families.family import Family
from farend_shared.families.sound import SOUND, SOUND_FINGERPRINT
from farend_shared.families.transport import TRANSPORT, TransportHealth
from farend_shared.protocol import Fingerprint, OutputSecond, Reference, Run, Section, State

_INPUT_KEPT_S = 30
_CUT_SHARE = 0.02
"""Of a second, the most that the input probe may itself have missed."""
_SPARE_S = 90
"""Kept beyond twice the delay that is searched: about as long as a picture can wait unpaired."""
_OUTAGE_KEPT_S = 1800
"""37 MB. Of a longer outage, only the end has its sound judged."""
_MOST_SOURCE_SECONDS = 4096
_SEARCHED_BEFORE_S = 40


def extras_of(picture: Picture) -> tuple[Family, ...]:
    """The optional families that a source with this first picture sends."""
    return (SOUND_FINGERPRINT,) if picture.sound and picture.sound.present else ()


class _HoldingLink:
    """A `Link` that passes items on in order, each when `_release` says."""

    def __init__(self, link: Link, kept_s: float) -> None:
        self.started_s, self._link = link.started_s, link
        self.set_layers, self.set_state = link.set_layers, link.set_state
        self._meter = SoundMeter(kept_s)
        self._held: deque[Item] = deque()

    def describe(self, run: Run) -> None:
        self._link.describe(run)

    def references(self, *, wait: bool = False) -> list[Reference]:
        return self._link.references(wait=wait)

    def send(self, item: Item) -> None:
        self._held.append(item)
        self._pass_on()

    def hear(self, picture: Picture) -> None:
        self._meter.add(picture)
        self._pass_on()

    def interrupt(self) -> None:
        """The pictures have stopped. Nothing is held until they come again."""
        self._meter.interrupt()
        self._pass_on()

    def _pass_on(self) -> None:
        while self._held and (item := self._release(self._held[0])) is not None:
            self._held.popleft()
            self._link.send(item)

    def _release(self, item: Item) -> Item | None:
        raise NotImplementedError


class InputSound(_HoldingLink):
    def __init__(self, link: Link) -> None:
        super().__init__(link, _INPUT_KEPT_S)
        self._layers = 0

    def describe(self, run: Run) -> None:
        self._layers = len(run.rows_of(SOUND_FINGERPRINT))
        super().describe(run)

    def _release(self, item: Item) -> Item | None:
        if not (self._layers and isinstance(item, Fingerprint)):
            return item
        if self._meter.settled_s < item.index + 1:
            return None
        steps = item.index * STEPS, (item.index + 1) * STEPS
        powers, is_at_an_end = self._meter.powers(*steps), self._meter.settled_s == math.inf
        is_cut = item.index and not is_at_an_end and self._meter.unknown(*steps).mean() > _CUT_SHARE
        if is_cut or not powers[:, Column.CHANNELS].any():
            return item
        section = Section.of(SOUND_FINGERPRINT, ReducedSound.of(powers).pack()[: self._layers])
        return item.model_copy(update={"sections": item.sections + section})


class OutputSound(_HoldingLink):
    def __init__(self, link: Link, *, live: bool, max_delay_s: float) -> None:
        self._kept_s = 2 * max_delay_s + _SPARE_S
        super().__init__(link, self._kept_s)
        self._live, self._max_delay_s = live, max_delay_s
        self._comparers: dict[int, SoundComparer] = {}
        """For the input's run, and the one before it."""
        self._awaited_s = -math.inf
        self._is_replay = False

    def interrupt(self) -> None:
        if not self._is_replay:
            super().interrupt()

    def keep_for_outage(self, *, wanted: bool) -> None:
        self._meter.kept_s = max(self._kept_s, _OUTAGE_KEPT_S * wanted)

    def go_on_from(self, live: "OutputSound") -> None:
        """Judge an outage from where the live link stands, by the sound that it goes on hearing."""
        self._meter, self._is_replay = live._meter, True
        self._comparers = deepcopy(live._comparers, {id(live._meter): live._meter})

    def references(self, *, wait: bool = False) -> list[Reference]:
        references = super().references(wait=wait)
        for reference in references:
            for fingerprint in reference.fingerprints:
                if sound := ReducedSound.unpack(fingerprint.layers_of(SOUND_FINGERPRINT)):
                    source = self._comparer(reference.input_run).source
                    source[fingerprint.index] = sound
                    if len(source) > _MOST_SOURCE_SECONDS:
                        del source[next(iter(source))]
        return references

    def _comparer(self, input_run: int) -> SoundComparer:
        if input_run not in self._comparers:
            fresh = SoundComparer(self._meter, live=self._live, max_delay_s=self._max_delay_s)
            self._comparers = dict([*list(self._comparers.items())[-1:], (input_run, fresh)])
        return self._comparers[input_run]

    def _release(self, item: Item) -> Item | None:
        assert isinstance(item, OutputSecond)
        comparer, picture = self._comparers.get(item.input_run), _picture_delay(item)
        if comparer is None or picture is None:
            return item
        if self._meter.settled_s >= self._awaited_s:
            self._awaited_s = comparer.awaits_s(picture)
        if self._meter.settled_s < self._awaited_s and not self._is_replay:
            return None
        self._awaited_s = -math.inf
        found = comparer.compare(picture)
        source = comparer.source
        while source and (oldest := next(iter(source))) < item.index - _SEARCHED_BEFORE_S:
            del source[oldest]
        section = Section.of(SOUND, (found.pack(),) if found else ())
        return item.model_copy(update={"sections": item.sections + section})


def _picture_delay(item: OutputSecond) -> PictureDelay | None:
    kinds = [BY_CODE[fault.kind] for fault in item.faults]
    if item.calibration is None or EventKind.NO_SIGNAL in kinds:
        return None
    is_broken = any(kind.effect is Effect.UNAVAILABLE for kind in kinds)
    layers = item.layers_of(TRANSPORT)
    health = TransportHealth.unpack(layers[0]) if layers else None
    return PictureDelay(
        item.index,
        item.calibration.delay_ms / 1000,
        is_locked=item.state is State.LOCKED,
        is_clean=bool(item.shown) and not is_broken and not item.calibration.assumed,
        has_loss=bool(health and (health.lost_before or health.counts.lost_video_packets)),
    )
