"""What the demo prints. Every score and alarm in it is read from the collector's REST API."""

import logging
import signal
import threading
from collections import defaultdict
from statistics import fmean, median
from typing import Any, Self

import httpx

from farend.demo.story import CHANNEL, GOOD_POINT, POINTS, Act, Story
from farend_shared.units import format_rate

log = logging.getLogger(__name__)

_POLL_S = 0.5
_BAR_WIDTH = 10
_LAG_S = 4
"""How long a second that one point has waits for the other."""

Json = dict[str, Any]


class Commentary:
    """Prints each second as it is scored, from its own thread inside a `with` block."""

    def __init__(self, url: str, story: Story) -> None:
        self.start_s: int | None = None
        """The second of the source at which the story began."""
        self.video_bps: dict[int, int] = {}
        """The good point's bit rate in each second of the source, until that is printed."""
        self.scored = threading.Event()
        self._client = httpx.Client(base_url=f"{url}/v1", trust_env=False, timeout=10)
        self._story = story
        self._seconds: dict[str, dict[int, Json]] = {point: {} for point in POINTS}
        self._next_s = 0
        self._act: Act | None = None
        self._scores: dict[tuple[str, str], list[float]] = defaultdict(list)
        self._delays_s: dict[str, list[float]] = defaultdict(list)
        self._alarms: dict[str, Json] = {}
        self._points: dict[str, Json] = {}
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._follow, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()
        self._client.close()

    def _follow(self) -> None:
        last = False
        while not last:
            last = self._stopping.wait(_POLL_S)
            try:
                self._read_points()
                printed_s = self._next_s
                self._print_seconds(lag_s=0 if last else _LAG_S)
                # An alarm can be ahead of the slower point; it reads better after its second.
                if last or self._next_s > printed_s:
                    self._print_alarms()
            except httpx.HTTPError as error:  # A collector that has died is reported as such.
                log.debug("cannot read the collector: %s", error)
            except BrokenPipeError:  # Nobody is reading any more, as after `| head`.
                signal.raise_signal(signal.SIGINT)
                return

    def _get(self, path: str, **query: Any) -> Any:
        return self._client.get(path, params=query).raise_for_status().json()

    def _read_points(self) -> None:
        for point in self._get(f"/channels/{CHANNEL}")["points"]:
            name = point["name"]
            if point["score"] is not None:
                self._points[name] = point
            history = self._get(
                f"/channels/{CHANNEL}/points/{name}/timeline", **{"from": self._next_s}
            )
            self._seconds[name] = {int(entry["t_s"]): entry for entry in history["timeline"]}
        if len(self._points) == len(POINTS):
            self.scored.set()

    def _print_seconds(self, lag_s: int) -> None:
        newest = [max(seconds, default=-1) for seconds in self._seconds.values()]
        while self._next_s <= max(min(newest), max(newest) - lag_s):
            if self.start_s is None:
                return
            if 0 <= self._next_s - self.start_s < self._story.end_s:
                self._print_second(self._next_s, self._next_s - self.start_s)
            self.video_bps.pop(self._next_s, None)
            self._next_s += 1

    def _print_second(self, source_s: int, story_s: int) -> None:
        act = self._story.act_at(story_s)
        if act != self._act:
            self._act = act
            print(f"-- {act.caption}")
        cells = []
        for point in POINTS:
            entry = self._seconds[point].get(source_s, {"state": "silent", "score": None})
            if entry["score"] is not None and story_s < self._story.length_s:
                self._scores[act.name, point].append(entry["score"])
                if entry["delay_s"] is not None:
                    self._delays_s[point].append(entry["delay_s"])
            cells.append(f"{point} {_gauge(entry)}")
        rate = format_rate(self.video_bps.get(source_s, 0))
        print(f"{story_s:4d} s  {cells[0]} at {rate:>11}   {cells[1]}", flush=True)

    def _print_alarms(self) -> None:
        for alarm in reversed(self._get("/alarms")["alarms"]):
            known, self._alarms[alarm["id"]] = self._alarms.get(alarm["id"]), alarm
            what = f"{alarm['kind']} on {alarm['point'] or 'the input'}"
            if known is None:
                print(f"!! Alarm raised: {what}. {alarm['message']}", flush=True)
            if alarm["cleared_at"] and not (known and known["cleared_at"]):
                print(f"!! Alarm cleared: {what}.", flush=True)

    def print_summary(self) -> bool:
        """Say what was measured, and return whether anything was."""
        if not self._scores:
            print("Nothing was scored.")
            return False
        print(f"\n{'Mean score':16}" + "".join(f"{point:>11}" for point in POINTS))
        for act in self._story.acts:
            scores = [self._scores[act.name, point] for point in POINTS]
            if any(scores):
                means = (f"{fmean(found):11.1f}" if found else f"{'-':>11}" for found in scores)
                print(f"  {act.name:14}" + "".join(means))
        for name, point in sorted(self._points.items(), key=lambda item: item[0] != GOOD_POINT):
            print(f"{name}: {_describe(point['probe'], self._delays_s[name])}")
        cleared = sum(alarm["cleared_at"] is not None for alarm in self._alarms.values())
        pictured = sum(bool((one["evidence"] or {}).get("output")) for one in self._alarms.values())
        print(f"Alarms: {len(self._alarms)} raised, {cleared} cleared, {pictured} with a picture.")
        return True


def _gauge(entry: Json) -> str:
    if entry["score"] is None:
        return f"{entry['state']:{_BAR_WIDTH + 6}}"
    filled = round(entry["score"] / 100 * _BAR_WIDTH)
    return f"{entry['score']:5.1f} {'#' * filled:.<{_BAR_WIDTH}}"


def _describe(probe: Json, delays_s: list[float]) -> str:
    delay = f"{median(delays_s):.2f} s behind the source; " if delays_s else ""
    used, budget = format_rate(probe["used_bps"]), format_rate(probe["budget_bps"])
    return f"{delay}side channel {used} of {budget}."
