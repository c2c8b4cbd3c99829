"""The uplink as a probe uses it: a queue on one side, and a thread that talks on the other."""

import contextvars
import logging
import math
import secrets
import threading
import time
from pathlib import Path
from types import TracebackType
from typing import Self

from farend_probe.link import Item
from farend_probe.uplink.conversation import Conversation, PendingRequest
from farend_probe.uplink.pacing import FilePace, LivePace, Outcome, Pace
from farend_probe.uplink.sharing import TICK_S, SharedTransport
from farend_probe.uplink.spool import DEFAULT_CAP_BYTES, Spool, spool_path
from farend_probe.uplink.transport import (
    NoAnswerError,
    RejectedError,
    StrangerError,
    TooLargeError,
    Transport,
    UnreachableError,
)
from farend_shared import wire
from farend_shared.errors import CollectorError
from farend_shared.events import EventKind
from farend_shared.protocol import (
    Fingerprint,
    Gap,
    OutputSecond,
    Reference,
    Replies,
    Reply,
    Run,
    State,
    Thumbnail,
    check_name,
)

log = logging.getLogger(__name__)

FIRST_CONTACT_S = 5.0
PATIENCE_S = 120.0
_FILE_QUEUE_ITEMS = 24
_ABORT_WAIT_S = 0.2
_ROUNDING_S = 1e-6


