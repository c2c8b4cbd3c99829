"""The tables. Times are UTC milliseconds, since SQLite has no time zones.

A change here needs a migration in `migrations/versions`; a test compares the two.
"""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    SmallInteger,
    String,
    Table,
    Text,
    text,
)

Id = BigInteger().with_variant(Integer, "sqlite")
AnyRow = Any
"""A row with its columns as attributes: SQLAlchemy's own, or a `Prepared` statement's."""
metadata = MetaData()


def _id() -> Column[int]:
    return Column("id", Id, primary_key=True)


def _part_of(name: str, table: str, *, primary_key: bool = False) -> Column[int]:
    owner = ForeignKey(f"{table}.id", ondelete="CASCADE")
    return Column(name, Id, owner, nullable=False, primary_key=primary_key)


def _required(name: str, kind: Any) -> Column[Any]:
    return Column(name, kind, nullable=False)


def _t_s() -> Column[int]:
    return Column("t_s", BigInteger, primary_key=True, autoincrement=False)


def _chart_columns() -> list[Column[Any]]:
    """What a timeline entry needs, kept apart from the detail so that a chart reads little."""
    return [
        _required("utc_ms", BigInteger),
        _required("state", SmallInteger),
        Column("score", Double),
        Column("vmaf", Double),
        Column("psnr_db", Double),
        Column("cause", String(32)),
        Column("delay_frames", BigInteger),
        Column("delay_s", Double),
        Column("figures", LargeBinary),  # every other family's, by name
        Column("vmaf_v1", Double),
        Column("vmaf_v1_phone", Double),
    ]


channels = Table(
    "channels",
    metadata,
    _id(),
    Column("name", String(64), nullable=False, unique=True),
    Column("run_id", Id),  # the input run begun last
    sqlite_autoincrement=True,
)

points = Table(
    "points",
    metadata,
    _id(),
    _part_of("channel_id", "channels"),
    _required("name", String(64)),
    Column("run_id", Id),  # the output run begun last
    Column("pairing_id", Id),  # the pairing that holds its newest second
    Index("points_by_name", "channel_id", "name", unique=True),
    sqlite_autoincrement=True,
)

runs = Table(
    "runs",
    metadata,
    _id(),
    _part_of("channel_id", "channels"),
    _required("point", String(64)),  # empty for the input probe
    _required("number", BigInteger),  # the probe's own id for the run
    _required("begun_ms", BigInteger),
    _required("origin_ms", BigInteger),  # where a file's first second stands on the UTC axis
    _required("heard_ms", BigInteger),
    _required("ended", Boolean),
    _required("length_s", BigInteger),  # of an input run: one more than the highest heard of
    _required("description", LargeBinary),  # a packed `Run`
    _required("status", LargeBinary),  # the latest `Status`, packed
    Column("after_point", String(64)),  # as in its description, for joins
    Index("runs_by_number", "channel_id", "point", "number", unique=True),
    sqlite_autoincrement=True,
)

fingerprints = Table(
    "fingerprints",
    metadata,
    _part_of("run_id", "runs", primary_key=True),
    _t_s(),
    _required("stored_ms", BigInteger),
    _required("body", LargeBinary),
)

source_seconds = Table(
    "source_seconds",
    metadata,
    _part_of("run_id", "runs", primary_key=True),
    _t_s(),
    _required("stored_ms", BigInteger),
    _required("body", LargeBinary),
)

# One point's view of one input run. It owns the seconds, minutes and events.
pairings = Table(
    "pairings",
    metadata,
    _id(),
    _part_of("point_id", "points"),
    _part_of("input_run_id", "runs"),
    _required("output_run_id", Id),  # the latest output run to take part
    Column("first_t_s", BigInteger),
    Column("last_t_s", BigInteger),
    Column("last_scored_t_s", BigInteger),
    _required("seconds_from", BigInteger),  # earlier seconds have expired and remain as minutes
    _required("minutes_from", BigInteger),  # earlier minutes have expired too
    Column("counts", LargeBinary),  # the totals of the figures that are counts, by name
    Index("pairings_by_point", "point_id", "input_run_id", unique=True),
    Index("pairings_by_input", "input_run_id"),
    sqlite_autoincrement=True,
)

# Output seconds whose source second has not arrived yet.
waiting_seconds = Table(
    "waiting_seconds",
    metadata,
    _part_of("input_run_id", "runs", primary_key=True),
    _t_s(),
    _part_of("output_run_id", "runs", primary_key=True),
    Column("state", SmallInteger, primary_key=True, autoincrement=False),
    _required("stored_ms", BigInteger),
    _required("body", LargeBinary),
    Index("waiting_seconds_by_output", "output_run_id"),
)

# A pairing's recent seconds, and all that the first release stored.
seconds = Table(
    "seconds",
    metadata,
    _part_of("pairing_id", "pairings", primary_key=True),
    _t_s(),
    *_chart_columns(),
    _required("shown_ms", BigInteger),  # when the output showed it; `utc_ms` is the input's time
    _required("stored_ms", BigInteger),
    _required("detail", LargeBinary),  # a packed `Second`
)

