"""What a probe says next and what it makes of the answer. No thread, socket, clock or chance."""

import logging
import math
from dataclasses import dataclass, replace

from farend_probe.uplink.capacity import BodyLimit
from farend_probe.uplink.outbox import Load, Outbox
from farend_probe.uplink.pacing import Demand, Outcome, Pace
from farend_probe.uplink.spool import ItemKind, Spool, SpooledRun
from farend_probe.uplink.thumbnails import ThumbnailQueue
from farend_probe.uplink.transport import RejectedError, Traffic
from farend_shared import wire
from farend_shared.protocol import (
    Batch,
    Batches,
    Fingerprint,
    Gap,
    OutputSecond,
    Reference,
    Reply,
    Run,
    SourceSecond,
    State,
    Status,
    Want,
)
from farend_shared.units import MAX_DELAY_S

log = logging.getLogger(__name__)

_ENVELOPE_SLACK_BYTES = 24
"""What the numbers and array headers of an envelope can grow by once its batch is filled."""
_FIRST_RETRY_S = 0.25
_LONGEST_RETRY_S = 4.0
_SOUND_AFTER_S = 10.0
"""So long after a failure no thumbnail goes, in case one was its cause."""
_REFUSED_THUMBNAIL_S = 300.0
"""And so much longer if a proxy found a request with one too large."""

_DRIFT = 1e-4
"""How fast two ordinary clocks may part: 100 parts in a million."""
_ROUNDING_MS = 1.0

_SPARE_FINGERPRINTS = 30
"""Fetched beyond the longest delay before the inbox counts as full."""


@dataclass(frozen=True, slots=True)
class PendingRequest:
    batch: Batch
    body: bytes
    load: Load
    timeout_s: float


