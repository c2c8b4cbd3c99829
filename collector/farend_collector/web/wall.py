"""The wall: every point in a few figures, worst first. The dashboard and `farend watch` show it."""

import threading
import time
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from statistics import fmean
from typing import Literal

from farend_collector.alarms.history import Alarm, open_alarms
from farend_collector.collector import Collector
from farend_collector.reports.pictures import newest_pictures
from farend_collector.reports.present import channels_now
from farend_collector.results import (
    Answer,
    ChannelStatus,
    Hop,
    PictureRef,
    PointStatus,
    ProbeStatus,
    Sound,
    StateName,
)
from farend_collector.store.priority import giving_way
from farend_shared.events import EventKind
from farend_shared.profiles import PROFILES, interval_s, profiles_within

SPARKLINE_S = 60
_NOTABLE_POINTS = 1.0
"""A cause that costs less is not worth an operator's glance."""
_LONGEST_BURST_S = 6
"""A probe that is heard may be waiting for its next HLS segment, of up to 10 s."""
_PROFILE_RATES = {profile.name: profile.budget_bps for profile in PROFILES}

TileState = StateName | Literal["ended", "waiting"]

_PERIOD_S = 1.0
_LONGEST_PERIOD_S = 4.0
"""The dashboard takes 6 s without a wall for a lost connection."""
_CPU_SHARE = 0.1
"""A large wall is built less often, to leave the processor to ingest."""


class Tile(Answer):
    channel: str
    title: str | None = None
    """The channel's."""
    point: str | None
    """Null for a channel that has no output probe yet."""
    state: TileState
    fault: str | None = None
    """The kind of event that explains a `mismatch`, where that is not another programme."""
    score: float | None = None
    grade: str | None = None
    cause: str | None = None
    cause_points: float | None = None
    sound: Sound | None = None
    age_s: float | None = None
    stale: bool = False
    """The score no longer describes the present."""
    profile: str | None = None
    adapted: bool = False
    """A link carries less than its budget, so the profile is coarser than was asked for."""
    hop: Hop | None = None
    transport_faulty: bool = False
    """Its newest second's transport stream had errors."""
    sparkline: list[int | None]
    """The scores of the last minute, oldest first."""
    picture: PictureRef | None = None
    """The point's newest thumbnail or, with no output probe yet, the input's."""


class Wall(Answer):
    time: datetime
    points: list[Tile]
    alarms: list[Alarm]
    """The open ones, most severe first."""


def build_wall(
    channels: Sequence[ChannelStatus],
    alarms: list[Alarm],
    now_s: float,
    pictures: Mapping[tuple[str, str], PictureRef] | None = None,
) -> Wall:
    tiles = [_tile(point, channel) for channel in giving_way(channels) for point in channel.points]
    tiles += [
        Tile(
            channel=channel.name,
            title=channel.title,
            point=None,
            state="waiting",
            sparkline=[None] * SPARKLINE_S,
        )
        for channel in channels
        if not channel.points
    ]
    for n, tile in enumerate(tiles):
        if picture := (pictures or {}).get((tile.channel, tile.point or "")):
            tiles[n] = tile.model_copy(update={"picture": picture})
    ranks = {(alarm.channel, alarm.point): alarm.severity.rank for alarm in reversed(alarms)}

    def worst_first(tile: Tile) -> tuple[object, ...]:
        rank = max(ranks.get((tile.channel, point), 0) for point in (tile.point, None))
        return -rank, tile.state == "ended", _standing(tile), tile.channel, tile.point or ""

    time = datetime.fromtimestamp(now_s, UTC)
    return Wall(time=time, points=sorted(tiles, key=worst_first), alarms=alarms)


def state_of(point: PointStatus) -> TileState:
    return "ended" if point.probe.ended and point.state != "silent" else point.state


def is_stale(point: PointStatus) -> bool:
    """Whether the next score is overdue, allowing for the pace of the point's profile."""
    in_use_bps = _PROFILE_RATES.get(point.probe.profile or "", point.probe.budget_bps)
    due_s = 4 + 3 * interval_s(in_use_bps)
    if point.probe.heard_ago_s <= due_s:
        due_s += _LONGEST_BURST_S
    overdue = point.age_s is not None and point.age_s > due_s
    return overdue or point.probe.ended or point.state == "silent"