# The 60 seconds from `t_s` on, packed by column.
archives = Table(
    "archives",
    metadata,
    _part_of("pairing_id", "pairings", primary_key=True),
    _t_s(),
    _required("held", BigInteger),  # a bit for each second that it has, the first in the lowest
    _required("chart", LargeBinary),  # their timeline's entries
    _required("detail", LargeBinary),  # each whole `Second`
)

# Roll-ups of 60 seconds from `t_s` on. The chart columns are the worst second's, but for `utc_ms`.
minutes = Table(
    "minutes",
    metadata,
    _part_of("pairing_id", "pairings", primary_key=True),
    _t_s(),
    *_chart_columns(),
    _required("scored", SmallInteger),
    _required("score_sum", Double),
    _required("digest", LargeBinary),  # a packed `Digest`
    Index("minutes_by_time", "pairing_id", "utc_ms"),
)

# Roll-ups of 60 minutes, which only make long reports quick. A null digest is due to be made.
hours = Table(
    "hours",
    metadata,
    _part_of("pairing_id", "pairings", primary_key=True),
    _t_s(),
    Column("digest", LargeBinary),
    Index(
        "hours_due",
        "pairing_id",
        sqlite_where=text("digest IS NULL"),
        postgresql_where=text("digest IS NULL"),
    ),
)

events = Table(
    "events",
    metadata,
    _id(),
    _part_of("pairing_id", "pairings"),
    _required("kind", String(32)),
    _required("start_ms", BigInteger),  # source time, as is `end_ms`
    _required("end_ms", BigInteger),
    _required("utc_ms", BigInteger),
    _required("frames", BigInteger),
    Column("lost_packets", BigInteger),  # and `lost_before`: as in an `EventPart`
    Column("lost_before", BigInteger),
    Index("events_by_end", "pairing_id", "end_ms"),
)

# A row is made for the first piece. `point` is empty for the input's.
thumbnails = Table(
    "thumbnails",
    metadata,
    _id(),
    _part_of("run_id", "runs"),
    _required("channel_id", Id),
    _required("point", String(64)),
    Column("input_run_id", Id),
    _required("t_s", BigInteger),
    Column("frame", BigInteger),
    _required("clock_ms", BigInteger),
    _required("utc_ms", BigInteger),  # when the probe saw it
    _required("stored_ms", BigInteger),
    _required("size", Integer),
    _required("complete", Boolean),
    _required("image", LargeBinary),
    Index("thumbnails_by_run", "run_id", "clock_ms", "t_s", unique=True),
    Index("thumbnails_by_time", "channel_id", "point", "utc_ms"),
    Index("thumbnails_by_second", "input_run_id", "t_s"),
    # With the size, so that upkeep reads no picture.
    Index("thumbnails_by_arrival", "channel_id", "point", "stored_ms", "size"),
    sqlite_autoincrement=True,
)

tokens = Table(
    "tokens",
    metadata,
    _id(),
    Column("name", String(64), nullable=False, unique=True),
    Column("digest", String(64), nullable=False, unique=True),
    _required("role", String(16)),
    _required("channels", Text),  # a JSON list of names
    _required("created_ms", BigInteger),
    Column("revoked_ms", BigInteger),
    Column("only_end", String(16)),  # null for either
    Column("only_points", Text),  # a JSON list of names; null for any
)

# Alarms name their channel and point as text, so that their history outlives both.
alarms = Table(
    "alarms",
    metadata,
    _id(),
    _required("uid", String(32)),
    _required("channel", String(64)),
    _required("point", String(64)),  # empty for the input probe
    _required("kind", String(32)),
    _required("severity", String(16)),
    _required("message", Text),
    _required("started_ms", BigInteger),
    _required("raised_ms", BigInteger),
    Column("cleared_ms", BigInteger),
    Column("acknowledged_ms", BigInteger),
    Column("acknowledged_by", String(64)),
    Column("title", Text),  # the channel's, when it was raised
    Index(
        "alarms_open",
        "channel",
        "point",
        "kind",
        unique=True,
        sqlite_where=text("cleared_ms IS NULL"),
        postgresql_where=text("cleared_ms IS NULL"),
    ),
    Index("alarms_by_channel", "channel", "id"),
    Index("alarms_by_uid", "uid"),
    Index("alarms_by_cleared", "cleared_ms"),
    sqlite_autoincrement=True,
)

# The seconds whose thumbnails an alarm keeps. Each is worse than the one chosen before it.
evidence = Table(
    "evidence",
    metadata,
    _part_of("alarm_id", "alarms", primary_key=True),
    Column("score", Double, primary_key=True),
    _part_of("input_run_id", "runs"),
    _required("t_s", BigInteger),
    _required("point", String(64)),
    _required("chosen_ms", BigInteger),
    Index("evidence_by_input", "input_run_id", "chosen_ms"),
)

alarm_watches = Table(
    "alarm_watches",
    metadata,
    Column("channel", String(64), primary_key=True),
    Column("point", String(64), primary_key=True),
    _required("state", Text),
    Column("inherited", Text),  # a JSON object: for each kind of alarm, the point that raised it
)

alarm_deliveries = Table(
    "alarm_deliveries",
    metadata,
    _id(),
    _required("receiver", String(32)),
    _required("payload", Text),
    _required("created_ms", BigInteger),
    _required("attempts", Integer),
    _required("due_ms", BigInteger),
    Index("alarm_deliveries_in_order", "receiver", "id"),
    sqlite_autoincrement=True,
)