class Conversation:
    """One run's side of the protocol. Times are seconds since the run began."""

    def __init__(
        self,
        *,
        run_id: int,
        channel: str,
        point: str | None,
        run: Run,
        pace: Pace,
        spool: Spool,
        max_delay_s: float,
        started_utc_ms: int,
    ) -> None:
        self.run_id = run_id
        self.state = State.SEARCHING
        self.shed_frames = 0
        self.fault: int | None = None
        self.measured_layers = 0
        self.starving = self.finishing = self.ended = False
        self._channel, self._point, self._run, self._pace = channel, point, run, pace
        self._started_utc_ms = started_utc_ms
        self._epoch = Epoch()
        self._body_limit = BodyLimit()
        self._acknowledged_run: Run | None = None
        self._input_layers = 0
        self._clock_ms = -1
        self._envelope_bytes = 0
        self._failures = 0
        self._warning = ""
        self._returned = False
        """The last exchange was the heartbeat that ended an outage, so the next need not wait."""
        self._retry_s = self._failed_s = -math.inf
        self._spoke_for_earlier_run = False
        self._saved = SpooledRun(
            self.run_id, started_utc_ms, run, Status(clock_ms=0, state=self.state)
        )
        self.inbox, self.thumbnails = Inbox(max_delay_s), ThumbnailQueue()
        second_kind = ItemKind.SOURCE_SECOND if point is None else ItemKind.OUTPUT_SECOND
        self.outbox = Outbox(spool, self._saved, second_kind)

    @property
    def acquainted(self) -> bool:
        """Whether a collector has ever answered this run."""
        return bool(self._epoch.utc_ms)

    def describe(self, run: Run) -> None:
        if run != self._run:
            self._run = run
            self._save(self._saved._replace(run=run))

    def due_s(self, transport_overhead: Traffic) -> float:
        """When the next request should leave, unless something happens first."""
        demand = Demand(
            overhead=self._with_envelope(transport_overhead),
            waiting=self.outbox.waiting + len(self.outbox.earlier_runs),
            wants_fingerprints=self._point is not None,
            starving=self.starving and not self.inbox and not self.inbox.ended,
            finishing=self.finishing or self._failures > 0 or self._returned,
            media_s=max(self.outbox.seconds, self.inbox.fingerprints_received),
        )
        return max(self._pace.due_s(demand), self._retry_s)

    def compose(self, transport_overhead: Traffic, now_s: float) -> PendingRequest:
        earlier = self._earlier_run_to_speak_for()
        self._spoke_for_earlier_run = earlier is not None
        if earlier is None:
            empty = self._heartbeat(transport_overhead, now_s)
        else:
            empty = self._heartbeat_of(earlier)
        self._envelope_bytes = len(wire.encode(Batches(batches=(empty,)))) + _ENVELOPE_SLACK_BYTES
        limits = self._pace.limits(self._with_envelope(transport_overhead), now_s)
        limits = self._body_limit.narrow(limits, now_s)
        if earlier is None:
            limits = replace(limits, layers=self._layers_of_use())
        # First contact, at the start or after a failure, is a heartbeat: it costs little if it is
        # lost, times the round trip, and tells an outage from a weak link.
        if self._failures or not self.acquainted:
            load = Load(complete=False)
        else:
            load = self.outbox.choose(empty.run_id, limits)
        over = earlier is not None or (self.finishing and not self.outbox.earlier_runs)
        batch = _loaded(empty, load, ended=over and load.complete)
        body = wire.encode(Batches(batches=(batch,)))
        if self._has_spare(load, now_s):
            sent_bytes = transport_overhead.sent + len(body)
            spare_bytes = self._pace.spare_bytes(sent_bytes, self.outbox.seconds, now_s)
            if piece := self.thumbnails.piece(spare_bytes):
                batch = batch.model_copy(update={"thumbnail": piece})
                bare, body = body, wire.encode(Batches(batches=(batch,)))
                self._pace.spend_spare(len(body) - len(bare), self.outbox.seconds, now_s)
        return PendingRequest(batch, body, load, self._pace.timeout_s(len(body)))

    def acknowledge(self, request: PendingRequest, reply: Reply, outcome: Outcome) -> None:
        batch = request.batch
        self._returned, self._failures = self._failures > 0, 0
        self._epoch.observe(
            sent_ms=(outcome.started_s + outcome.held_s) * 1000,
            received_ms=outcome.ended_s * 1000,
            collector_ms=reply.now_ms,
        )
        brought_fingerprints = self.inbox.accept(reply.reference)
        if batch.want and batch.want.gap and reply.late:
            self.inbox.accept_late(batch.want.gap, reply.late)
        self._pace.record(replace(outcome, brought_fingerprints=brought_fingerprints))
        if reply.need_run:
            self._acknowledged_run = None
            self._retry_s = outcome.ended_s + _FIRST_RETRY_S
            return
        if reply.warning and reply.warning != self._warning:
            self._warning = reply.warning
            log.warning("%s", "".join(filter(str.isprintable, reply.warning)))
        self.outbox.acknowledge(request.load)
        self._body_limit.accept(request.load)
        if batch.thumbnail is not None:
            self.thumbnails.acknowledge(batch.thumbnail)
        if batch.status.ended:
            self.outbox.forget_run(batch.run_id)
        if batch.run_id == self.run_id:
            self.ended = batch.status.ended
            self.thumbnails.ask(reply.wanted_second)
            self._acknowledged_run = batch.run or self._acknowledged_run
            self._input_layers = reply.layers if self._point is not None else 0
            if not self.ended and self._epoch.utc_ms != self._saved.status.epoch_ms:
                self._save(self._saved._replace(status=self._status(outcome.ended_s)))

    def fail(self, outcome: Outcome) -> None:
        """The request may or may not have been stored; its items will go again."""
        self._pace.record(outcome)
        pause_s = min(_FIRST_RETRY_S * 2 ** min(self._failures, 8), _LONGEST_RETRY_S)
        self._failures += 1
        self._failed_s = max(self._failed_s, outcome.ended_s)
        # The run's id spreads the retries of probes that lost their collector together.
        self._retry_s = outcome.ended_s + pause_s * (1 - self.run_id % 100 / 400)

    def shrink(self, request: PendingRequest, outcome: Outcome) -> bool:
        """A proxy found the request too large. Say whether the next can be smaller."""
        if request.batch.thumbnail is not None:
            self._failed_s += _REFUSED_THUMBNAIL_S
            return True
        return self._body_limit.refuse(request.load, outcome.ended_s)

    def reject(self, request: PendingRequest, error: RejectedError, outcome: Outcome) -> None:
        """Give up an earlier run that the collector refuses, so that it cannot stop every start."""
        if request.batch.run_id == self.run_id:
            raise error
        log.warning("an earlier run in the spool is discarded: %s", error)
        self._pace.record(outcome)
        self.outbox.forget_run(request.batch.run_id)

    def _has_spare(self, load: Load, now_s: float) -> bool:
        """Whether nothing else could use the bytes of a thumbnail, and the link is sound."""
        is_behind = self._run.live and not load.complete
        is_sound = now_s - self._failed_s > _SOUND_AFTER_S
        return self.acquainted and is_sound and not (is_behind or self.outbox.earlier_runs)

    def _earlier_run_to_speak_for(self) -> SpooledRun | None:
        """Earlier runs get what the present one leaves, and never two requests in a row."""
        if self._failures or not self.acquainted or not self.outbox.earlier_runs:
            return None
        if self._spoke_for_earlier_run:
            return None
        # Where requests are rarer than seconds, the present run always has something waiting.
        limits = self._pace.limits(Traffic(), math.inf)
        return (
            self.outbox.earlier_runs[0]
            if self.outbox.choose(self.run_id, limits).complete
            else None
        )

    def _heartbeat(self, transport_overhead: Traffic, now_s: float) -> Batch:
        want = None
        if self._point is not None and not (self.finishing or self._failures):
            max_bytes = self._pace.reply_bytes(transport_overhead, now_s)
            want = self.inbox.want(
                layers=self._pace.layers, max_bytes=max_bytes, late_bytes=self._pace.late_bytes
            )
        return Batch(
            channel=self._channel,
            point=self._point,
            run_id=self.run_id,
            status=self._status(now_s),
            want=want,
            run=None if self._run == self._acknowledged_run else self._run,
        )

    def _heartbeat_of(self, earlier: SpooledRun) -> Batch:
        # A run that never reached a collector is placed by this machine's clock, as corrected now.
        ago_ms = max(1, self._started_utc_ms - earlier.started_ms)
        status = earlier.status.model_copy(
            update={
                "clock_ms": max(ago_ms, earlier.status.clock_ms) + self._clock_ms,
                "epoch_ms": earlier.status.epoch_ms or max(1, self._epoch.utc_ms - ago_ms),
                "backlog_from": self.outbox.backlog_from(earlier.run_id),
            }
        )
        return Batch(
            channel=self._channel,
            point=self._point,
            run_id=earlier.run_id,
            status=status,
            run=earlier.run,
        )

    def _status(self, now_s: float) -> Status:
        self._clock_ms = max(self._clock_ms + 1, round(now_s * 1000))
        return Status(
            clock_ms=self._clock_ms,
            state=self.state,
            layers=min(self.measured_layers, self._layers_of_use()),
            used_bps=self._pace.used_bps(self.outbox, now_s),
            epoch_ms=self._epoch.utc_ms,
            uncertainty_ms=self._epoch.uncertainty_ms(self._clock_ms),
            backlog=self.outbox.waiting,
            discarded=self.outbox.discarded,
            shed_frames=self.shed_frames,
            backlog_from=self.outbox.backlog_from(self.run_id),
            fault=self.fault,
        )

    def _layers_of_use(self) -> int:
        layers = min(self._pace.layers, self._body_limit.layers)
        return min(layers, self._input_layers) if self._run.live and self._input_layers else layers

    def _with_envelope(self, transport_overhead: Traffic) -> Traffic:
        return transport_overhead._replace(sent=transport_overhead.sent + self._envelope_bytes)

    def _save(self, run: SpooledRun) -> None:
        self._saved = run
        self.outbox.save(run)


