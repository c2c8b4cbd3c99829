"""One exchange with a probe, in one transaction: the reply is sent only once it is durable."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, Self

from sqlalchemy import Connection

from farend_collector.errors import ForbiddenError
from farend_collector.ingest import reference, thumbnails
from farend_collector.ingest.join import Join
from farend_collector.scoring.picture.model import Model
from farend_collector.store import runs
from farend_collector.store.database import Store
from farend_collector.store.hops import Hops
from farend_collector.store.runs import StoredRun
from farend_collector.store.schema import AnyRow
from farend_shared import protocol1, wire
from farend_shared.budget import check_layouts
from farend_shared.errors import ProtocolError
from farend_shared.families import known_family
from farend_shared.protocol import (
    MAX_SECOND_FRAMES,
    Batch,
    Batches,
    OutputSecond,
    Replies,
    Reply,
    Run,
    Sectioned,
)


class IngestRequest(NamedTuple):
    """A request's batches, in whichever protocol it came."""

    version: int
    batches: tuple[Batch, ...]

    @classmethod
    def read(cls, body: bytes) -> Self:
        version, fields = wire.unwrap(body, (protocol1.VERSION, wire.PROTOCOL_VERSION))
        if version == protocol1.VERSION:
            return cls(version, (protocol1.upgrade(Batch, fields),))
        return cls(version, wire.validate(Batches, fields).batches)

    def answer(self, outcomes: Sequence[Reply | Exception]) -> bytes:
        """The reply's body. A refusal is raised only if the request has nothing else to show."""
        failures = [one for one in outcomes if isinstance(one, Exception)]
        for failure in failures:
            is_final = isinstance(failure, ProtocolError | ForbiddenError)
            if not is_final or len(failures) == len(outcomes):
                raise failure
        replies = tuple(
            Reply(now_ms=0, refusal=str(one)[:240]) if isinstance(one, Exception) else one
            for one in outcomes
        )
        if self.version == protocol1.VERSION:
            return protocol1.encode_reply(replies[0])
        return wire.encode(Replies(replies=replies))


class Exchange:
    def __init__(self, store: Store, model: Model, max_channels: int) -> None:
        self._store = store
        self._join = Join(store, model)
        self._max_channels = max_channels

    def take(self, connection: Connection, batch: Batch, now_ms: int) -> Reply:
        if batch.run and batch.point is None:
            check_layouts(batch.run)
        channel = runs.lock_channel(connection, batch.channel)
        if channel is None:
            if batch.run is None:
                return Reply(now_ms=now_ms, need_run=True)
            channel = runs.add_channel(self._store, connection, batch.channel, self._max_channels)
        run = runs.find_run(connection, channel.id, batch.point or "", batch.run_id)
        if run is None:
            if batch.run is None:
                return Reply(now_ms=now_ms, need_run=True)
            run = runs.add_run(connection, channel, batch, batch.run, now_ms)
        runs.hear(connection, run, batch, now_ms)
        if batch.thumbnail is not None:
            thumbnails.take_piece(connection, run, batch.thumbnail)
        if batch.point is not None:
            return self._take_output(connection, channel, run, batch)
        check_input(batch, run.description)
        runs.make_current(connection, channel, run)
        self._join.take_input(connection, run, batch)
        wanted = thumbnails.wanted_second(connection, run, run.id)
        return Reply(now_ms=now_ms, wanted_second=wanted)

    def _take_output(
        self, connection: Connection, channel: AnyRow, run: StoredRun, batch: Batch
    ) -> Reply:
        point = runs.point_of(connection, channel.id, run.point)
        runs.make_current(connection, point, run)
        current = runs.run_by_id(connection, channel.run_id) if channel.run_id else None

        def input_run(number: int | None) -> StoredRun | None:
            if number is None:
                return None
            if current and current.number == number:
                return current
            return runs.find_run(connection, channel.id, "", number)

        for number, outputs in _by_input_run(batch).items():
            # Seconds of an input run that has expired or been removed have nothing to join.
            if source := input_run(number):
                for output in outputs:
                    check_output(output, source.description)
                self._join.take_output(connection, point, source, run, outputs)

        named = input_run(batch.want.input_run) if batch.want else None
        wanted = thumbnails.wanted_second(connection, run, channel.run_id)
        layers = _useful_layers(named, current)
        reply = Reply(now_ms=run.heard_ms, layers=layers, wanted_second=wanted)
        if batch.run and batch.run.after:
            problem = Hops.read(connection, channel.id).problem(run.point)
            reply = reply.model_copy(update={"warning": problem or ""})
        if batch.want is None:
            return reply
        request = reference.ReferenceRequest(connection, point, run, batch.want, reply)
        reply = reply.model_copy(update={"reference": request.answer(named, current)})
        if (gap := batch.want.gap) is None:
            return reply
        late = request.fill(gap, input_run(gap.input_run), current, beside=reply)
        return reply.model_copy(update={"late": late})


def _by_input_run(batch: Batch) -> dict[int, list[OutputSecond]]:
    groups = defaultdict(list)
    for output in batch.output_seconds:
        groups[output.input_run].append(output)
    return groups


def _useful_layers(named: StoredRun | None, current: StoredRun | None) -> int:
    """The input's profile. One that has ended says nothing of the next, unless it is being read."""
    if named and not named.description.live:
        return named.status.layers
    return current.status.layers if current and not current.ended else 0


def check_input(batch: Batch, run: Run) -> None:
    if run.format is None and (batch.fingerprints or batch.source_seconds):
        raise ProtocolError("seconds came before their run's format")
    for what, items in (("fingerprint", batch.fingerprints), ("second", batch.source_seconds)):
        for item in items:
            if not _fits(item, run, item.frames):
                raise ProtocolError(f"the layers of {what} {item.index} have the wrong sizes")


def check_output(output: OutputSecond, source: Run) -> None:
    """Its source second may be yet to come, so the sizes for any number of frames will do."""
    usual = round(source.format.frame_rate) if source.format else 0
    counts = (usual, *range(MAX_SECOND_FRAMES + 1)) if source.format else ()
    if not any(_fits(output, source, frames) for frames in counts):
        raise ProtocolError(f"the layers of second {output.index} have the wrong sizes")


def _fits(item: Sectioned, run: Run, frames: int) -> bool:
    """Whether its known sections have the sizes that the input's run states."""
    for section in item.sections:
        family = known_family(section.family, section.version)
        if family and (rows := run.rows_of(family)):
            layers = zip(section.layers, rows, strict=False)
            if len(section.layers) > len(rows) or not all(
                family.fits(*one, frames) for one in layers
            ):
                return False
    return True
