"""Time on a live channel that no span covers, because a probe or the source itself was down."""

from sqlalchemy import Connection, select

from farend_collector.history.periods import Bound
from farend_collector.history.rollups import minute_of
from farend_collector.history.spans import Span
from farend_collector.ingest.runs import run_by_id
from farend_collector.store.schema import channels, minutes, seconds


def unwatched_s(
    connection: Connection, spans: list[Span], start: Bound | None, end: Bound | None, now_ms: int
) -> int:
    """The seconds of a period that lie between a point's whole spans, or after the last."""
    live = [span for span in spans if span.live]
    if not live or any(bound and not bound.is_utc for bound in (start, end)):
        return 0
    times_ms = [
        [_utc_ms(connection, span, edge) for edge in (span.start, span.end)] for span in live
    ]
    gaps_ms, reached_ms, last = [], min(times_ms)[0], live[0]
    for (began_ms, ended_ms), span in sorted(zip(times_ms, live, strict=True), key=lambda x: x[0]):
        gaps_ms.append((reached_ms, began_ms))
        if ended_ms >= reached_ms:
            reached_ms, last = ended_ms, span
    gaps_ms += _tail_ms(connection, last, reached_ms, now_ms)
    first_ms, last_ms = start.ms if start else 0, end.ms if end else now_ms
    return sum(max(0, min(back, last_ms) - max(down, first_ms)) for down, back in gaps_ms) // 1000


def _tail_ms(
    connection: Connection, last: Span, ended_ms: int, now_ms: int
) -> list[tuple[int, int]]:
    """From the last span until now, or until the input was stopped, if that is overdue."""
    current = select(channels.c.run_id).where(channels.c.id == last.source.channel_id)
    source = run_by_id(connection, connection.execute(current).scalar_one())
    until_ms = source.heard_ms if source.ended else now_ms
    if not last.output.ended:  # It is still to show what the chain's delay holds.
        ended_ms += 1000 * max(0, last.source.slices - last.end)
    overdue = source.description.live and until_ms - ended_ms > source.patience_ms
    return [(ended_ms, until_ms)] if overdue else []


def _utc_ms(connection: Connection, span: Span, index: int) -> int:
    """When a slice began, going by the nearest that was stored."""
    pairing = span.pairing
    nearest = min(max(index, pairing.first_slice or 0), pairing.last_slice or 0)
    for table, key in ((seconds, nearest), (minutes, minute_of(nearest))):
        stored = select(table.c.utc_ms).filter_by(pairing_id=pairing.id, slice=key)
        if (utc_ms := connection.scalar(stored)) is not None:
            return int(utc_ms + 1000 * (index - key))
    return span.source.begun_ms + 1000 * index