def _loaded(empty: Batch, load: Load, *, ended: bool) -> Batch:
    backlog = max(0, empty.status.backlog - len(load.items))
    items = load.items
    return empty.model_copy(
        update={
            "status": empty.status.model_copy(update={"ended": ended, "backlog": backlog}),
            "fingerprints": tuple(item for item in items if isinstance(item, Fingerprint)),
            "source_seconds": tuple(item for item in items if isinstance(item, SourceSecond)),
            "output_seconds": tuple(item for item in items if isinstance(item, OutputSecond)),
        }
    )


class Epoch:
    """The tightest estimate so far. The collector reads its clock between request and reply."""

    def __init__(self) -> None:
        self.utc_ms = 0
        self._error_ms = 0.0
        self._measured_ms = 0.0

    def uncertainty_ms(self, clock_ms: float) -> int:
        """The most that `utc_ms` can be wrong by, however lopsided the link."""
        if not self.utc_ms:
            return 0
        return math.ceil(self._error_ms + _DRIFT * (clock_ms - self._measured_ms))

    def observe(self, *, sent_ms: float, received_ms: float, collector_ms: int) -> None:
        """Take in one exchange, timed on the run's own clock."""
        utc_ms = max(1, round(collector_ms - (sent_ms + received_ms) / 2))
        error_ms = (received_ms - sent_ms) / 2 + _ROUNDING_MS
        kept_error_ms = self.uncertainty_ms(received_ms)
        clock_stepped = abs(utc_ms - self.utc_ms) > error_ms + kept_error_ms
        if not self.utc_ms or clock_stepped or error_ms < kept_error_ms - 1:
            self.utc_ms, self._error_ms, self._measured_ms = utc_ms, error_ms, received_ms


