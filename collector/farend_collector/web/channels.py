"""The routes that give channels, points and their history."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.responses import StreamingResponse

from farend_collector.collector import Collector
from farend_collector.reports import tables
from farend_collector.reports.present import MAX_RECENT_S
from farend_collector.reports.timeline import MAX_ENTRIES, Charted
from farend_collector.results import (
    ChannelStatus,
    DetailedEntry,
    FrameRate,
    Loudness,
    PointStatus,
    Report,
    Timeline,
    Transport,
)
from farend_collector.web.access import Admin, Reader
from farend_collector.web.problems import PROBLEMS
from farend_shared.protocol import Name

_WHEN = "ISO 8601, Unix seconds, a time ago such as `-15min`, or source time in seconds."
_CHUNKS_SENT_WHOLE = 12
_POINT = "/{channel}/points/{point}"

_PARTS = {"frame_rate": FrameRate.model_fields, "transport": Transport.model_fields}
_NESTED = ("measurement", "detection", "sound", *_PARTS)
_LAST = ("vmaf_v1", "vmaf_v1_phone")
"""So that the first release's columns keep their places."""
_CSV_PATHS = {
    **{name: name for name in DetailedEntry.model_fields if name not in _NESTED + _LAST},
    **{name: f"{key}/{name}" for key, part in _PARTS.items() for name in part},
    "sound_state": "sound/state",
    "sync_ms": "sound/sync_ms",
    **{name: f"sound/loudness/{name}" for name in Loudness.model_fields},
    **{name: name for name in _LAST},
}
"""Each heading, and its field of an entry. The channel's title follows them."""


async def _collector(request: Request) -> Collector:
    collector: Collector = request.app.state.collector
    return collector


Served = Annotated[Collector, Depends(_collector)]
Start = Annotated[str | None, Query(alias="from", max_length=64, description=_WHEN)]
End = Annotated[str | None, Query(alias="to", max_length=64, description=_WHEN)]
MaxEntries = Annotated[
    int, Query(ge=1, le=MAX_ENTRIES, description="Past this, each entry is the worst of several.")
]
Recent = Annotated[
    int, Query(ge=0, le=MAX_RECENT_S, description="How many of each point's last scores to add.")
]

router = APIRouter(prefix="/v1/channels", tags=["channels"], responses=PROBLEMS)


@router.get("")
def list_channels(_: Reader, collector: Served, recent_s: Recent = 0) -> list[ChannelStatus]:
    """Every channel and its points, now."""
    return collector.channels(recent_s=recent_s)


@router.get("/{channel}")
def get_channel(_: Reader, collector: Served, channel: Name, recent_s: Recent = 0) -> ChannelStatus:
    """One channel and its points, now."""
    return collector.channel(channel, recent_s=recent_s)


@router.get(_POINT)
def get_point(
    _: Reader, collector: Served, channel: Name, point: Name, recent_s: Recent = 0
) -> PointStatus:
    """One point, now."""
    return collector.point(channel, point, recent_s=recent_s)


@router.get(
    _POINT + "/timeline",
    response_model=Timeline,
    responses={200: {"content": {"text/csv": {"schema": {"type": "string"}}}}},
)
def get_timeline(
    _: Reader,
    collector: Served,
    request: Request,
    channel: Name,
    point: Name,
    start: Start = None,
    end: End = None,
    max_entries: MaxEntries = MAX_ENTRIES,
    detail: Annotated[bool, Query(description="Add each entry's whole measurement.")] = False,
    form: Annotated[Literal["json", "csv"] | None, Query(alias="format")] = None,
) -> Response:
    """A point's history, second by second. `Accept: text/csv` also asks for CSV."""
    wants_csv = form == "csv" if form else request.headers.get("accept", "").startswith("text/csv")
    timeline = collector.charted_timeline(
        channel, point, start, end, max_entries=max_entries, detail=detail
    )
    if not wants_csv:
        return _chunked(timeline.json(), "application/json")
    disposition = f'attachment; filename="{file_name(timeline.summary)}"'
    return _chunked(to_csv(timeline), "text/csv", {"Content-Disposition": disposition})


@router.get(_POINT + "/report", response_model=Report)
def get_report(
    _: Reader,
    collector: Served,
    channel: Name,
    point: Name,
    start: Start = None,
    end: End = None,
    max_entries: MaxEntries = MAX_ENTRIES,
) -> Response:
    """The summary of a period, in the shape of `farend compare --json`."""
    report = collector.charted_report(channel, point, start, end, max_entries=max_entries)
    return _chunked(report.json(), "application/json")


@router.delete("/{channel}", status_code=204)
def remove_channel(_: Admin, collector: Served, channel: Name) -> None:
    """Remove a channel, its points and their history. Stop its probes first."""
    collector.remove(channel)


@router.delete(_POINT, status_code=204)
def remove_point(_: Admin, collector: Served, channel: Name, point: Name) -> None:
    """Remove a point and its history. Stop its probe first."""
    collector.remove(channel, point)


def _chunked(chunks: Iterator[bytes], kind: str, headers: dict[str, str] | None = None) -> Response:
    """A long answer is written as the client takes it, and is never held whole."""
    first = list(islice(chunks, _CHUNKS_SENT_WHOLE))
    if len(first) < _CHUNKS_SENT_WHOLE:
        return Response(b"".join(first), 200, headers, kind)
    return StreamingResponse(chain(first, chunks), 200, headers, kind)


def to_csv(timeline: Charted[Timeline]) -> Iterator[bytes]:
    yield tables.csv_line([*_CSV_PATHS, "title"])
    title = timeline.summary.title or ""
    yield from tables.csv_rows(DetailedEntry, list(_CSV_PATHS.values()), timeline.entries, title)


def file_name(timeline: Timeline) -> str:
    """Plain ASCII, which every client saves as it is."""
    return re.sub(r"[^A-Za-z0-9.-]", "_", f"{timeline.channel}-{timeline.point}.csv")
