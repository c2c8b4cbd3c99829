"""Joining the two ends by input run and slice. Whichever end comes second does the scoring."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, bindparam, delete, select

from farend_collector.history.recorder import Recorder, Scored
from farend_collector.ingest.pairings import pair
from farend_collector.ingest.runs import StoredRun, point_of, run_by_id
from farend_collector.ingest.scoring import score_second
from farend_collector.quality import Model
from farend_collector.store.database import Store
from farend_collector.store.schema import AnyRow, cues, source_slices, waiting_slices
from farend_shared import wire
from farend_shared.messages import Batch, OutputSlice, SourceSlice

_SOURCES = select(source_slices.c.slice, source_slices.c.body).where(
    source_slices.c.run_id == bindparam("run_id"),
    source_slices.c.slice.in_(bindparam("slices", expanding=True)),
)
_TAKE_WAITING = (
    delete(waiting_slices)
    .where(
        waiting_slices.c.input_run_id == bindparam("run_id"),
        waiting_slices.c.slice.in_(bindparam("slices", expanding=True)),
    )
    .returning(waiting_slices.c.output_run_id, waiting_slices.c.body)
)

_Pair = tuple[SourceSlice, OutputSlice]


class Join:
    """Every method needs the channel to be locked, so that the two ends cannot miss each other."""

    def __init__(self, store: Store, model: Model) -> None:
        self._model = model
        self._recorder = Recorder(store)
        self._keep_cues, self._keep_sources, self._keep_waiting = (
            store.insert(table).on_conflict_do_nothing()
            for table in (cues, source_slices, waiting_slices)
        )

    def take_input(self, connection: Connection, run: StoredRun, batch: Batch) -> None:
        for keep, items in (
            (self._keep_cues, batch.cues),
            (self._keep_sources, batch.source_slices),
        ):
            if items:
                connection.execute(keep, [_row(item, run) | {"run_id": run.id} for item in items])
        sources = {source.index: source for source in batch.source_slices}
        if not sources:
            return
        ready: dict[int, list[_Pair]] = defaultdict(list)
        keys = {"run_id": run.id, "slices": list(sources)}
        for output_run_id, body in connection.execute(_TAKE_WAITING, keys).all():
            output = wire.decode(OutputSlice, body)
            ready[output_run_id].append((sources[output.index], output))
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
        outputs: Sequence[OutputSlice],
    ) -> None:
        keys = {"run_id": input_run.id, "slices": [output.index for output in outputs]}
        bodies = {row.slice: row.body for row in connection.execute(_SOURCES, keys)}
        owners = {"input_run_id": input_run.id, "output_run_id": run.id}
        pairs, waiting = [], []
        for output in outputs:
            if output.index in bodies:
                pairs.append((wire.decode(SourceSlice, bodies[output.index]), output))
            else:
                waiting.append(_row(output, run) | owners | {"state": int(output.state)})
        if waiting:
            connection.execute(self._keep_waiting, waiting)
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
                slice=source.index,
                utc_ms=_utc_ms(source, input_run),
                shown_ms=output_run.begun_ms + output.clock_ms,
                second=score_second(source, output, input_run, output_run, self._model),
            )
            for source, output in pairs
        ]
        pairing = pair(connection, point.id, input_run.id, output_run.id)
        self._recorder.record(connection, pairing, scored, now_ms)


def _row(item: Any, run: StoredRun) -> dict[str, object]:
    return {"slice": item.index, "stored_ms": run.heard_ms, "body": wire.encode(item)}


def _utc_ms(source: SourceSlice, run: StoredRun) -> int:
    if run.description.live:
        return run.begun_ms + source.clock_ms
    return run.origin_ms + 1000 * source.index