def faults_of(point: PointStatus) -> list[str]:
    """The kinds of event that are going on at the point."""
    kinds = set() if is_stale(point) else {event.kind for event in point.events}
    if point.probe.fault and not point.probe.ended:
        kinds.add(point.probe.fault)
    return sorted(kinds)


def is_adapted(point: PointStatus, source: ProbeStatus | None) -> bool:
    probes = [point.probe] if source is None else [point.probe, source]
    budget_bps = min(probe.budget_bps for probe in probes)
    asked_bps = PROFILES[profiles_within(budget_bps) - 1].budget_bps
    return _PROFILE_RATES.get(point.profile or "", asked_bps) < asked_bps


def current_hop(point: PointStatus, channel: ChannelStatus) -> Hop | None:
    """Without its figures if either of its live points no longer describes the present."""
    if (hop := point.hop) is None:
        return None
    ends = (one for one in channel.points if one.name in (point.name, hop.after))
    if any(one.probe.live and is_stale(one) for one in ends):
        return hop.model_copy(update={"score_loss": None, "added_delay_s": None})
    return hop


def _tile(point: PointStatus, channel: ChannelStatus) -> Tile:
    stale = is_stale(point)
    cost = getattr(point.causes, point.cause) if point.cause else 0.0
    notable = cost >= _NOTABLE_POINTS and not stale
    # A live point's line slides away once its scores stop, so that the gap shows.
    missed_s = int(point.age_s or 0) if stale and point.probe.live else 0
    scores = [None] * SPARKLINE_S + point.recent + [None] * min(missed_s, SPARKLINE_S)
    return Tile(
        channel=point.channel,
        title=channel.title,
        point=point.name,
        state=state_of(point),
        fault=point.probe.fault if state_of(point) == "mismatch" else None,
        score=point.score,
        grade=point.grade,
        cause=point.cause if notable else None,
        cause_points=cost if notable else None,
        sound=None if stale else point.sound,
        age_s=point.age_s,
        stale=stale,
        profile=point.profile,
        adapted=not stale and is_adapted(point, channel.input),
        hop=current_hop(point, channel),
        transport_faulty=EventKind.TRANSPORT_ERRORS.key in faults_of(point),
        sparkline=[None if score is None else round(score) for score in scores[-SPARKLINE_S:]],
    )


def _standing(tile: Tile) -> tuple[int, float]:
    """The score in steps of 10, then the minute's mean, so that tiles seldom swap places."""
    if tile.score is None or (tile.stale and tile.state != "ended"):
        return -1, 0
    scores = [score for score in tile.sparkline if score is not None]
    return int(tile.score // 10), fmean(scores or [tile.score])


def current_wall(collector: Collector) -> Wall:
    model, now_ms = collector.model.name, collector.now_ms()
    with collector.store.reading() as connection:
        channels = channels_now(
            connection, None, model=model, recent_s=SPARKLINE_S, now_ms=now_ms, brief=True
        )
        alarms, pictures = open_alarms(connection), newest_pictures(connection)
    return build_wall(channels, alarms, collector.clock(), pictures)


class WallCache:
    """A hundred dashboards cost the database as much as one, and none costs it nothing."""

    def __init__(self, collector: Collector) -> None:
        self._collector = collector
        self._building = threading.Lock()
        self._json = ""
        self._expires_s = 0.0

    def latest(self) -> tuple[str, float]:
        """The wall as JSON, and the seconds until there is a newer one."""
        with self._building:
            began_s, cpu_s = time.monotonic(), time.thread_time()
            if began_s >= self._expires_s:
                self._json = current_wall(self._collector).model_dump_json()
                affordable_s = (time.thread_time() - cpu_s) / _CPU_SHARE
                self._expires_s = began_s + min(max(_PERIOD_S, affordable_s), _LONGEST_PERIOD_S)
            return self._json, self._expires_s - time.monotonic()
