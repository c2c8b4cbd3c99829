"""The wall, drawn for a terminal."""

from rich.table import Table
from rich.text import Text

from farend_collector.control_room.alarms.rules import Severity
from farend_collector.control_room.wall import Tile, Wall

_BARS = "▁▂▃▄▅▆▇█"
_SPARKLINE_WIDTH = 12
_GRADE_STYLES = {"excellent": "green", "good": "green", "fair": "yellow"}
_SEVERITY_STYLES = {Severity.WARNING: "cyan", Severity.MINOR: "yellow", Severity.MAJOR: "red"}


def wall_table(wall: Wall, *, bars: bool = True) -> Table:
    """A row for each point. `bars` needs a terminal that can show block characters."""
    table = Table(
        title=f"{wall.time:%H:%M:%S} UTC   points: {len(wall.points)}   alarms: {len(wall.alarms)}",
        title_justify="left",
        title_style="dim",
        box=None,
        pad_edge=False,
    )
    table.add_column("Point", overflow="fold")
    table.add_column("Score", no_wrap=True)
    table.add_column("State", no_wrap=True)
    table.add_column("Last minute" if bars else "", no_wrap=True)
    table.add_column("Why", overflow="fold")
    for tile in wall.points:
        style = "dim" if tile.stale else _GRADE_STYLES.get(tile.grade or "", "red")
        score = "  -" if tile.score is None else f"{tile.score:3.0f} {tile.grade}"
        late = tile.stale and tile.score is not None and tile.state != "ended"
        table.add_row(
            Text(f"{tile.channel} / {tile.point or '-'}"),
            Text(score, style),
            Text("stale" if late else tile.state.replace("_", " ")),
            Text(_sparkline(tile.sparkline) if bars else "", style),
            Text(", ").join(_reasons(tile, wall)),
        )
    return table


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
    if tile.cause:
        reasons.append(Text(f"{tile.cause.replace('_', ' ')} -{tile.cause_points:.0f}"))
    if tile.adapted:
        reasons.append(Text(f"profile adapted to {tile.profile}", "cyan"))
    return reasons
