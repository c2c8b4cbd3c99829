"""`farend collector`."""

from pathlib import Path
from typing import Annotated

import typer

from farend_shared import logs
from farend_shared.errors import UsageError
from farend_shared.units import parse_duration, parse_size

DEFAULT_DATABASE = "sqlite:///farend.db"
Database = Annotated[
    str,
    typer.Option(
        metavar="URL", help="A SQLite file, postgresql://user@host/name, or libpq's keywords."
    ),
]


def command(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free one.")] = 8400,
    database: Database = DEFAULT_DATABASE,
    model: Annotated[
        str, typer.Option(metavar="NAME", help="farend, wolf-pinson, or a file from `farend fit`.")
    ] = "farend",
    alarms: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Alarm rules and receivers, in TOML.")
    ] = None,
    tls_cert: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Serve https with this PEM certificate.")
    ] = None,
    tls_key: Annotated[Path | None, typer.Option(metavar="FILE", help="Its key.")] = None,
    allow_anonymous: Annotated[
        bool, typer.Option("--allow-anonymous", help="Listen beyond loopback without tokens.")
    ] = False,
    allow_host: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A name to answer to without tokens; may be repeated."),
    ] = None,
    keep_features: Annotated[
        str, typer.Option(metavar="TIME", help="Keep features that a point may still need.")
    ] = "24h",
    keep_seconds: Annotated[
        str, typer.Option(metavar="TIME", help="Keep history second by second.")
    ] = "7d",
    keep_minutes: Annotated[
        str, typer.Option(metavar="TIME", help="Keep history minute by minute, and events.")
    ] = "90d",
    keep_pictures: Annotated[str, typer.Option(metavar="TIME", help="Keep thumbnails.")] = "1h",
    keep_evidence: Annotated[
        str, typer.Option(metavar="TIME", help="Keep the thumbnails of alarms' worst seconds.")
    ] = "7d",
    picture_storage: Annotated[
        str, typer.Option(metavar="SIZE", help="The cap on all thumbnails; past it the oldest go.")
    ] = "256MB",
    max_channels: Annotated[int, typer.Option(min=1, help="Refuse channels past these.")] = 2000,
    max_rate: Annotated[
        int, typer.Option(min=1, help="Requests a second from one address with one token.")
    ] = 1000,
) -> None:
    """Join the probes' features; serve scores, alarms and the dashboard."""
    import socket

    from farend_collector import Collector
    from farend_collector.alarms.settings import load_alarm_settings
    from farend_collector.history.retention import Retention
    from farend_collector.history.thumbnails import PictureRetention
    from farend_collector.store import tokens
    from farend_collector.web import server
    from farend_collector.web.app import Settings, create_app

    logs.stamp_lines()
    retention = Retention(*map(parse_duration, (keep_features, keep_seconds, keep_minutes)))
    pictures = PictureRetention(
        parse_duration(keep_pictures), parse_duration(keep_evidence), parse_size(picture_storage)
    )
    alarm_settings = load_alarm_settings(alarms)
    tls = server.tls_context(tls_cert, tls_key)
    with (
        server.bind(host, port) as listener,
        Collector(database, model, max_channels=max_channels) as collector,
    ):
        is_exposed = not server.is_loopback(listener)
        if is_exposed and not allow_anonymous and not tokens.by_digest(collector.store):
            raise UsageError(
                f"anyone who can reach {host} could use this collector: make a token first with"
                " `farend token create`, or add --allow-anonymous"
            )
        names = [host, *(allow_host or ()), *([socket.gethostname()] if is_exposed else ())]
        settings = Settings(
            alarm_settings, retention, names, is_exposed, max_rate, pictures=pictures
        )
        app = create_app(collector, settings)
        server.serve(app, listener, tls, lambda url: print(f"Listening on {url}", flush=True))
