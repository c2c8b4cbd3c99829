"""Bringing a database up to this version's tables, with Alembic."""

import threading
from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import Connection

from farend_shared.errors import StoreError

VERSION_TABLE = "farend_version"
_one_at_a_time = threading.Lock()
"""Alembic keeps the running migration in globals."""


def upgrade(connection: Connection) -> None:
    """Run the migrations that the database lacks, inside the connection's transaction."""
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
    try:
        with _one_at_a_time:
            command.upgrade(config, "head")
    except CommandError:
        raise StoreError("it was written by a newer version of Farend") from None
