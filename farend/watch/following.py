"""Following a collector's wall from a terminal."""

import time
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Self

import httpx
from pydantic import ValidationError
from rich.console import Console, Group
from rich.live import Live
from rich.styled import Styled
from rich.text import Text

from farend.watch.table import wall_table
from farend_collector.control_room.wall import Wall
from farend_probe.uplink.endpoint import authorization, parse_url, refusal_detail, trust
from farend_shared.errors import CollectorError

_TIMEOUT_S = 10
_PIPED_WIDTH = 200


class WallSource:
    """One collector's wall, narrowed to the channels that match a pattern."""

    def __init__(self, url: str, channels: str, token: str | None, ca: Path | None) -> None:
        self._channels = channels
        self._client = httpx.Client(
            base_url=parse_url(url),
            headers=authorization(token),
            verify=trust(ca),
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
