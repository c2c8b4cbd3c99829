"""A live probe's conversation in simulated time, over a link that is a few lines of arithmetic.

Items have the sizes of 1080p at 30 frames a second, which fills each profile.
"""

import math
import random
from dataclasses import dataclass, field

from benchmarks.traffic import response
from farend.link_simulator import Conditions
from farend_probe.uplink.conversation import Conversation
from farend_probe.uplink.pacing import LivePace, Outcome
from farend_probe.uplink.spool import Spool
from farend_probe.uplink.transport import Traffic
from farend_shared import wire
from farend_shared.budget import WINDOW_S, plan
from farend_shared.families import known_family
from farend_shared.families.fingerprint import FINGERPRINT
from farend_shared.profiles import profiles_within
from farend_shared.protocol import (
    Fingerprint,
    OutputSecond,
    Reference,
    Reply,
    Run,
    Section,
    SourceSecond,
    State,
)
from farend_shared.video import VideoFormat

VIDEO = VideoFormat(width=1920, height=1080, frames_per_1000_s=30_000)
HEADS = Traffic(sent=120, received=45)
UTC_MS = 1_800_000_000_000
PERFECT = Conditions()


def sections(layers, *, pairing):
    return tuple(
        section
        for layout in plan(VIDEO, None, layers)
        if ((family := known_family(layout.family, layout.version)) is FINGERPRINT) == pairing
        for section in Section.of(
            family, tuple(bytes(family.layer_bytes(row, 30)) for row in layout.rows)
        )
    )


def fingerprint(index, layers):
    parts = sections(layers, pairing=True)
    return Fingerprint(index=index, first_frame=30 * index, frames=30, sections=parts)


def source_second(index, layers):
    parts = sections(layers, pairing=False)
    return SourceSecond(index=index, frames=30, clock_ms=1000 * index, sections=parts)


def output_second(index, layers):
    parts = sections(layers, pairing=False)
    return OutputSecond(input_run=1, index=index, state=State.LOCKED, sections=parts)


def busiest_bps(passages):
    """The rate over the busiest window, given (time, bytes) in order."""
    most = total = first = 0
    for time_s, size in passages:
        total += size
        while passages[first][0] <= time_s - WINDOW_S + 1e-9:
            total -= passages[first][1]
            first += 1
        most = max(most, total)
    return 8 * most / WINDOW_S


@dataclass
class Arrival:
    late_s: float
    layers: int


@dataclass
class Simulation:
    budget_bps: int
    link: Conditions = PERFECT
    point: str | None = None
    spool: Spool = field(default_factory=Spool)
    started_utc_ms: int = UTC_MS

    def __post_init__(self):
        self.layers = profiles_within(self.budget_bps)
        self.talk = Conversation(
            channel="news-hd",
            point=self.point,
            run=Run(live=True, budget_bps=self.budget_bps, format=VIDEO),
            pace=LivePace(self.budget_bps),
            spool=self.spool,
            max_delay_s=30,
            started_utc_ms=self.started_utc_ms,
        )
        self.talk.measured_layers = self.layers
        self.random = random.Random(1)
        self.now_s, self.produced = 0.0, 0
        self.sent, self.received, self.batches = [], [], []
        self.seconds, self.fingerprints = {}, []

    def run(self, until_s, *, finish=False):
        while self.now_s < until_s:
            self._produce()
            self.now_s = max(self.now_s, min(self.talk.due_s(HEADS), self.produced + 1))
            self._produce()
            if self.talk.due_s(HEADS) <= self.now_s:
                self._exchange()
        self._produce()
        self.talk.finishing = finish
        while finish and not self.talk.ended:
            self.now_s = max(self.now_s, self.talk.due_s(HEADS))
            self._exchange()
            assert self.now_s < until_s + 3600
        self.talk.outbox.close()
        return self

    def _produce(self):
        while self.produced + 1 <= self.now_s:
            if self.point is None:
                self.talk.outbox.add(fingerprint(self.produced, self.layers))
                self.talk.outbox.add(source_second(self.produced, self.layers))
            self.produced += 1
        for reference in self.talk.inbox.take():
            for taken in reference.fingerprints:
                self.fingerprints.append(taken.index)
                self.talk.outbox.add(output_second(taken.index, self.layers))

    def _exchange(self):
        request, started_s = self.talk.compose(HEADS, self.now_s), self.now_s
        reply = Reply(now_ms=UTC_MS + round(1000 * started_s), reference=self._answer(request))
        traffic = Traffic(HEADS.sent + len(request.body), HEADS.received + len(response(reply)))
        self.sent.append((started_s, traffic.sent))
        took_s = self._travel_s(traffic)
        self.now_s += min(took_s, request.timeout_s)
        times = (started_s, self.now_s, request.load.seconds)
        if took_s > request.timeout_s:
            self.talk.fail(Outcome(Traffic(traffic.sent), *times, answered=False, timed_out=True))
            return
        self.received.append((self.now_s, traffic.received))
        self._store(request.batch)
        self.talk.acknowledge(request, reply, Outcome(traffic, *times))

    def _travel_s(self, traffic):
        transits = [self.link.transit_s(self.random) for _ in traffic]
        if None in transits:
            return math.inf
        took_s = 0.003 + sum(transits) + 8 * sum(traffic) / self.link.bandwidth_at(self.now_s)
        for start_s, length_s in self.link.outages:
            if start_s < self.now_s + took_s and self.now_s < start_s + length_s:
                took_s += start_s + length_s - max(start_s, self.now_s)
        return took_s

    def _answer(self, request):
        if (want := request.batch.want) is None:
            return None
        fingerprints, size = [], 24
        for index in range(want.next_index, self.produced):
            size += wire.encoded_size(found := fingerprint(index, want.layers))
            if size > want.max_bytes:
                break
            fingerprints.append(found)
        return Reference(input_run=1, fingerprints=tuple(fingerprints)) if fingerprints else None

    def _store(self, batch):
        self.batches.append(batch)
        if batch.run_id != self.talk.run_id:
            return
        self.fingerprints += [sent.index for sent in batch.fingerprints]
        for item in batch.source_seconds + batch.output_seconds:
            self.seconds.setdefault(
                item.index, Arrival(self.now_s - item.index - 1, item.layer_count)
            )
