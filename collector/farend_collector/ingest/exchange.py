"""Any number of batches in one transaction. Their replies are sent only once it is durable.

Each batch is checked before anything of it is written, so a refusal leaves the others standing.
The work is then done a step at a time for all of them, in about twenty statements however many.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain
from typing import NamedTuple, Self

from sqlalchemy import Connection

from farend_collector.errors import ForbiddenError
from farend_collector.history.recorder import Recorder
from farend_collector.ingest import reference, thumbnails
from farend_collector.ingest.join import Join
from farend_collector.scoring.picture.model import Model
from farend_collector.store.database import Store
from farend_collector.store.hops import Hops
from farend_collector.store.locked import LockedChannels
from farend_collector.store.runs import RUNS_CACHED, StoredRun
from farend_shared import protocol1, wire
from farend_shared.budget import check_layouts
from farend_shared.errors import ProtocolError, StoreError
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

_FINAL = ProtocolError, ForbiddenError
"""Refusals that no resending will change."""

Outcome = Reply | Exception
"""A batch's reply, or why it was not stored."""


class IngestRequest(NamedTuple):
    """A request's batches, in whichever protocol it came."""

    version: int
    batches: tuple[Batch, ...]
    malformed: tuple[tuple[int, ProtocolError], ...] = ()
    """The others, each with its place in the request."""

    @classmethod
    def read(cls, body: bytes) -> Self:
        version, fields = wire.unwrap(body, (protocol1.VERSION, wire.PROTOCOL_VERSION))
        if version == protocol1.VERSION:
            return cls(version, (protocol1.upgrade(Batch, fields),))
        if not (fields and isinstance(fields[0], tuple) and fields[0]):
            return cls(version, wire.validate(Batches, fields).batches)
        batches, malformed = [], []
        for place, one in enumerate(fields[0]):
            try:
                batches.append(wire.validate(Batch, one))
            except ProtocolError as error:
                malformed.append((place, error))
        if not batches:
            raise malformed[0][1]
        return cls(version, tuple(batches), tuple(malformed))

    def answer(self, outcomes: Sequence[Outcome]) -> bytes:
        """The reply's body. A refusal is raised only if the request has nothing else to show."""
        outcomes = list(outcomes)
        for place, error in self.malformed:
            outcomes.insert(place, error)
        failures = [one for one in outcomes if isinstance(one, Exception)]
        now_ms = next((one.now_ms for one in outcomes if isinstance(one, Reply)), None)
        for failure in sorted(failures, key=lambda one: isinstance(one, _FINAL)):
            if now_ms is None or isinstance(failure, StoreError):
                raise failure
        replies = tuple(
            _not_stored(one, now_ms or 0) if isinstance(one, Exception) else one for one in outcomes
        )
        if self.version == protocol1.VERSION:
            return protocol1.encode_reply(replies[0])
        return wire.encode(Replies(replies=replies))


def _not_stored(error: Exception, now_ms: int) -> Reply:
    """After a fault of the collector's own, the probe keeps its items and tries again."""
    if isinstance(error, _FINAL):
        return Reply(now_ms=now_ms, refusal=str(error)[:240])
    return Reply(now_ms=now_ms, need_run=True)


class _Taken(NamedTuple):
    batch: Batch
    run: StoredRun


class Exchange:
    def __init__(self, store: Store, model: Model, max_channels: int) -> None:
        self._store = store
        self._model = model
        self._recorder = Recorder(store)
        self._max_channels = max_channels

    def take(self, connection: Connection, batches: Sequence[Batch], now_ms: int) -> list[Outcome]:
        locked = LockedChannels(self._store, connection, batches)
        return [
            outcome
            for some in _one_a_probe(batches)
            for outcome in self._take(locked, some, now_ms)
        ]

    def _take(self, locked: LockedChannels, batches: list[Batch], now_ms: int) -> list[Outcome]:
        join = Join(locked, self._recorder, self._model)
        found: list[_Taken | Outcome] = []
        for batch in batches:
            try:
                run = self._admit(locked, join, batch, now_ms)
                found.append(_Taken(batch, run) if run else Reply(now_ms=now_ms, need_run=True))
            except ProtocolError as error:
                found.append(error)
        taken = [one for one in found if isinstance(one, _Taken)]
        locked.save()
        join.finish(now_ms)
        thumbnails.take_pieces(locked.connection, list(_pieces(locked, taken)))
        replies = _replies(locked, taken, now_ms)
        return [next(replies) if isinstance(one, _Taken) else one for one in found]

    def _admit(
        self, locked: LockedChannels, join: Join, batch: Batch, now_ms: int
    ) -> StoredRun | None:
        """The batch's run, or None if it has yet to be described."""
        point, description = batch.point, batch.run
        if description and point is None:
            check_layouts(description)
        channel = locked.channels.get(batch.channel)
        run = locked.find_run(channel.id, point or "", batch.run_id) if channel else None
        if run:
            description = run.described_after(description, batch.status)
        if description is None or not (channel or locked.may_add):
            return None
        if point is None:
            check_input(batch, description)
        # Seconds of an input run that has expired or been removed have nothing to join.
        shown = [
            (source, output)
            for output in batch.output_seconds
            if channel and (source := locked.find_run(channel.id, "", output.input_run))
        ]
        for source, output in shown:
            check_output(output, source.description)
        channel = channel or locked.add_channel(batch.channel, self._max_channels)
        if point is not None:
            locked.point(channel.id, point)  # The last step that may refuse the batch.
        run = run or locked.add_run(channel, batch, description, now_ms)
        locked.hear(run, batch, description, now_ms)
        locked.make_current(channel, run)
        join.add_input(run, batch)
        for source, output in shown:
            join.add_output(batch.channel, source, run, output)
        return run


