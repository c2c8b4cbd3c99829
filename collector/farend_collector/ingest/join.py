"""Joining the two ends by input run and second. Whichever end comes last does the scoring."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, delete, select

from farend_collector.history.recorder import Recorder, Scored
from farend_collector.scoring.picture.model import Model
from farend_collector.scoring.second import Ends, EventPart, Second, score_seconds
from farend_collector.store.bulk import Lookup, insert_rows
from farend_collector.store.database import Prepared
from farend_collector.store.locked import LockedChannels
from farend_collector.store.records import pack_message, unpack_message
from farend_collector.store.runs import PAIRING, StoredRun, pair
from farend_collector.store.schema import AnyRow, fingerprints, source_seconds, waiting_seconds
from farend_shared.events import EventKind
from farend_shared.protocol import Batch, Fingerprint, OutputSecond, SourceSecond, State

_SOURCE = Lookup(
    select(source_seconds.c.body).where(
        source_seconds.c.run_id == bindparam("run_id"),
        source_seconds.c.t_s == bindparam("index"),
    ),
    *("run_id", "index"),
)
_WAITS_FOR_IT = (
    waiting_seconds.c.input_run_id == bindparam("run_id"),
    waiting_seconds.c.t_s == bindparam("index"),
)
_WAITING = Lookup(
    select(*waiting_seconds.c["output_run_id", "body"])
    .where(*_WAITS_FOR_IT)
    .order_by(*waiting_seconds.c["output_run_id", "state"]),
    *("run_id", "index"),
)
_STOP_WAITING = Prepared(delete(waiting_seconds).where(*_WAITS_FOR_IT))
_LAST_TWO_FINGERPRINTS = Prepared(
    select(fingerprints.c.t_s, fingerprints.c.body)
    .where(fingerprints.c.run_id == bindparam("run_id"), fingerprints.c.t_s <= bindparam("index"))
    .order_by(fingerprints.c.t_s.desc())
    .limit(2)
)
_LONGEST_FRAME_S = 120
_HELD = Second(state=State.STILL, frameless=True)
_LONGEST_SHED_S = 600
_SHED = Second(
    state=State.SEARCHING,
    faults=(EventPart(kind=EventKind.PROBE_OVERLOAD.key, start_ms=0, end_ms=1000),),
)


class _Shown(NamedTuple):
    channel: str
    input_run: StoredRun
    output_run: StoredRun
    output: OutputSecond


class Join:
    """Gathers the items of many batches, and then stores and scores them all at once."""

    def __init__(self, locked: LockedChannels, recorder: Recorder, model: Model) -> None:
        self._locked, self._connection = locked, locked.connection
        self._recorder, self._model = recorder, model
        self._fingerprints: list[dict[str, object]] = []
        self._sources: dict[tuple[int, int], tuple[str, StoredRun, SourceSecond]] = {}
        self._shown: list[_Shown] = []

    def add_input(self, run: StoredRun, batch: Batch) -> None:
        for fingerprint in batch.fingerprints:
            self._fingerprints.append(_row(fingerprint, run, run_id=run.id))
        for source in batch.source_seconds:
            self._sources.setdefault((run.id, source.index), (batch.channel, run, source))

    def add_output(
        self, channel: str, input_run: StoredRun, run: StoredRun, output: OutputSecond
    ) -> None:
        self._shown.append(_Shown(channel, input_run, run, output))

    def finish(self, now_ms: int) -> None:
        insert_rows(self._connection, fingerprints, self._fingerprints, keep="first")
        rows = [_row(source, run, run_id=run.id) for _, run, source in self._sources.values()]
        insert_rows(self._connection, source_seconds, rows, keep="first")
        sent = zip(rows, self._sources.values(), strict=True)
        ready = self._released() + self._met({row["body"]: one[2] for row, one in sent})
        by_runs: dict[tuple[int, int], list[tuple[Ends, Second]]] = defaultdict(list)
        for ends, second in zip(ready, score_seconds(ready, self._model), strict=True):
            by_runs[ends.output_run.id, ends.input_run.id].append((ends, second))
        groups = list(by_runs.values())
        while groups:
            groups = self._record(groups, now_ms)

    def _released(self) -> list[Ends]:
        """The output seconds that were waiting for these source seconds."""
        ready = []
        found = _WAITING.each(self._connection, list(self._sources))
        for (channel, run, source), rows in zip(self._sources.values(), found, strict=True):
            if rows:
                _STOP_WAITING.run(self._connection, run_id=run.id, index=source.index)
            for output_run_id, body in rows:
                output, output_run = (
                    unpack_message(OutputSecond, body),
                    self._locked.run_by_id(output_run_id),
                )
                ready.append(Ends(source, output, run, output_run, channel))
        return ready

    def _met(self, decoded: dict[object, SourceSecond]) -> list[Ends]:
        """The output seconds whose source second is stored. The others are left to wait."""
        ready, waiting = [], []
        keys = [(one.input_run.id, one.output.index) for one in self._shown]
        for one, row in zip(self._shown, _SOURCE.firsts(self._connection, keys), strict=True):
            channel, input_run, run, output = one
            if row is None:
                owners = {"input_run_id": input_run.id, "output_run_id": run.id}
                waiting.append(_row(output, run, **owners, state=int(output.state)))
                continue
            if (source := decoded.get(row.body)) is None:
                source = decoded[row.body] = unpack_message(SourceSecond, row.body)
            ready.append(Ends(source, output, input_run, run, channel))
        insert_rows(self._connection, waiting_seconds, waiting, keep="first")
        return ready

    def _record(
        self, groups: list[list[tuple[Ends, Second]]], now_ms: int
    ) -> list[list[tuple[Ends, Second]]]:
        """Record one group for each point, and return the rest, which must see what that wrote."""
        chosen: dict[int, tuple[AnyRow, Ends, list[Scored]]] = {}
        rest = []
        for group in groups:
            ends = group[0][0]
            point = self._locked.point(ends.input_run.channel_id, ends.output_run.point)
            if point.id in chosen:
                rest.append(group)
            else:
                chosen[point.id] = point, ends, _scored(self._connection, group)
        keys = [(point.id, ends.input_run.id) for point, ends, _ in chosen.values()]
        known = PAIRING.firsts(self._connection, keys)
        records = [
            (pair(self._connection, point, ends.input_run.id, ends.output_run.id, row), scored)
            for (point, ends, scored), row in zip(chosen.values(), known, strict=True)
        ]
        self._recorder.record_all(self._connection, records, now_ms)
        for (point, _, _), (pairing, _) in zip(chosen.values(), records, strict=True):
            self._locked.show_if_current(point, pairing)
        return rest


def _scored(connection: Connection, group: Sequence[tuple[Ends, Second]]) -> list[Scored]:
    """The seconds of one pair of runs, and those before them that will never be sent."""
    run = group[0][0].input_run
    scored = [
        Scored(
            ends.source.index,
            _utc_ms(ends.source, run),
            ends.output_run.begun_ms + ends.output.clock_ms,
            second,
        )
        for ends, second in group
    ]
    if not run.description.live:
        scored += [
            item._replace(t_s=index, utc_ms=run.origin_ms + 1000 * index, second=_HELD)
            for item in scored
            if item.second.measurement
            for index in _frameless_before(connection, run, item.t_s)
        ]
    return scored + [
        item._replace(t_s=index, utc_ms=item.utc_ms - 1000 * (item.t_s - index), second=_SHED)
        for (ends, _), item in zip(group, scored, strict=False)
        if ends.source.faults
        for index in _shed_before(connection, run, ends.source)
    ]


def _frameless_before(connection: Connection, run: StoredRun, index: int) -> range:
    """The seconds just before this one that a long frame or a jump in the timestamps spans."""
    rows = _LAST_TWO_FINGERPRINTS.run(connection, run_id=run.id, index=index)
    if len(rows) < 2 or rows[0].t_s != index or rows[1].t_s == index - 1:
        return range(0)
    this, previous = (unpack_message(Fingerprint, row.body) for row in rows)
    if previous.first_frame + previous.frames != this.first_frame:
        return range(0)
    return range(max(previous.index + 1, index - _LONGEST_FRAME_S), index)


def _shed_before(connection: Connection, run: StoredRun, source: SourceSecond) -> range:
    """The seconds just before this one that the input probe had no time for at all."""
    if not any(f.kind == EventKind.PROBE_OVERLOAD and not f.start_ms for f in source.faults):
        return range(0)
    rows = _LAST_TWO_FINGERPRINTS.run(connection, run_id=run.id, index=source.index - 1)
    first = rows[0].t_s + 1 if rows else source.index
    return range(max(first, source.index - _LONGEST_SHED_S), source.index)


def _row(
    item: Fingerprint | SourceSecond | OutputSecond, run: StoredRun, **keys: int
) -> dict[str, object]:
    return {**keys, "t_s": item.index, "stored_ms": run.heard_ms, "body": pack_message(item)}


def _utc_ms(source: SourceSecond, run: StoredRun) -> int:
    if run.description.live:
        return run.begun_ms + source.clock_ms
    return run.origin_ms + 1000 * source.index
