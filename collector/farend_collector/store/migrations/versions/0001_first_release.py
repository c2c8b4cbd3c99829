"""The first release's tables."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

Id = sa.BigInteger().with_variant(sa.Integer, "sqlite")


def upgrade() -> None:
    _create_probes()
    _create_history()
    _create_access_and_alarms()


def _create_probes() -> None:
    op.create_table(
        "channels",
        sa.Column("id", Id, primary_key=True),
        sa.Column("name", sa.String(64), nullable=False, unique=True),
        sa.Column("run_id", Id),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "points",
        sa.Column("id", Id, primary_key=True),
        sa.Column(
            "channel_id", Id, sa.ForeignKey("channels.id", ondelete="CASCADE"), nullable=False
        ),
        sa.Column("name", sa.String(64), nullable=False),
        sa.Column("run_id", Id),
        sa.Column("pairing_id", Id),
        sqlite_autoincrement=True,
    )
    op.create_index("points_by_name", "points", ["channel_id", "name"], unique=True)
    op.create_table(
        "runs",
        sa.Column("id", Id, primary_key=True),
        sa.Column(
            "channel_id", Id, sa.ForeignKey("channels.id", ondelete="CASCADE"), nullable=False
        ),
        sa.Column("point", sa.String(64), nullable=False),
        sa.Column("number", sa.BigInteger, nullable=False),
        sa.Column("begun_ms", sa.BigInteger, nullable=False),
        sa.Column("origin_ms", sa.BigInteger, nullable=False),
        sa.Column("heard_ms", sa.BigInteger, nullable=False),
        sa.Column("ended", sa.Boolean, nullable=False),
        sa.Column("slices", sa.BigInteger, nullable=False),
        sa.Column("description", sa.LargeBinary, nullable=False),
        sa.Column("status", sa.LargeBinary, nullable=False),
        sqlite_autoincrement=True,
    )
    op.create_index("runs_by_number", "runs", ["channel_id", "point", "number"], unique=True)
    op.create_table(
        "cues",
        sa.Column("run_id", Id, sa.ForeignKey("runs.id", ondelete="CASCADE"), primary_key=True),
        sa.Column("slice", sa.BigInteger, primary_key=True),
        sa.Column("stored_ms", sa.BigInteger, nullable=False),
        sa.Column("body", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "source_slices",
        sa.Column("run_id", Id, sa.ForeignKey("runs.id", ondelete="CASCADE"), primary_key=True),
        sa.Column("slice", sa.BigInteger, primary_key=True),
        sa.Column("stored_ms", sa.BigInteger, nullable=False),
        sa.Column("body", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "waiting_slices",
        sa.Column(
            "input_run_id", Id, sa.ForeignKey("runs.id", ondelete="CASCADE"), primary_key=True
        ),
        sa.Column("slice", sa.BigInteger, primary_key=True),
        sa.Column(
            "output_run_id", Id, sa.ForeignKey("runs.id", ondelete="CASCADE"), primary_key=True
        ),
        sa.Column("state", sa.SmallInteger, primary_key=True),
        sa.Column("stored_ms", sa.BigInteger, nullable=False),
        sa.Column("body", sa.LargeBinary, nullable=False),
    )
    op.create_index("waiting_slices_by_output", "waiting_slices", ["output_run_id"])


def _create_history() -> None:
    op.create_table(
        "pairings",
        sa.Column("id", Id, primary_key=True),
        sa.Column("point_id", Id, sa.ForeignKey("points.id", ondelete="CASCADE"), nullable=False),
        sa.Column("input_run_id", Id, sa.ForeignKey("runs.id", ondelete="CASCADE"), nullable=False),
        sa.Column("output_run_id", Id, nullable=False),
        sa.Column("first_slice", sa.BigInteger),
        sa.Column("last_slice", sa.BigInteger),
        sa.Column("last_scored_slice", sa.BigInteger),
        sa.Column("seconds_from", sa.BigInteger, nullable=False),
        sa.Column("minutes_from", sa.BigInteger, nullable=False),
        sqlite_autoincrement=True,
    )
    op.create_index("pairings_by_input", "pairings", ["input_run_id"])
    op.create_index("pairings_by_point", "pairings", ["point_id", "input_run_id"], unique=True)
    op.create_table(
        "seconds",
        sa.Column(
            "pairing_id", Id, sa.ForeignKey("pairings.id", ondelete="CASCADE"), primary_key=True
        ),
        sa.Column("slice", sa.BigInteger, primary_key=True),
        sa.Column("utc_ms", sa.BigInteger, nullable=False),
        sa.Column("state", sa.SmallInteger, nullable=False),
        sa.Column("score", sa.Double),
        sa.Column("vmaf", sa.Double),
        sa.Column("psnr_db", sa.Double),
        sa.Column("cause", sa.String(32)),
        sa.Column("delay_frames", sa.BigInteger),
        sa.Column("delay_s", sa.Double),
        sa.Column("shown_ms", sa.BigInteger, nullable=False),
        sa.Column("stored_ms", sa.BigInteger, nullable=False),
        sa.Column("detail", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "minutes",
        sa.Column(
            "pairing_id", Id, sa.ForeignKey("pairings.id", ondelete="CASCADE"), primary_key=True
        ),
        sa.Column("slice", sa.BigInteger, primary_key=True),
        sa.Column("utc_ms", sa.BigInteger, nullable=False),
        sa.Column("state", sa.SmallInteger, nullable=False),
        sa.Column("score", sa.Double),
        sa.Column("vmaf", sa.Double),
        sa.Column("psnr_db", sa.Double),
        sa.Column("cause", sa.String(32)),
        sa.Column("delay_frames", sa.BigInteger),
        sa.Column("delay_s", sa.Double),
        sa.Column("scored", sa.SmallInteger, nullable=False),
        sa.Column("score_sum", sa.Double, nullable=False),
        sa.Column("digest", sa.LargeBinary, nullable=False),
    )
    op.create_index("minutes_by_time", "minutes", ["pairing_id", "utc_ms"])
    op.create_table(
        "hours",
        sa.Column(
            "pairing_id", Id, sa.ForeignKey("pairings.id", ondelete="CASCADE"), primary_key=True
        ),
        sa.Column("slice", sa.BigInteger, primary_key=True),
        sa.Column("digest", sa.LargeBinary),
    )
    op.create_index(
        "hours_due",
        "hours",
        ["pairing_id"],
        sqlite_where=sa.text("digest IS NULL"),
        postgresql_where=sa.text("digest IS NULL"),
    )
    op.create_table(
        "events",
        sa.Column("id", Id, primary_key=True),
        sa.Column(
            "pairing_id", Id, sa.ForeignKey("pairings.id", ondelete="CASCADE"), nullable=False
        ),
        sa.Column("kind", sa.String(32), nullable=False),
        sa.Column("start_ms", sa.BigInteger, nullable=False),
        sa.Column("end_ms", sa.BigInteger, nullable=False),
        sa.Column("utc_ms", sa.BigInteger, nullable=False),
        sa.Column("frames", sa.BigInteger, nullable=False),
    )
    op.create_index("events_by_end", "events", ["pairing_id", "end_ms"])


def _create_access_and_alarms() -> None:
    op.create_table(
        "tokens",
        sa.Column("id", Id, primary_key=True),
        sa.Column("name", sa.String(64), nullable=False, unique=True),
        sa.Column("digest", sa.String(64), nullable=False, unique=True),
        sa.Column("role", sa.String(16), nullable=False),
        sa.Column("channels", sa.Text, nullable=False),
        sa.Column("created_ms", sa.BigInteger, nullable=False),
        sa.Column("revoked_ms", sa.BigInteger),
    )
    op.create_table(
        "alarms",
        sa.Column("id", Id, primary_key=True),
        sa.Column("uid", sa.String(32), nullable=False),
        sa.Column("channel", sa.String(64), nullable=False),
        sa.Column("point", sa.String(64), nullable=False),
        sa.Column("kind", sa.String(32), nullable=False),
        sa.Column("severity", sa.String(16), nullable=False),
        sa.Column("message", sa.Text, nullable=False),
        sa.Column("started_ms", sa.BigInteger, nullable=False),
        sa.Column("raised_ms", sa.BigInteger, nullable=False),
        sa.Column("cleared_ms", sa.BigInteger),
        sa.Column("acknowledged_ms", sa.BigInteger),
        sa.Column("acknowledged_by", sa.String(64)),
        sqlite_autoincrement=True,
    )
    op.create_index("alarms_by_channel", "alarms", ["channel", "id"])
    op.create_index("alarms_by_cleared", "alarms", ["cleared_ms"])
    op.create_index(
        "alarms_open",
        "alarms",
        ["channel", "point", "kind"],
        unique=True,
        sqlite_where=sa.text("cleared_ms IS NULL"),
        postgresql_where=sa.text("cleared_ms IS NULL"),
    )
    op.create_table(
        "alarm_watches",
        sa.Column("channel", sa.String(64), primary_key=True),
        sa.Column("point", sa.String(64), primary_key=True),
        sa.Column("state", sa.Text, nullable=False),
    )
    op.create_table(
        "alarm_deliveries",
        sa.Column("id", Id, primary_key=True),
        sa.Column("receiver", sa.String(32), nullable=False),
        sa.Column("payload", sa.Text, nullable=False),
        sa.Column("created_ms", sa.BigInteger, nullable=False),
        sa.Column("attempts", sa.Integer, nullable=False),
        sa.Column("due_ms", sa.BigInteger, nullable=False),
        sqlite_autoincrement=True,
    )
    op.create_index("alarm_deliveries_in_order", "alarm_deliveries", ["receiver", "id"])
