"""The channels that one transaction holds: who a batch is from, and which run is current.

Holding a channel's row is all the coordination that several collectors need. Rows are taken in the
order of their names, all before any other work, so no two transactions can wait for each other.
"""

from collections.abc import Iterable, Sequence

from sqlalchemy import Connection, bindparam, func, insert, select, update

from farend_collector.store import runs as stored
from farend_collector.store.bulk import Lookup, update_rows
from farend_collector.store.database import Store
from farend_collector.store.records import pack_message
from farend_collector.store.runs import CHANNEL, POINT, RUN_BY_ID, RUN_BY_NUMBER, StoredRun
from farend_collector.store.schema import AnyRow, channels, points, runs
from farend_shared.errors import ProtocolError
from farend_shared.protocol import Batch, Run

_EXISTS = Lookup(select(channels.c.id).where(channels.c.name == bindparam("name")), "name")


class LockedChannels:
    """Their rows are read together and once. What `hear` changes is written by `save`."""

    def __init__(self, store: Store, connection: Connection, batches: Sequence[Batch]) -> None:
        self.connection = connection
        described = [(name,) for name in {batch.channel for batch in batches if batch.run}]
        self.may_add = not all(_EXISTS.each(connection, described))
        """Whether this transaction is the one that may add channels."""
        if self.may_add:
            store.lock(connection, "channels")
        names = [(name,) for name in sorted({batch.channel for batch in batches})]
        self.channels = {row.name: row for row in CHANNEL.firsts(connection, names) if row}
        self._by_id: dict[int, StoredRun] = {}
        self._by_number: dict[tuple[int, str, int], StoredRun] = {}
        self._heard: dict[int, StoredRun] = {}
        known = [(row, one) for one in batches if (row := self.channels.get(one.channel))]
        senders = {(row.id, one.point or "", one.run_id) for row, one in known}
        self._keep(RUN_BY_NUMBER.firsts(connection, list(senders)))
        inputs = {row.run_id for row, one in known if one.point and row.run_id} - self._by_id.keys()
        self._keep(RUN_BY_ID.firsts(connection, [(key,) for key in inputs]))
        places = list({(row.id, one.point) for row, one in known if one.point})
        self._points = dict(zip(places, POINT.firsts(connection, places), strict=True))

    def run_by_id(self, run_id: int) -> StoredRun:
        if run_id not in self._by_id:
            self._keep([RUN_BY_ID.first(self.connection, run_id)])
        return self._by_id[run_id]

    def find_run(self, channel_id: int, point: str, number: int) -> StoredRun | None:
        key = channel_id, point, number
        if key not in self._by_number:
            self._keep([RUN_BY_NUMBER.first(self.connection, *key)])
        return self._by_number.get(key)

    def point(self, channel_id: int, name: str) -> AnyRow:
        """The point's row, made if it is new."""
        if (row := self._points.get((channel_id, name))) is None:
            row = self._points[channel_id, name] = stored.point_of(
                self.connection, channel_id, name
            )
        return row

    def add_channel(self, name: str, max_channels: int) -> AnyRow:
        if (self.connection.scalar(select(func.count(channels.c.id))) or 0) >= max_channels:
            raise ProtocolError(f"the collector already has its limit of {max_channels} channels")
        self.connection.execute(insert(channels), {"name": name})
        self.channels[name] = CHANNEL.first(self.connection, name)
        return self.channels[name]

    def add_run(self, channel: AnyRow, batch: Batch, description: Run, now_ms: int) -> StoredRun:
        begun_ms = origin_ms = batch.status.epoch_ms or now_ms - batch.status.clock_ms
        if batch.point is None and not description.live and channel.run_id:
            # A file is read faster than it plays, so its seconds could overlap the last run's.
            previous = self.run_by_id(channel.run_id)
            origin_ms = max(begun_ms, previous.origin_ms + 1000 * min(previous.length_s, 86_400))
        keys = {"channel_id": channel.id, "point": batch.point or "", "number": batch.run_id}
        row = keys | {
            "begun_ms": begun_ms,
            "origin_ms": origin_ms,
            "heard_ms": now_ms,
            "ended": False,
            "length_s": 0,
            "description": pack_message(description),
            "status": pack_message(batch.status),
            "after_point": description.after if batch.point else None,
        }
        self.connection.execute(insert(runs), row)
        run = self.find_run(channel.id, batch.point or "", batch.run_id)
        assert run is not None
        return run

    def hear(self, run: StoredRun, batch: Batch, description: Run, now_ms: int) -> None:
        """Bring the run up to date. A batch that was overtaken changes only when it was heard."""
        if description is not run.description:
            run.description, run.after_point = description, description.after if run.point else None
            changes = {"description": pack_message(description), "after_point": run.after_point}
            update_rows(self.connection, runs, [{"id": run.id} | changes])
        if run.is_followed_by(status := batch.status):
            run.status, run.ended = status, status.ended
            run.begun_ms = status.epoch_ms or run.begun_ms
        for items in (batch.fingerprints, batch.source_seconds):
            for item in items:
                run.length_s = max(run.length_s, item.index + 1)
        run.heard_ms = now_ms
        self._heard[run.id] = run

    def make_current(self, channel: AnyRow, run: StoredRun) -> None:
        """Make the run its channel's or point's current one, if it takes over."""
        owner = self.point(channel.id, run.point) if run.point else channel
        if owner.run_id == run.id:
            return
        if owner.run_id is not None and not run.takes_over_from(self.run_by_id(owner.run_id)):
            return
        update_rows(
            self.connection, points if run.point else channels, [{"id": owner.id, "run_id": run.id}]
        )
        if run.point:
            self._points[channel.id, run.point] = owner._replace(run_id=run.id)
        else:
            self.channels[channel.name] = owner._replace(run_id=run.id)

    def show_if_current(self, point: AnyRow, pairing: AnyRow) -> None:
        """Make it the point's present if its input run is the channel's, even if an older one."""
        if point.pairing_id == pairing.id and pairing.last_t_s is not None:
            return
        is_current = select(channels.c.id).filter_by(
            id=point.channel_id, run_id=pairing.input_run_id
        )
        this = update(points).where(points.c.id == point.id, is_current.exists())
        self.connection.execute(this.values(pairing_id=pairing.id))
        self._points.pop((point.channel_id, point.name), None)

    def save(self) -> None:
        rows = [
            {
                "id": run.id,
                "begun_ms": run.begun_ms,
                "heard_ms": run.heard_ms,
                "ended": run.ended,
                "length_s": run.length_s,
                "status": stored.pack_status(run.id, run.status),
            }
            for run in self._heard.values()
        ]
        update_rows(self.connection, runs, rows)
        self._heard.clear()

    def _keep(self, rows: Iterable[AnyRow]) -> None:
        for row in rows:
            if row and row.id not in self._by_id:
                run = self._by_id[row.id] = StoredRun.of(row)
                self._by_number[run.channel_id, run.point, run.number] = run
