"""One connection for many runs: their batches are gathered into one request.

Each run keeps its own uplink, and so its own budget and spool. Live runs speak only on the ticks
of the monotonic clock, which every process of a machine shares, so their batches arrive together.
"""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import msgpack

from farend_probe.uplink.transport import (
    RejectedError,
    ServerError,
    StrangerError,
    TooLargeError,
    Traffic,
    Transport,
)
from farend_shared import wire
from farend_shared.errors import CollectorError, ProtocolError
from farend_shared.profiles import PROFILES
from farend_shared.protocol import Batches

log = logging.getLogger(__name__)

TICK_S = PROFILES[-1].interval_s
_LIVE_GATHERING_S = 0.1
"""Long enough for the threads of a busy process to have their turns after a tick."""
_FILE_GATHERING_S = 0.02
_MOST_BYTES = wire.MAX_BODY_BYTES * 3 // 4
"""Of a request, and of the fingerprints that it asks for. The rest is for the replies' fields."""
_BODY_LIMIT_S = 600.0
"""How long a proxy's limit is believed."""
_ENVELOPE = msgpack.packb([wire.PROTOCOL_VERSION, [[]]])[:-1]
"""What precedes the array of a request's batches, or of their replies."""
_OF_ONE = _ENVELOPE + msgpack.Packer().pack_array_header(1)


class Submission(NamedTuple):
    """One run's batch, encoded as a request of its own, and what it takes of a shared one."""

    body: bytes
    arrays: int
    reply_bytes: int
    is_output: bool
    leave_by_s: float
    timeout_s: float


class Receipt(NamedTuple):
    """What came of a submission."""

    answer: bytes | CollectorError
    traffic: Traffic
    """Its own bytes, and an equal share of the rest."""
    left_s: float
    overhead: Traffic


class SharedTransport:
    """A run's end of a shared connection. `submit` blocks until there is a receipt."""

    metered = True

    def __init__(self, submit: Callable[[Submission], Receipt], *, live: bool) -> None:
        self._submit = submit
        self._gathering_s = _LIVE_GATHERING_S if live else _FILE_GATHERING_S
        self.overhead = self.last_traffic = Traffic()
        self.last_held_s = 0.0
        """How long the last batch waited for others before it left."""

    def exchange(self, body: bytes, *, timeout_s: float) -> bytes:
        batch, now_s = wire.decode(Batches, body).batches[0], time.monotonic()
        submission = Submission(
            body,
            arrays=_arrays(msgpack.unpackb(body)),
            reply_bytes=batch.want.max_bytes if batch.want else 0,
            is_output=batch.point is not None,
            leave_by_s=now_s + self._gathering_s,
            timeout_s=timeout_s,
        )
        answer, self.last_traffic, left_s, self.overhead = self._submit(submission)
        self.last_held_s = left_s - now_s
        if isinstance(answer, CollectorError):
            raise answer
        return answer

    def close(self) -> None:
        """The connection outlives the run."""


class _Waiting(NamedTuple):
    submission: Submission
    deliver: Callable[[Receipt], None]
    spent: Traffic = Traffic()
    """On requests that had to be divided."""


