"""Joining the two ends by input run and second. Whichever end comes last does the scoring."""

from collections import defaultdict
from collections.abc import Sequence

from sqlalchemy import Connection, bindparam, delete, select

from farend_collector.history.recorder import Recorder, Scored
from farend_collector.scoring.picture.model import Model
from farend_collector.scoring.second import EventPart, Second, score_second
from farend_collector.store.database import Prepared, Store
from farend_collector.store.records import pack_message, unpack_message
from farend_collector.store.runs import StoredRun, pair, point_of, run_by_id, show_if_current
from farend_collector.store.schema import AnyRow, fingerprints, source_seconds, waiting_seconds
from farend_shared.events import EventKind
from farend_shared.protocol import Batch, Fingerprint, OutputSecond, SourceSecond, State

_SOURCE = Prepared(
    select(source_seconds.c.body).where(
        source_seconds.c.run_id == bindparam("run_id"),
        source_seconds.c.t_s == bindparam("index"),
    )
)
_WAITS_FOR_IT = (
    waiting_seconds.c.input_run_id == bindparam("run_id"),
    waiting_seconds.c.t_s == bindparam("index"),
)
_WAITING = Prepared(select(waiting_seconds).where(*_WAITS_FOR_IT))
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

_Pair = tuple[SourceSecond, OutputSecond]


class Join:
    """Every method needs the channel to be locked, so that the two ends cannot miss each other."""

    def __init__(self, store: Store, model: Model) -> None:
        self._model = model
        self._recorder = Recorder(store)
        self._keep_fingerprint, self._keep_source, self._keep_waiting = (
            Prepared(store.insert(table).on_conflict_do_nothing())
            for table in (fingerprints, source_seconds, waiting_seconds)
        )

    def take_input(self, connection: Connection, run: StoredRun, batch: Batch) -> None:
        for fingerprint in batch.fingerprints:
            self._keep_fingerprint.run(connection, run_id=run.id, **_row(fingerprint, run))
        ready: dict[int, list[_Pair]] = defaultdict(list)
        for source in batch.source_seconds:
            self._keep_source.run(connection, run_id=run.id, **_row(source, run))
            for row in _WAITING.run(connection, run_id=run.id, index=source.index):
                _STOP_WAITING.run(connection, run_id=run.id, index=source.index)
                ready[row.output_run_id].append((source, unpack_message(OutputSecond, row.body)))
        for output_run_id, pairs in sorted(ready.items()):
            output_run = run_by_id(connection, output_run_id)
            point = point_of(connection, run.channel_id, output_run.point)
            self._score(connection, point, run, output_run, pairs, now_ms=run.heard_ms)

    def take_output(
        self,
        connection: Connection,
        point: AnyRow,
        input_run: StoredRun,
        run: StoredRun,
        outputs: Sequence[OutputSecond],
    ) -> None:
        owners = {"input_run_id": input_run.id, "output_run_id": run.id}
        pairs = []
        for output in outputs:
            if source := _SOURCE.first(connection, run_id=input_run.id, index=output.index):
                pairs.append((unpack_message(SourceSecond, source.body), output))
            else:
                row = _row(output, run) | owners
                self._keep_waiting.run(connection, state=int(output.state), **row)
        if pairs:
            self._score(connection, point, input_run, run, pairs, now_ms=run.heard_ms)

    def _score(
        self,
        connection: Connection,
        point: AnyRow,
        input_run: StoredRun,
        output_run: StoredRun,
        pairs: list[_Pair],
        *,
        now_ms: int,
    ) -> None:
        scored = [
            Scored(
                t_s=source.index,
                utc_ms=_utc_ms(source, input_run),
                shown_ms=output_run.begun_ms + output.clock_ms,
                second=score_second(source, output, input_run, output_run, self._model),
            )
            for source, output in pairs
        ]
        if not input_run.description.live:
            scored += [
                item._replace(t_s=index, utc_ms=input_run.origin_ms + 1000 * index, second=_HELD)
                for item in scored
                if item.second.measurement
                for index in _frameless_before(connection, input_run, item.t_s)
            ]
        scored += [
            item._replace(t_s=index, utc_ms=item.utc_ms - 1000 * (item.t_s - index), second=_SHED)
            for (source, _), item in zip(pairs, scored, strict=False)
            for index in _shed_before(connection, input_run, source)
        ]
        pairing = pair(connection, point, input_run.id, output_run.id)
        self._recorder.record(connection, pairing, scored, now_ms)
        show_if_current(connection, point, pairing)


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


def _row(item: Fingerprint | SourceSecond | OutputSecond, run: StoredRun) -> dict[str, object]:
    return {"t_s": item.index, "stored_ms": run.heard_ms, "body": pack_message(item)}


def _utc_ms(source: SourceSecond, run: StoredRun) -> int:
    if run.description.live:
        return run.begun_ms + source.clock_ms
    return run.origin_ms + 1000 * source.index
