"""Room for families and for narrower tokens, and the glossary's names. No record is rewritten."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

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
    for table in ("seconds", "minutes"):
        op.add_column(table, sa.Column("figures", sa.LargeBinary))
    op.add_column("tokens", sa.Column("only_end", sa.String(16)))
    op.add_column("tokens", sa.Column("only_points", sa.Text))


def _rename() -> None:
    op.drop_index("waiting_slices_by_output", "waiting_slices")
    for old, new in _TABLES.items():
        op.rename_table(old, new)
    for table, old, new in _COLUMNS:
        op.alter_column(table, old, new_column_name=new)
    op.create_index("waiting_seconds_by_output", "waiting_seconds", ["output_run_id"])