class Inbox:
    """Asks for each fingerprint once, and passes on each run's description and end once."""

    def __init__(self, max_delay_s: float) -> None:
        self._reach_s = min(math.ceil(max_delay_s), MAX_DELAY_S)
        self._arrived: list[Reference] = []
        self._cursor_run: int | None = None
        self._next_index = 0
        self._described_run: int | None = None
        self.ended = False
        """The input run that is being followed has no more fingerprints."""
        self.fingerprints_received = 0
        self.skip_to = 0
        self._gap: Gap | None = None
        self._late: tuple[Gap, Reference] | None = None

    def __bool__(self) -> bool:
        return bool(self._arrived)

    def want(self, *, layers: int, max_bytes: int, late_bytes: int = 0) -> Want | None:
        """The request for what comes next, or none while the inbox is full."""
        held = sum(max(1, len(reference.fingerprints)) for reference in self._arrived)
        if held >= self._reach_s + _SPARE_FINGERPRINTS:
            return None
        return Want(
            layers=layers,
            max_bytes=max_bytes,
            reach_s=self._reach_s,
            input_run=self._cursor_run,
            next_index=self._next_index,
            skip_to=0 if self._arrived else self.skip_to,
            gap=self._gap and self._gap.model_copy(update={"max_bytes": late_bytes}),
        )

    def accept(self, reference: Reference | None) -> bool:
        """Take in a reply's reference, and say whether it held anything new."""
        if reference is None:
            return False
        new_run = reference.input_run != self._described_run
        if not (new_run or reference.fingerprints or reference.ended > self.ended):
            return False
        self._described_run, self.ended = reference.input_run, reference.ended
        # Until a run has given a fingerprint, the collector goes on choosing where to start.
        if reference.fingerprints:
            self.skip_to = 0
            self._cursor_run, self._next_index = (
                reference.input_run,
                reference.fingerprints[-1].index + 1,
            )
        self.fingerprints_received += len(reference.fingerprints)
        self._arrived.append(reference if new_run else reference.model_copy(update={"run": None}))
        return True

    def accept_late(self, gap: Gap, reference: Reference) -> None:
        self._gap, self._late = None, (gap, reference)

    def take_late(self, gap: Gap) -> Reference | None:
        """What has come from the start of this gap; if nothing, it is wanted from now on."""
        late, self._late = self._late, None
        if late and (late[0].input_run, late[0].next_index) == (gap.input_run, gap.next_index):
            return late[1].model_copy(update={"ended": late[1].ended and late[0].stop >= gap.stop})
        self._gap = gap
        return None

    def take(self) -> list[Reference]:
        arrived, self._arrived = self._arrived, []
        return arrived
