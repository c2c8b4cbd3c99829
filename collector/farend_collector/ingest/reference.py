"""Answering an output probe's request for fingerprints."""

import math
from collections.abc import Iterator, Sequence

from sqlalchemy import Connection, bindparam, select

from farend_collector.store.bulk import Lookup
from farend_collector.store.locked import LockedChannels
from farend_collector.store.records import unpack_message
from farend_collector.store.runs import StoredRun, find_pairing, pair
from farend_collector.store.schema import AnyRow, fingerprints
from farend_shared import wire
from farend_shared.protocol import Fingerprint, Gap, Reference, Replies, Reply, Run, Want

_PATIENCE_MS = 2_000
"""How long a missing fingerprint holds up the next: it may be overtaken, or may never come."""
_LONGEST_AWAITED_GAP_S = 120
"""A live probe that does not ask to skip waits for so many overtaken fingerprints. It could not
have kept the pictures of many more."""
_ARRAY_HEAD_BYTES = 2
_SMALLEST_FINGERPRINT_BYTES = 6

_READ_AHEAD = 8
"""Fingerprints: more than a live probe's reply has room for at the usual profiles."""

_FINGERPRINTS_FROM = Lookup(
    select(fingerprints.c.t_s, fingerprints.c.stored_ms, fingerprints.c.body)
    .where(fingerprints.c.run_id == bindparam("run_id"), fingerprints.c.t_s >= bindparam("start"))
    .order_by(fingerprints.c.t_s)
    .limit(bindparam("most", type_=fingerprints.c.t_s.type)),
    *("run_id", "start", "most"),
)

Ahead = dict[tuple[int, int], list[AnyRow]]
"""By run and second: the first `_READ_AHEAD` fingerprints from there on."""


def read_ahead(connection: Connection, wants: Sequence[tuple[Want, StoredRun]]) -> Ahead:
    """What probes are about to be sent of the input runs that they name."""
    starts = {(run.id, start) for want, run in wants if (start := _start(want, run)) < run.length_s}
    found = _FINGERPRINTS_FROM.each(connection, [(*key, _READ_AHEAD) for key in starts])
    return dict(zip(starts, found, strict=True))


