"""A live probe's conversation in simulated time, over a link that is a few lines of arithmetic.

Items have the sizes of 1080p at 30 frames a second, which fills each profile. The same arguments
always give the same run.
"""

import math
import random
from dataclasses import dataclass, field
from itertools import count

from benchmarks.traffic import response
from farend.link_simulator import Conditions
from farend_probe.pipeline.outage import _KEPT_S, _MARGIN_S, _QUIET_S
from farend_probe.uplink.conversation import Conversation
from farend_probe.uplink.pacing import LivePace, Outcome
from farend_probe.uplink.spool import Spool
from farend_probe.uplink.transport import Traffic
from farend_shared import wire
from farend_shared.budget import WINDOW_S, plan
from farend_shared.families import known_family
from farend_shared.families.fingerprint import FINGERPRINT
from farend_shared.profiles import interval_s, profiles_within
from farend_shared.protocol import (
    Fingerprint,
    Gap,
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
_REFERENCE_BYTES = 24
RUN_IDS = (3_000_000_000, 3_000_000_054, 3_000_000_099)
"""An id's last two digits set the pace of its retries: the slowest, a middling and the fastest."""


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


def fitting(indexes, want, room_bytes):
    """The first of these fingerprints, as many as there is room for."""
    found = []
    for index in indexes:
        room_bytes -= wire.encoded_size(one := fingerprint(index, want.layers))
        if room_bytes < 0:
            break
        found.append(one)
    return tuple(found)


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
    run_id: int = RUN_IDS[1]
    """Or, if a run in the spool has this one, another that retries at the same pace."""

    def __post_init__(self):
        taken = {run.run_id for run in self.spool.runs()}
        self.layers = profiles_within(self.budget_bps)
        self.talk = Conversation(
            run_id=next(one for one in count(self.run_id, 100) if one not in taken),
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
        self._heard_s, self._next_index, self._gaps = 0.0, 0, []

    def run(self, until_s, *, finish=False):
        while self.now_s < until_s:
            self._produce()
            self.now_s = max(self.now_s, min(self.talk.due_s(HEADS), self.produced + 1))
            self._produce()
            if self.talk.due_s(HEADS) <= self.now_s:
                self._exchange()
        self._produce()
        while finish and not self.talk.ended:
            self._follow()
            self.talk.finishing = not self._gaps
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
        self._follow()

    def _follow(self):
        """As a live output does: after an outage the newest fingerprints, and the missed as late.

        One that took them all in order would queue old seconds as the newest.
        """
        inbox, outbox = self.talk.inbox, self.talk.outbox
        for taken in (one for reference in inbox.take() for one in reference.fingerprints):
            if taken.index > self._next_index:
                self._gaps.append(Gap(input_run=1, next_index=self._next_index, stop=taken.index))
            self._heard_s, self._next_index = self.now_s, taken.index + 1
            self.fingerprints.append(taken.index)
            outbox.add(output_second(taken.index, self.layers))
        if self.now_s - self._heard_s > _QUIET_S + 2 * interval_s(self.budget_bps):
            inbox.skip_to = max(0, self.produced - _KEPT_S - _MARGIN_S)
        while self._gaps and (late := inbox.take_late(self._gaps[0])):
            for taken in late.fingerprints:
                self.fingerprints.append(taken.index)
                outbox.add_late(output_second(taken.index, self.layers))
            gap = self._gaps.pop(0)
            if not late.ended:
                self._gaps.insert(0, gap.model_copy(update={"next_index": taken.index + 1}))

    def _exchange(self):
        request, started_s = self.talk.compose(HEADS, self.now_s), self.now_s
        reply = self._answer(request.batch.want)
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

    def _answer(self, want):
        now_ms = UTC_MS + round(1000 * self.now_s)
        if want is None:
            return Reply(now_ms=now_ms)
        room_bytes = want.max_bytes - _REFERENCE_BYTES
        live = fitting(range(max(want.next_index, want.skip_to), self.produced), want, room_bytes)
        late = None
        if gap := want.gap:
            room_bytes -= _REFERENCE_BYTES + sum(map(wire.encoded_size, live))
            share_bytes = max(gap.max_bytes, wire.encoded_size(fingerprint(gap.stop, want.layers)))
            missed = fitting(range(gap.next_index, gap.stop), want, min(room_bytes, share_bytes))
            if missed:
                ended = missed[-1].index + 1 == gap.stop
                late = Reference(input_run=1, fingerprints=missed, ended=ended)
        reference = Reference(input_run=1, fingerprints=live) if live else None
        return Reply(now_ms=now_ms, reference=reference, late=late)

    def _store(self, batch):
        self.batches.append(batch)
        if batch.run_id != self.talk.run_id:
            return
        self.fingerprints += [sent.index for sent in batch.fingerprints]
        for item in batch.source_seconds + batch.output_seconds:
            self.seconds.setdefault(
                item.index, Arrival(self.now_s - item.index - 1, item.layer_count)
            )