def _one_a_probe(batches: Sequence[Batch]) -> Iterator[list[Batch]]:
    """The batches in order, cut wherever a probe speaks again."""
    some: dict[tuple[str, str | None], Batch] = {}
    for batch in batches:
        if (probe := (batch.channel, batch.point)) in some:
            yield list(some.values())
            some.clear()
        some[probe] = batch
    yield list(some.values())


def _pieces(locked: LockedChannels, taken: list[_Taken]) -> Iterator[thumbnails.Piece]:
    for batch, run in taken:
        if (sent := batch.thumbnail) is not None:
            source = _input_run(locked, run, sent.input_run) if run.point else run
            yield thumbnails.Piece(batch.channel, run, source, sent)


def _input_run(locked: LockedChannels, output: StoredRun, number: int | None) -> StoredRun | None:
    return None if number is None else locked.find_run(output.channel_id, "", number)


def _replies(locked: LockedChannels, taken: list[_Taken], now_ms: int) -> Iterator[Reply]:
    inputs = [locked.channels[one.channel].run_id if run.point else run.id for one, run in taken]
    askers = [(run, key) for (_, run), key in zip(taken, inputs, strict=True)]
    named = [
        _input_run(locked, run, one.want.input_run) if one.want else None for one, run in taken
    ]
    wants = [
        (one.want, run) for (one, _), run in zip(taken, named, strict=True) if one.want and run
    ]
    ahead = reference.read_ahead(locked.connection, wants)
    wanted = thumbnails.wanted_seconds(locked.connection, askers)
    for (batch, run), input_id, source, second in zip(taken, inputs, named, wanted, strict=True):
        if not run.point:
            yield _reply(now_ms, 0, second, "")
            continue
        current = locked.run_by_id(input_id) if input_id else None
        problem = None
        if batch.run and batch.run.after:
            problem = Hops.read(locked.connection, run.channel_id).problem(run.point)
        reply = _reply(now_ms, _useful_layers(source, current), second, problem or "")
        if want := batch.want:
            request = reference.ReferenceRequest(locked, ahead, run, want, reply)
            if found := request.answer(source, current):
                reply = reply.model_copy(update={"reference": found})
            if gap := want.gap:
                missed = _input_run(locked, run, gap.input_run)
                late = request.fill(gap, missed, current, beside=reply)
                reply = reply.model_copy(update={"late": late})
        yield reply


@lru_cache(maxsize=16)
def _reply(now_ms: int, layers: int, wanted_second: int | None, warning: str) -> Reply:
    """Most of a site's are the same."""
    return Reply(now_ms=now_ms, layers=layers, wanted_second=wanted_second, warning=warning)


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
    counts = chain([usual], range(MAX_SECOND_FRAMES + 1)) if source.format else ()
    if not any(_fits(output, source, frames) for frames in counts):
        raise ProtocolError(f"the layers of second {output.index} have the wrong sizes")


def _fits(item: Sectioned, run: Run, frames: int) -> bool:
    """Whether its known sections have the sizes that the input's run states."""
    sizes = [(one.family, one.version, *map(len, one.layers)) for one in item.sections]
    return _sizes_fit(run, frames, *sizes)


@lru_cache(maxsize=4 * RUNS_CACHED)
def _sizes_fit(run: Run, frames: int, *sections: tuple[int, ...]) -> bool:
    for tag, version, *sizes in sections:
        family = known_family(tag, version)
        if family and (rows := run.rows_of(family)):
            layers = zip(sizes, rows, strict=False)
            if len(sizes) > len(rows) or not all(family.fits(*one, frames) for one in layers):
                return False
    return True