class SharedConnection:
    """Sends what has been submitted, a request at a time. A run has one batch waiting at most."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._changed = threading.Condition()
        self._waiting: list[_Waiting] = []
        self._closed = False
        self._most_bytes, self._limited_until_s = _MOST_BYTES, -math.inf
        threading.Thread(target=self._run, name="farend-connection", daemon=True).start()

    def submit(self, submission: Submission, deliver: Callable[[Receipt], None]) -> None:
        """Never waits. `deliver` is called once, from the connection's thread."""
        with self._changed:
            self._waiting.append(_Waiting(submission, deliver))
            self._changed.notify()

    def close(self) -> None:
        """Hang up, once all that has been submitted is answered."""
        with self._changed:
            self._closed = True
            self._changed.notify()

    def _run(self) -> None:
        while gathered := self._gather():
            # An output can then have its input's fingerprints from the very same request.
            gathered.sort(key=lambda one: one.submission.is_output)
            for group in self._within_limits(gathered):
                self._send(group)
        self._transport.close()

    def _gather(self) -> list[_Waiting]:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._closed)
            while self._waiting:
                leave_s = min(one.submission.leave_by_s for one in self._waiting)
                if leave_s <= time.monotonic():
                    break
                self._changed.wait(leave_s - time.monotonic())
            gathered, self._waiting = self._waiting, []
            return gathered

    def _within_limits(self, gathered: list[_Waiting]) -> Iterator[list[_Waiting]]:
        if time.monotonic() > self._limited_until_s:
            self._most_bytes = _MOST_BYTES
        group: list[_Waiting] = []
        used: Sequence[int] = (0, 0, 0, 0)
        for one in gathered:
            own = (1, len(one.submission.body), one.submission.arrays, one.submission.reply_bytes)
            used = [before + more for before, more in zip(used, own, strict=True)]
            limits = (wire.MAX_ITEMS, self._most_bytes, wire.MAX_ARRAYS, _MOST_BYTES)
            if group and any(size > most for size, most in zip(used, limits, strict=True)):
                yield group
                group, used = [], own
            group.append(one)
        yield group

    def _send(self, group: list[_Waiting]) -> None:
        batches = [one.submission.body.removeprefix(_OF_ONE) for one in group]
        body = b"".join([_ENVELOPE, msgpack.Packer().pack_array_header(len(group)), *batches])
        timeout_s = max(one.submission.timeout_s for one in group)
        left_s, failure, replies = time.monotonic(), None, [b""] * len(group)
        try:
            replies = _replies_in(self._transport.exchange(body, timeout_s=timeout_s), len(group))
        except CollectorError as error:
            failure = error
        except Exception as error:  # Every run of the site waits for this thread.
            log.exception("A request to the collector failed unexpectedly.")
            failure = StrangerError(f"a request to the collector failed: {type(error).__name__}")
        shares = _shares(self._transport.last_traffic, batches, replies)
        group = [
            one._replace(spent=Traffic(*map(sum, zip(one.spent, share, strict=True))))
            for one, share in zip(group, shares, strict=True)
        ]
        if len(group) > 1 and _may_be_due_to_one(failure):
            if isinstance(failure, TooLargeError):
                self._most_bytes = min(self._most_bytes, len(body) // 2)
                self._limited_until_s = left_s + _BODY_LIMIT_S
            self._send(group[: len(group) // 2])
            self._send(group[len(group) // 2 :])
            return
        for one, reply in zip(group, replies, strict=True):
            answer = type(failure)(*failure.args) if failure else _OF_ONE + reply
            one.deliver(Receipt(answer, one.spent, left_s, self._transport.overhead))


def _may_be_due_to_one(failure: CollectorError | None) -> bool:
    """Whether halves of the request may fare differently. No run should pay for another's batch."""
    is_refusal = type(failure) is CollectorError  # It gives only the first batch's reason.
    return is_refusal or isinstance(failure, RejectedError | TooLargeError | ServerError)


def _arrays(fields: object) -> int:
    return 1 + sum(map(_arrays, fields)) if isinstance(fields, list) else 0


def _replies_in(body: bytes, expected: int) -> list[bytes]:
    """Each reply's own bytes. Its run decodes them."""
    reader = msgpack.Unpacker(max_buffer_size=len(body) + 1)
    reader.feed(body)
    try:
        reader.read_array_header()
        if reader.unpack() != wire.PROTOCOL_VERSION or not reader.read_array_header():
            raise ProtocolError
        if reader.read_array_header() != expected:
            raise ProtocolError
        replies = []
        for _ in range(expected):
            start = reader.tell()
            reader.skip()
            replies.append(body[start : reader.tell()])
    except (ProtocolError, ValueError, msgpack.UnpackException):
        raise StrangerError("the collector's answer is not a reply to each batch") from None
    return replies


def _shares(total: Traffic, batches: list[bytes], replies: list[bytes]) -> Iterator[Traffic]:
    """Nothing is charged for a request that never left."""
    sent, received = (_divide(*way) for way in zip(total, (batches, replies), strict=True))
    return map(Traffic, sent, received)


def _divide(total: int, parts: list[bytes]) -> list[int]:
    if (rest := total - sum(map(len, parts))) < 0:
        return [math.ceil(total / len(parts))] * len(parts)
    return [len(part) + math.ceil(rest / len(parts)) for part in parts]