class ReferenceRequest:
    """One output probe's `Want`, and the reply that the reference has to fit into."""

    def __init__(
        self, locked: LockedChannels, ahead: Ahead, output: StoredRun, want: Want, reply: Reply
    ) -> None:
        self._locked = locked
        self._ahead = ahead
        self._output = output
        self._want = want
        self._reply = reply

    def answer(self, named: StoredRun | None, current: StoredRun | None) -> Reference | None:
        """More of the input run that the probe named or, once that is spent, the current one."""
        if named is None:
            return self._offer(current) if current else None
        start = _start(self._want, named)
        reference = self._read(named, start, introduce=False)
        stays = named.ended and not self._output.description.live
        if current is None or current.id == named.id or stays:
            return reference
        is_draining = (
            named.description.live and reference is not None and bool(reference.fingerprints)
        )
        return reference if is_draining else self._offer(current) or reference

    def fill(
        self, gap: Gap, source: StoredRun | None, current: StoredRun | None, *, beside: Reply
    ) -> Reference | None:
        """The first fingerprints of a gap, in the room that the rest of the reply leaves."""
        envelope = Reference(input_run=gap.input_run, ended=True)
        if (room := self._room(_size_of(beside.model_copy(update={"late": envelope})))) < 0:
            return None
        if source is None:
            return envelope
        settled_s = _settled_s(source, current)
        spare = room - gap.max_bytes
        found: list[Fingerprint] = []
        start = gap.next_index
        for index, _, body in self._rows(source, start, min(room, gap.stop - start)):
            if index >= gap.stop or (index > start and index > settled_s):
                break
            fingerprint = unpack_message(Fingerprint, body).cut(self._want.layers)
            room -= wire.encoded_size(fingerprint)
            if room < (max(spare, 0) if found else 0) or len(found) == wire.MAX_ITEMS:
                settled_s = start
                break
            found.append(fingerprint)
            start = index + 1
        ended = max(start, settled_s) >= gap.stop
        if not found and not ended:
            return None
        return envelope.model_copy(update={"fingerprints": tuple(found), "ended": ended})

    def _room(self, used_bytes: int) -> int:
        return self._want.max_bytes - used_bytes - _ARRAY_HEAD_BYTES

    def _rows(self, source: StoredRun, start: int, most: int) -> Iterator[AnyRow]:
        most = min(max(most, 0), wire.MAX_ITEMS) + 1
        if rows := self._ahead.get((source.id, start)):
            yield from rows[:most]
            start, most = rows[-1].t_s + 1, most - len(rows)
        if most > 0 and start < source.length_s and (rows is None or len(rows) == _READ_AHEAD):
            yield from _FINGERPRINTS_FROM.each(self._locked.connection, [(source.id, start, most)])[
                0
            ]

    @property
    def _point(self) -> AnyRow:
        return self._locked.point(self._output.channel_id, self._output.point)

    def _offer(self, source: StoredRun) -> Reference | None:
        if source.description.format is None or self._has_finished(source):
            return None
        start = _reach(self._want, source) if source.description.live else 0
        reference = self._read(source, start, introduce=True)
        # Without a fingerprint the probe could not tell where to go on from.
        if reference is None or not (reference.fingerprints or source.length_s == 0):
            return None
        pair(self._locked.connection, self._point, source.id, self._output.id)
        return reference

    def _has_finished(self, source: StoredRun) -> bool:
        """Whether an earlier run of this point was done with it, so that this is a rerun."""
        pairing = source.ended and find_pairing(self._locked.connection, self._point.id, source.id)
        if not pairing or pairing.output_run_id == self._output.id:
            return False
        return self._locked.run_by_id(pairing.output_run_id).ended

    def _read(self, source: StoredRun, start: int, *, introduce: bool) -> Reference | None:
        if start >= source.length_s and not source.ended:
            return None
        run = (
            source.description.model_copy(update={"notes": (), "title": ""}) if introduce else None
        )
        if (room := self._room(_size_with(self._reply, source.number, run))) < 0:
            return None
        skips = self._output.description.live and (introduce or self._want.skip_to > 0)
        found, is_all = self._fingerprints(source, start, room, skips=skips)
        ended = source.ended and is_all
        if not found and not ended:
            return None
        return Reference(input_run=source.number, fingerprints=tuple(found), ended=ended, run=run)

    def _fingerprints(
        self, source: StoredRun, start: int, room: int, *, skips: bool
    ) -> tuple[list[Fingerprint], bool]:
        """The fingerprints from `start` that fit, and whether no more are expected."""
        overdue_ms = self._reply.now_ms - _PATIENCE_MS
        backlog_from = None if source.ended else source.status.backlog_from
        awaited_s = _LONGEST_AWAITED_GAP_S if self._output.description.live else math.inf
        found: list[Fingerprint] = []
        for index, stored_ms, body in self._rows(
            source, start, room // _SMALLEST_FINGERPRINT_BYTES
        ):
            fingerprint = unpack_message(Fingerprint, body).cut(self._want.layers)
            room -= wire.encoded_size(fingerprint)
            is_early = index > start and stored_ms > overdue_ms
            if backlog_from is not None and index > max(start, backlog_from):
                is_early = bool(found) or (not skips and index - start <= awaited_s)
            if room < 0 or is_early or len(found) == wire.MAX_ITEMS:
                return found, False
            found.append(fingerprint)
            start = index + 1
        return found, start >= source.length_s or source.heard_ms <= overdue_ms


def _start(want: Want, source: StoredRun) -> int:
    if not (skip_to := want.skip_to):
        return want.next_index
    # The probe's guess is too far on if source time stood.
    return max(want.next_index, skip_to if skip_to < source.length_s else _reach(want, source))


def _reach(want: Want, source: StoredRun) -> int:
    return max(0, source.length_s - 1 - want.reach_s)


def _size_of(reply: Reply) -> int:
    return len(wire.encode(Replies(replies=(reply,))))


def _size_with(reply: Reply, input_run: int, run: Run | None) -> int:
    """With a reference that has no fingerprints yet."""
    envelope = Reference(input_run=input_run, ended=True, run=run)
    return _size_of(reply.model_copy(update={"reference": envelope}))


def _settled_s(source: StoredRun, current: StoredRun | None) -> float:
    """A fingerprint that is missing from before this second will never come."""
    # A run that was killed sends no more, unless its successor found some of it in the spool.
    is_spent = current is not None and current.id != source.id and not current.status.backlog
    if source.ended or is_spent:
        return math.inf
    return source.length_s if source.status.backlog_from is None else source.status.backlog_from
