"""Answering an output probe's request for fingerprints."""

from sqlalchemy import Connection, bindparam, select

from farend_collector.store.database import Prepared
from farend_collector.store.records import unpack_message
from farend_collector.store.runs import StoredRun, find_pairing, pair, run_by_id
from farend_collector.store.schema import AnyRow, fingerprints
from farend_shared import wire
from farend_shared.protocol import Fingerprint, Reference, Replies, Reply, Want

_PATIENCE_MS = 2_000
"""How long a missing fingerprint holds up the next: it may be overtaken, or may never come."""
_ARRAY_HEAD_BYTES = 2
_SMALLEST_FINGERPRINT_BYTES = 6

_FINGERPRINTS_FROM = Prepared(
    select(fingerprints.c.t_s, fingerprints.c.stored_ms, fingerprints.c.body)
    .where(fingerprints.c.run_id == bindparam("run_id"), fingerprints.c.t_s >= bindparam("start"))
    .order_by(fingerprints.c.t_s)
    .limit(bindparam("most"))
)


class ReferenceRequest:
    """One output probe's `Want`, and the reply that the reference has to fit into."""

    def __init__(
        self, connection: Connection, point: AnyRow, output: StoredRun, want: Want, reply: Reply
    ) -> None:
        self._connection = connection
        self._point = point
        self._output = output
        self._want = want
        self._reply = reply

    def answer(self, named: StoredRun | None, current: StoredRun | None) -> Reference | None:
        """More of the input run that the probe named or, once that is spent, the current one."""
        if named is None:
            return self._offer(current) if current else None
        reference = self._read(named, self._want.next_index, introduce=False)
        stays = named.ended and not self._output.description.live
        if current is None or current.id == named.id or stays:
            return reference
        is_draining = (
            named.description.live and reference is not None and bool(reference.fingerprints)
        )
        return reference if is_draining else self._offer(current) or reference

    def _offer(self, source: StoredRun) -> Reference | None:
        if source.description.format is None or self._has_finished(source):
            return None
        start = max(0, source.length_s - 1 - self._want.reach_s) if source.description.live else 0
        reference = self._read(source, start, introduce=True)
        # Without a fingerprint the probe could not tell where to go on from.
        if reference is None or not (reference.fingerprints or source.length_s == 0):
            return None
        pair(self._connection, self._point, source.id, self._output.id)
        return reference

    def _has_finished(self, source: StoredRun) -> bool:
        """Whether an earlier run of this point was done with it, so that this is a rerun."""
        pairing = source.ended and find_pairing(self._connection, self._point.id, source.id)
        if not pairing or pairing.output_run_id == self._output.id:
            return False
        return run_by_id(self._connection, pairing.output_run_id).ended

    def _read(self, source: StoredRun, start: int, *, introduce: bool) -> Reference | None:
        run = source.description.model_copy(update={"notes": ()}) if introduce else None
        envelope = Reference(input_run=source.number, ended=True, run=run)
        empty_reply = self._reply.model_copy(update={"reference": envelope})
        room = (
            self._want.max_bytes
            - len(wire.encode(Replies(replies=(empty_reply,))))
            - _ARRAY_HEAD_BYTES
        )
        if room < 0:
            return None
        found, is_all = self._fingerprints(source, start, room)
        ended = source.ended and is_all
        if not found and not ended:
            return None
        return envelope.model_copy(update={"fingerprints": tuple(found), "ended": ended})

    def _fingerprints(
        self, source: StoredRun, start: int, room: int
    ) -> tuple[list[Fingerprint], bool]:
        """The fingerprints from `start` that fit, and whether no more are expected."""
        overdue_ms = self._reply.now_ms - _PATIENCE_MS
        most = min(wire.MAX_ITEMS, room // _SMALLEST_FINGERPRINT_BYTES) + 1
        keys = {"run_id": source.id, "start": start, "most": most}
        found: list[Fingerprint] = []
        for index, stored_ms, body in _FINGERPRINTS_FROM.run(self._connection, **keys):
            fingerprint = unpack_message(Fingerprint, body).cut(self._want.layers)
            room -= wire.encoded_size(fingerprint)
            is_early = index > start and stored_ms > overdue_ms
            if room < 0 or is_early or len(found) == wire.MAX_ITEMS:
                return found, False
            found.append(fingerprint)
            start = index + 1
        return found, start >= source.length_s or source.heard_ms <= overdue_ms
