"""The routes that give channels, points and their history."""

import csv
import io
import re
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Query, Request, Response

from farend_collector.collector import Collector
from farend_collector.reports.present import MAX_RECENT_S
from farend_collector.reports.timeline import MAX_ENTRIES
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
_POINT = "/{channel}/points/{point}"

_NESTED = ("measurement", "detection", "frame_rate", "transport", "sound")
_LAST = ("vmaf_v1", "vmaf_v1_phone")
"""So that the first release's columns keep their places."""
COLUMNS = [
    *(name for name in DetailedEntry.model_fields if name not in _NESTED + _LAST),
    *FrameRate.model_fields,
    *Transport.model_fields,
    *("sound_state", "sync_ms", *Loudness.model_fields),
    *_LAST,
]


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
) -> Timeline | Response:
    """A point's history, second by second. `Accept: text/csv` also asks for CSV."""
    timeline = collector.timeline(
        channel, point, start, end, max_entries=max_entries, detail=detail
    )
    wants_csv = form == "csv" if form else request.headers.get("accept", "").startswith("text/csv")
    if not wants_csv:
        return timeline
    disposition = f'attachment; filename="{file_name(timeline)}"'
    return Response(to_csv(timeline), 200, {"Content-Disposition": disposition}, "text/csv")


@router.get(_POINT + "/report")
def get_report(
    _: Reader,
    collector: Served,
    channel: Name,
    point: Name,
    start: Start = None,
    end: End = None,
    max_entries: MaxEntries = MAX_ENTRIES,
) -> Report:
    """The summary of a period, in the shape of `farend compare --json`."""
    return collector.report(channel, point, start, end, max_entries=max_entries)


@router.delete("/{channel}", status_code=204)
def remove_channel(_: Admin, collector: Served, channel: Name) -> None:
    """Remove a channel, its points and their history. Stop its probes first."""
    collector.remove(channel)


@router.delete(_POINT, status_code=204)
def remove_point(_: Admin, collector: Served, channel: Name, point: Name) -> None:
    """Remove a point and its history. Stop its probe first."""
    collector.remove(channel, point)


def to_csv(timeline: Timeline) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS)
    writer.writeheader()
    for entry in timeline.timeline:
        row = entry.model_dump(mode="json", exclude=set(_NESTED)) | dict(entry.frame_rate or ())
        row |= dict(entry.transport or ())
        if sound := entry.sound:
            row |= {"sound_state": sound.state, "sync_ms": sound.sync_ms, **dict(sound.loudness)}
        writer.writerow(row)
    return text.getvalue()


def file_name(timeline: Timeline) -> str:
    """Plain ASCII, which every client saves as it is."""
    return re.sub(r"[^A-Za-z0-9.-]", "_", f"{timeline.channel}-{timeline.point}.csv")