class Uplink:
    """A `Link` to a collector. Leaving its `with` block finishes it, or aborts it on an error.

    `spool` is a folder. `patience_s` is how long a collector may stay unreachable; by default
    `FIRST_CONTACT_S` until it has answered once and `PATIENCE_S` afterwards. A live probe that
    has been answered, or has a spool, never gives up while its source lasts. Unless it is given a
    patience, nor does one that is `persistent`, or that a proxy has answered.
    """

    def __init__(
        self,
        transport: Transport,
        *,
        channel: str,
        point: str | None,
        budget_bps: int,
        live: bool,
        title: str = "",
        max_delay_s: float = 30,
        spool: Path | None = None,
        spool_cap_bytes: int = DEFAULT_CAP_BYTES,
        patience_s: float | None = None,
        persistent: bool = False,
    ) -> None:
        check_name(channel)
        if point is not None:
            check_name(point)
        self.started_s = time.monotonic()
        self._transport = transport
        self._live, self._spooling, self._patience_s = live, spool is not None, patience_s
        self._title, self._persistent = title, persistent
        self._shared = transport if isinstance(transport, SharedTransport) else None
        self._tick_s = TICK_S if self._shared and live else 0.0
        self._ticked_s = 0.0
        pace: Pace = (
            LivePace(budget_bps, self._tick_s) if live else FilePace(budget_bps, transport.metered)
        )
        self._talk = Conversation(
            run_id=self._new_run_id(),
            channel=channel,
            point=point,
            run=Run(live=live, budget_bps=budget_bps, title=title),
            pace=pace,
            spool=Spool(spool_path(spool, channel, point), spool_cap_bytes) if spool else Spool(),
            max_delay_s=max_delay_s,
            started_utc_ms=time.time_ns() // 1_000_000,
        )
        self._changed = threading.Condition()
        self._thread = threading.Thread(
            target=contextvars.copy_context().run,  # Its log lines are about the same channel.
            args=(self._run,),
            name="farend-uplink",
            daemon=True,
        )
        self._error: Exception | None = None
        self._closed = self._met_stranger = False
        self._down_since_s: float | None = None

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        try:
            if error is None and not self._closed:
                self.finish()
        finally:
            self.abort()

    @property
    def run_id(self) -> int:
        return self._talk.run_id

    @property
    def acquainted(self) -> bool:
        """Whether a collector has answered."""
        return self._talk.acquainted

    def describe(self, run: Run) -> None:
        with self._changed:
            self._check()
            self._talk.describe(run.model_copy(update={"title": self._title}))

    def set_layers(self, layers: int) -> None:
        self._check()
        self._talk.measured_layers = layers

    def set_state(
        self, state: State, *, shed_frames: int = 0, fault: EventKind | None = None
    ) -> None:
        self._check()
        self._talk.state, self._talk.shed_frames, self._talk.fault = state, shed_frames, fault

    def send(self, item: Item) -> None:
        with self._changed:
            self._check()
            while not self._live and self._talk.outbox.waiting >= _FILE_QUEUE_ITEMS:
                self._changed.wait()
                self._check()
            self._talk.outbox.add(item)
            if not isinstance(
                item, Fingerprint
            ):  # A fingerprint's second follows at once, and shares its request.
                self._changed.notify_all()

    def references(self, *, wait: bool = False) -> list[Reference]:
        inbox = self._talk.inbox
        if not (wait or inbox):  # Asked for every frame, so the usual answer takes no lock.
            self._check()
            return []
        with self._changed:
            if not inbox:
                self._talk.starving = True
                self._changed.notify_all()
                self._changed.wait_for(lambda: bool(inbox) or self._stopped, timeout=1.0)
                self._talk.starving = False
            self._check()
            return inbox.take()

    def send_thumbnail(self, label: Thumbnail, image: bytes, *, wanted: bool = False) -> None:
        with self._changed:
            self._talk.thumbnails.add(label, image, wanted=wanted)

    def wanted_seconds(self) -> list[int]:
        with self._changed:
            return self._talk.thumbnails.take_asked()

    @property
    def spool_bytes(self) -> int:
        return self._talk.outbox.cap_bytes

    def skip_to(self, index: int) -> None:
        self._talk.inbox.skip_to = index

    def late_reference(self, gap: Gap) -> Reference | None:
        with self._changed:
            self._check()
            return self._talk.inbox.take_late(gap)

    def send_late(self, item: OutputSecond) -> None:
        with self._changed:
            self._check()
            self._talk.outbox.add_late(item)

    def hold(self, queue: int, record: bytes) -> None:
        with self._changed:
            self._check()
            self._talk.outbox.hold(queue, record)

    def take_held(self, queue: int) -> bytes | None:
        with self._changed:
            self._check()
            return self._talk.outbox.take_held(queue)

    def drop_held(self, queue: int) -> None:
        with self._changed:
            self._check()
            self._talk.outbox.drop_held(queue)

    def finish(self, timeout_s: float | None = None) -> bool:
        """End the run and close the link. True once the collector has everything.

        With a timeout it gives up after so long and returns false; a spool keeps what is left.
        """
        try:
            with self._changed:
                self._talk.finishing = True
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._stopped, timeout_s)
                if self._error is not None:
                    raise self._error
                if not self._talk.ended and (waiting := self._talk.outbox.waiting):
                    outcome = "stay in the spool" if self._spooling else "are lost"
                    log.warning("%d items were not sent, and %s", waiting, outcome)
                return self._talk.ended
        finally:
            self.abort()

    def abort(self) -> None:
        """Close the link at once. Safe from any thread; calls that wait on it then raise."""
        with self._changed:
            if not self._closed:
                self._closed = True
                self._talk.outbox.close()
                self._changed.notify_all()
        if self._thread.is_alive():
            # A request on the network is left to time out; one in this process must be over.
            self._thread.join(_ABORT_WAIT_S if self._transport.metered else None)

    @property
    def _stopped(self) -> bool:
        return self._closed or self._talk.ended or self._error is not None

    def _check(self) -> None:
        if self._error is not None:
            raise self._error
        if self._closed:
            raise CollectorError("the link to the collector is closed")

    def _new_run_id(self) -> int:
        return secrets.randbits(32)

    def _now_s(self) -> float:
        return time.monotonic() - self.started_s

    def _run(self) -> None:
        try:
            wait = self._request_on_a_tick if self._tick_s else self._next_request
            while request := wait():
                self._exchange(request)
        except Exception as error:  # Raised again in the probe's own thread.
            with self._changed:
                self._error = error
                self._changed.notify_all()
        finally:
            self._transport.close()

    def _next_request(self) -> PendingRequest | None:
        with self._changed:
            while not self._stopped:
                overhead = self._transport.overhead
                wait_s = self._talk.due_s(overhead) - self._now_s()
                if wait_s <= 0:
                    return self._talk.compose(overhead, self._now_s())
                self._changed.wait(wait_s)
            return None

    def _request_on_a_tick(self) -> PendingRequest | None:
        tick_s, overhead = self._tick_s, self._transport.overhead
        with self._changed:
            while not self._changed.wait_for(
                lambda: self._stopped, tick_s - time.monotonic() % tick_s
            ):
                self._ticked_s = time.monotonic() // tick_s * tick_s - self.started_s
                if self._talk.due_s(overhead) <= self._ticked_s + _ROUNDING_S:
                    return self._talk.compose(overhead, self._now_s())
            return None

    def _exchange(self, request: PendingRequest) -> None:
        timeout_s = request.timeout_s
        if not self._talk.acquainted:
            timeout_s = min(timeout_s, max(self._allowed_outage_s(), FIRST_CONTACT_S))
        handed_s = self._now_s()
        # Were it counted from now, an interval of whole ticks would end just after a tick.
        started_s = self._ticked_s if self._tick_s else handed_s
        answer: Reply | UnreachableError | RejectedError
        try:
            body = self._transport.exchange(request.body, timeout_s=timeout_s)
            answer = wire.decode(Replies, body).replies[0]
            if answer.refusal:
                reason = "".join(filter(str.isprintable, answer.refusal))
                answer = RejectedError(f"the collector refused a batch: {reason}")
        except (UnreachableError, RejectedError) as error:
            answer = error
        outcome = Outcome(
            traffic=self._transport.last_traffic,
            started_s=started_s,
            ended_s=self._now_s(),
            seconds=request.load.seconds,
            answered=not isinstance(answer, UnreachableError),
            timed_out=isinstance(answer, NoAnswerError),
            held_s=handed_s - started_s + (self._shared.last_held_s if self._shared else 0),
        )
        with self._changed:
            if not self._closed:
                self._conclude(request, answer, outcome)
                self._changed.notify_all()

    def _conclude(
        self,
        request: PendingRequest,
        answer: Reply | UnreachableError | RejectedError,
        outcome: Outcome,
    ) -> None:
        if isinstance(answer, RejectedError):
            self._talk.reject(request, answer, outcome)
        elif isinstance(answer, UnreachableError):
            self._talk.fail(outcome)
            if not (isinstance(answer, TooLargeError) and self._talk.shrink(request, outcome)):
                self._endure(answer, outcome)
        else:
            self._talk.acknowledge(request, answer, outcome)
            # A collector may answer heartbeats and still fail every batch of items.
            moving = request.load.items or not self._talk.outbox.waiting
            if self._down_since_s is not None and moving:
                down_s, self._down_since_s = outcome.ended_s - self._down_since_s, None
                log.warning("the collector answers again after %.0f s", down_s)

    def _endure(self, error: UnreachableError, outcome: Outcome) -> None:
        is_news = isinstance(error, StrangerError) and not self._met_stranger
        self._met_stranger |= is_news
        if self._down_since_s is None:
            self._down_since_s, is_news = outcome.started_s, True
        if is_news and self._allowed_outage_s() > FIRST_CONTACT_S:
            log.warning("%s; trying again", error)
        if outcome.ended_s - self._down_since_s >= self._allowed_outage_s():
            raise CollectorError(str(error))

    def _allowed_outage_s(self) -> float:
        talk = self._talk
        persists = (self._met_stranger or self._persistent) and self._patience_s is None
        if self._live and not talk.finishing and (talk.acquainted or self._spooling or persists):
            return math.inf
        if self._patience_s is not None:
            return self._patience_s
        return PATIENCE_S if talk.acquainted else FIRST_CONTACT_S
