"""`farend watch`: a collector's wall, followed and drawn in a terminal."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Self

import httpx
from pydantic import ValidationError
from rich.console import Console, Group
from rich.live import Live
from rich.styled import Styled
from rich.table import Table
from rich.text import Text

from farend_collector.results import Hop, Sound
from farend_collector.store.hops import Hops
from farend_collector.web.wall import Tile, Wall
from farend_probe.uplink.http import authorization, parse_url, refusal_detail, trust
from farend_shared.errors import CollectorError
from farend_shared.events import Severity, sentence_of
from farend_shared.names import clean_title, composed
from farend_shared.proxies import ProxyTransport, parse_proxy

_BARS = "▁▂▃▄▅▆▇█"
_SPARKLINE_WIDTH = 12
_TITLE_WIDTH = 32
_GRADE_STYLES = {"excellent": "green", "good": "green", "fair": "yellow"}
_SEVERITY_STYLES = {Severity.WARNING: "cyan", Severity.MINOR: "yellow", Severity.MAJOR: "red"}

_TIMEOUT_S = 10
_PIPED_WIDTH = 200


def wall_table(wall: Wall, *, bars: bool = True) -> Group:
    """A row for each point, then the routes. `bars` needs a terminal with block characters."""
    table = Table(
        title=f"{wall.time:%H:%M:%S} UTC   points: {len(wall.points)}   alarms: {len(wall.alarms)}",
        title_justify="left",
        title_style="dim",
        box=None,
        pad_edge=False,
    )
    table.add_column("Point", overflow="fold")
    has_titles = any(tile.title not in (None, tile.channel) for tile in wall.points)
    if has_titles:
        table.add_column("Title", overflow="fold", max_width=_TITLE_WIDTH)
    table.add_column("Score", no_wrap=True)
    table.add_column("State", no_wrap=True)
    table.add_column("Last minute" if bars else "", no_wrap=True)
    has_sound = any(tile.sound for tile in wall.points)
    if has_sound:
        table.add_column("Sound", no_wrap=True)
    table.add_column("Why", overflow="fold")
    for tile in wall.points:
        style = "dim" if tile.stale else _GRADE_STYLES.get(tile.grade or "", "red")
        score = "  -" if tile.score is None else f"{tile.score:3.0f} {tile.grade}"
        late = tile.stale and tile.score is not None and tile.state != "ended"
        table.add_row(
            Text(f"{tile.channel} / {tile.point or '-'}"),
            *[Text(clean_title(tile.title or ""))] * has_titles,
            Text(score, style),
            Text("stale" if late else (tile.fault or tile.state).replace("_", " ")),
            Text(_sparkline(tile.sparkline) if bars else "", style),
            *[_sound(tile.sound)] * has_sound,
            Text(", ").join(_reasons(tile, wall)),
        )
    return Group(table, *_route_lines(wall, "→" if bars else "->"))


def _route_lines(wall: Wall, arrow: str) -> Iterator[Text]:
    """Each point with the score that its hop loses and the delay that it adds."""
    by_channel: dict[str, dict[str, Hop]] = defaultdict(dict)
    for tile in wall.points:
        if tile.point and tile.hop:
            by_channel[tile.channel][tile.point] = tile.hop
    for channel, hops in sorted(by_channel.items()):
        for route in Hops({point: hop.after for point, hop in hops.items()}).routes():
            steps = (f" {arrow} {point} ({_added(hops[point])})" for point in route)
            yield Text(f"Route of {channel}: input{''.join(steps)}")


def _added(hop: Hop) -> str:
    score = "?" if hop.score_loss is None else f"{-round(hop.score_loss):+}"
    delay = "?" if hop.added_delay_s is None else f"{hop.added_delay_s:+z.2f}"
    return f"score {score}, delay {delay} s"


def _sound(sound: Sound | None) -> Text:
    if sound is None:
        return Text()
    if sound.state in ("lost", "mismatch"):
        return Text("lost" if sound.state == "lost" else "wrong", "red")
    level, sync_ms = sound.loudness.output_short_term_lufs, sound.sync_ms
    words = "  - LUFS" if level is None else f"{level:3.0f} LUFS"
    return Text(words + ("" if sync_ms is None else f" {sync_ms:+z.0f} ms"))


def _sparkline(scores: list[int | None]) -> str:
    """Each bar is the lowest score of its few seconds."""
    step = len(scores) // _SPARKLINE_WIDTH
    bars = ""
    for start in range(0, len(scores), step):
        known = [score for score in scores[start : start + step] if score is not None]
        bars += _BARS[min(known) * len(_BARS) // 101] if known else " "
    return bars


def _reasons(tile: Tile, wall: Wall) -> list[Text]:
    reasons = []
    for alarm in wall.alarms:
        if alarm.channel == tile.channel and alarm.point in (tile.point, None):
            name = ("" if alarm.point else "input ") + alarm.kind.replace("_", " ")
            seen = " (seen)" if alarm.acknowledged_at else ""
            text = f"{alarm.severity.name} {name} since {alarm.started_at:%H:%M:%S}{seen}"
            reasons.append(Text(text, _SEVERITY_STYLES.get(alarm.severity, "bold red")))
    for kind, origin in tile.hop.inherited.items() if tile.hop else ():
        reasons.append(Text(f"{kind.replace('_', ' ')} inherited from {origin}", "dim"))
    if tile.fault and not reasons:
        reasons.append(Text(sentence_of(tile.fault), "red"))
    if tile.cause:
        reasons.append(Text(f"{tile.cause.replace('_', ' ')} -{tile.cause_points:.0f}"))
    if tile.transport_faulty:
        reasons.append(Text("transport errors", "yellow"))
    if tile.adapted:
        reasons.append(Text(f"profile adapted to {tile.profile}", "cyan"))
    if tile.hop and tile.hop.problem:
        reasons.append(Text(tile.hop.problem, "yellow"))
    return reasons


class WallSource:
    """One collector's wall, narrowed to the channels that match a pattern."""

    def __init__(
        self, url: str, channels: str, token: str | None, ca: Path | None, proxy: str | None = None
    ) -> None:
        self._channels = composed(channels)
        route = parse_proxy(proxy, "--proxy") if proxy else None
        self._client = httpx.Client(
            base_url=parse_url(url),
            headers=authorization(token),
            transport=ProxyTransport(route, verify=trust(ca)),
            timeout=_TIMEOUT_S,
            trust_env=False,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close()

    def fetch(self) -> Wall:
        name = str(self._client.base_url).rstrip("/")
        try:
            response = self._client.get("v1/wall")
        except httpx.HTTPError as error:
            raise CollectorError(f"cannot reach {name}: {error or 'timed out'}") from None
        if not response.is_success:
            reason = refusal_detail(response.content) or response.reason_phrase
            raise CollectorError(f"{name} answered {response.status_code}: {reason}")
        try:
            wall = Wall.model_validate_json(response.content)
        except ValidationError:
            raise CollectorError(f"{name} is not a Farend collector") from None
        points = [tile for tile in wall.points if fnmatchcase(tile.channel, self._channels)]
        alarms = [alarm for alarm in wall.alarms if fnmatchcase(alarm.channel, self._channels)]
        return Wall(time=wall.time, points=points, alarms=alarms)


def print_wall(wall: Wall) -> None:
    console = Console()
    if not console.is_terminal:
        console.width = _PIPED_WIDTH
    console.print(wall_table(wall, bars=not console.options.ascii_only))


def follow(source: WallSource, wall: Wall) -> None:
    """Redraw each second until Ctrl-C. While the collector is away, the last wall stays, dimmed."""
    with suppress(KeyboardInterrupt), Live(auto_refresh=False, screen=True) as live:
        bars = not live.console.options.ascii_only
        while True:
            try:
                wall = source.fetch()
                live.update(wall_table(wall, bars=bars), refresh=True)
            except CollectorError as error:
                last = Styled(wall_table(wall, bars=bars), "dim")
                live.update(Group(Text(f"NOT LIVE: {error}", "bold red"), last), refresh=True)
            time.sleep(1)
