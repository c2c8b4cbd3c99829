"""A pairing is one point's view of one input run."""

from sqlalchemy import Connection, bindparam, insert, select, update

from farend_collector.store.prepared import Prepared
from farend_collector.store.schema import AnyRow, pairings

_PAIRING = Prepared(
    select(pairings).where(
        pairings.c.point_id == bindparam("point_id"),
        pairings.c.input_run_id == bindparam("input_run_id"),
    )
)


def find_pairing(connection: Connection, point_id: int, input_run_id: int) -> AnyRow | None:
    return _PAIRING.first(connection, point_id=point_id, input_run_id=input_run_id)


def pair(connection: Connection, point_id: int, input_run_id: int, output_run_id: int) -> AnyRow:
    """The pairing, made if it is new, and naming the later of its output run and this one."""
    pairing = find_pairing(connection, point_id, input_run_id)
    if pairing is None:
        new = insert(pairings).values(
            point_id=point_id,
            input_run_id=input_run_id,
            output_run_id=output_run_id,
            seconds_from=0,
            minutes_from=0,
        )
        connection.execute(new)
    elif pairing.output_run_id < output_run_id:
        change = update(pairings).where(pairings.c.id == pairing.id)
        connection.execute(change.values(output_run_id=output_run_id))
    else:
        return pairing
    return find_pairing(connection, point_id, input_run_id)
