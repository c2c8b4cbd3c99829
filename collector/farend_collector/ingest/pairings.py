"""A pairing is one point's view of one input run."""

from sqlalchemy import Connection, bindparam, insert, select, update

from farend_collector.store.prepared import Prepared
from farend_collector.store.schema import AnyRow, channels, pairings, points

_PAIRING = Prepared(
    select(pairings).where(
        pairings.c.point_id == bindparam("point_id"),
        pairings.c.input_run_id == bindparam("input_run_id"),
    )
)


def find_pairing(connection: Connection, point_id: int, input_run_id: int) -> AnyRow | None:
    return _PAIRING.first(connection, point_id=point_id, input_run_id=input_run_id)


def pair(connection: Connection, point: AnyRow, input_run_id: int, output_run_id: int) -> AnyRow:
    """The pairing, made if it is new. It names this output run if that is later, or current."""
    pairing = find_pairing(connection, point.id, input_run_id)
    if pairing is None:
        new = insert(pairings).values(
            point_id=point.id,
            input_run_id=input_run_id,
            output_run_id=output_run_id,
            seconds_from=0,
            minutes_from=0,
        )
        connection.execute(new)
    elif pairing.output_run_id < output_run_id or (
        pairing.output_run_id != output_run_id == point.run_id
    ):
        change = update(pairings).where(pairings.c.id == pairing.id)
        connection.execute(change.values(output_run_id=output_run_id))
    else:
        return pairing
    return find_pairing(connection, point.id, input_run_id)


def show_if_current(connection: Connection, point: AnyRow, pairing: AnyRow) -> None:
    """Make it the point's present if its input run is the channel's, even though an older one."""
    if point.pairing_id != pairing.id:
        current = select(channels.c.run_id).where(channels.c.id == point.channel_id)
        if connection.scalar(current) == pairing.input_run_id:
            connection.execute(update(points).filter_by(id=point.id).values(pairing_id=pairing.id))
