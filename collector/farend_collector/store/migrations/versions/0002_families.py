"""Room for families and for narrower tokens, and the glossary's names. No record is rewritten."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import sqlalchemy as sa
from alembic import op

from farend_shared.names import check_name, safe_name

revision = "0002"
down_revision = "0001"

_KEY = sa.BigInteger().with_variant(sa.Integer, "sqlite")
_TABLES = {
    "cues": "fingerprints",
    "source_slices": "source_seconds",
    "waiting_slices": "waiting_seconds",
}
_COLUMNS = [
    *((table, "slice", "t_s") for table in (*_TABLES.values(), "seconds", "minutes", "hours")),
    *(("pairings", f"{end}_slice", f"{end}_t_s") for end in ("first", "last", "last_scored")),
    ("runs", "slices", "length_s"),
]


def upgrade() -> None:
    _rename()
    _compose_names()
    _add_archives()
    _add_pictures()
    if op.get_bind().dialect.name == "postgresql":
        # These rows fit in a page. Trying to compress them and storing them apart gains nothing.
        for table in ("source_seconds", "thumbnails"):
            op.execute(f"ALTER TABLE {table} SET (toast_tuple_target = 8160)")
    for table in ("seconds", "minutes"):
        op.add_column(table, sa.Column("figures", sa.LargeBinary))
        for name in ("vmaf_v1", "vmaf_v1_phone"):
            op.add_column(table, sa.Column(name, sa.Double))
    op.add_column("tokens", sa.Column("only_end", sa.String(16)))
    op.add_column("tokens", sa.Column("only_points", sa.Text))
    for name in ("lost_packets", "lost_before"):
        op.add_column("events", sa.Column(name, sa.BigInteger))
    op.add_column("pairings", sa.Column("counts", sa.LargeBinary))
    op.add_column("runs", sa.Column("after_point", sa.String(64)))
    op.add_column("alarms", sa.Column("title", sa.Text))
    op.add_column("alarm_watches", sa.Column("inherited", sa.Text))


def _rename() -> None:
    op.drop_index("waiting_slices_by_output", "waiting_slices")
    for old, new in _TABLES.items():
        op.rename_table(old, new)
    for table, old, new in _COLUMNS:
        op.alter_column(table, old, new_column_name=new)
    op.create_index("waiting_seconds_by_output", "waiting_seconds", ["output_run_id"])


def _compose_names() -> None:
    """Give each name its one spelling. Where two spellings were both in use, one gets a number."""
    connection = op.get_bind()
    channels = sa.table("channels", sa.column("id"), sa.column("name"))
    points = sa.table("points", sa.column("channel_id"), sa.column("name"))

    def respell(table: str, column: str, old: str, new: str, **within: object) -> None:
        rows = sa.table(table, *map(sa.column, (column, *within)))
        connection.execute(rows.update().filter_by(**{column: old}, **within).values({column: new}))

    # A removed channel's alarms may still have the new name, and only one of a kind may be open.
    def respell_alarms(column: str, old: str, new: str, **within: object) -> None:
        for table in ("alarms", "alarm_watches"):
            with suppress(sa.exc.IntegrityError), connection.begin_nested():
                respell(table, column, old, new, **within)

    for old, new in _respelt(connection.scalars(sa.select(channels.c.name)).all()):
        respell("channels", "name", old, new)
        respell_alarms("channel", old, new)
    for key, channel in connection.execute(sa.select(channels)).all():
        names = connection.scalars(sa.select(points.c.name).filter_by(channel_id=key)).all()
        for old, new in _respelt(names):
            respell("points", "name", old, new, channel_id=key)
            respell("runs", "point", old, new, channel_id=key)
            respell_alarms("point", old, new, channel=channel)


def _respelt(names: Sequence[str]) -> Iterator[tuple[str, str]]:
    taken = set(names)
    for name in sorted(names):
        if (spelling := check_name(name)) != name:
            taken.add(new := safe_name(spelling, taken=taken))
            yield name, new


def _add_archives() -> None:
    owner = sa.ForeignKey("pairings.id", ondelete="CASCADE")
    op.create_table(
        "archives",
        sa.Column("pairing_id", _KEY, owner, primary_key=True),
        sa.Column("t_s", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("held", sa.BigInteger, nullable=False),
        *(sa.Column(name, sa.LargeBinary, nullable=False) for name in ("chart", "detail")),
    )


def _add_pictures() -> None:
    def required(name: str, kind: Any, *more: Any, **options: Any) -> sa.Column[Any]:
        return sa.Column(name, kind, *more, nullable=False, **options)

    def part_of(table: str) -> sa.ForeignKey:
        return sa.ForeignKey(f"{table}.id", ondelete="CASCADE")

    op.create_table(
        "thumbnails",
        sa.Column("id", _KEY, primary_key=True),
        required("run_id", _KEY, part_of("runs")),
        required("channel_id", _KEY),
        required("point", sa.String(64)),
        sa.Column("input_run_id", _KEY),
        required("t_s", sa.BigInteger),
        sa.Column("frame", sa.BigInteger),
        *(required(f"{name}_ms", sa.BigInteger) for name in ("clock", "utc", "stored")),
        required("size", sa.Integer),
        required("complete", sa.Boolean),
        required("image", sa.LargeBinary),
        sqlite_autoincrement=True,
    )
    op.create_index("thumbnails_by_run", "thumbnails", ["run_id", "clock_ms", "t_s"], unique=True)
    op.create_index("thumbnails_by_time", "thumbnails", ["channel_id", "point", "utc_ms"])
    op.create_index("thumbnails_by_second", "thumbnails", ["input_run_id", "t_s"])
    op.create_index(
        "thumbnails_by_arrival", "thumbnails", ["channel_id", "point", "stored_ms", "size"]
    )
    op.create_table(
        "evidence",
        required("alarm_id", _KEY, part_of("alarms"), primary_key=True),
        required("score", sa.Double, primary_key=True),
        required("input_run_id", _KEY, part_of("runs")),
        required("t_s", sa.BigInteger),
        required("point", sa.String(64)),
        required("chosen_ms", sa.BigInteger),
    )
    op.create_index("evidence_by_input", "evidence", ["input_run_id", "chosen_ms"])
    op.create_index("alarms_by_uid", "alarms", ["uid"])
