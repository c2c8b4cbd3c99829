"""The summary of any number of seconds. Digests merge, so a roll-up can stand for its seconds."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import islice

from pydantic import AliasChoices, Field

from farend_collector.results import Alignment, Result, WorstRegion
from farend_collector.scoring.comparison import TOTAL
from farend_collector.scoring.measurement import Measurement, main_cause, pool
from farend_collector.scoring.registry import COUNTS
from farend_collector.scoring.second import Second
from farend_collector.store.records import Packed, read_format_key, state_name
from farend_shared.events import Effect, EventKind
from farend_shared.protocol import State
from farend_shared.video import VideoFormat

ERRORED_BELOW = 50.0
WORST_MOMENTS = 5
MEDIAN_FIELDS = (
    "delay_frames",
    "delay_s",
    "delay_uncertainty_s",
    "shift_x",
    "shift_y",
    "gain",
    "offset",
    "fields_swapped",
    "assumed",
)
"""The fields of an `Alignment` that are summarised by their median."""
GUESSED = "still_"
"""Marks the tallies of still seconds, whose alignment counts only when there is no other."""

UNPAIRED = (State.MISMATCH, State.NO_SIGNAL)
"""The states in which the viewer is known not to have had the programme."""

_MODEL = "model "
_VIDEO = "video "
_LASTING = "lasting "
_MOMENT_S = 10
"""Each stretch this long gives at most one moment, so that one fault cannot fill the list."""
_OUTAGES = {kind.key for kind in EventKind if kind.effect is Effect.UNAVAILABLE}
_ERRORS = {kind.key for kind in EventKind if kind.effect is not Effect.NONE}
_COUNTED = "_seconds"
"""Marks the count of the seconds behind a sum."""
_MERGED_AT_ONCE = 600


class WorstSecond(Result):
    t_s: int = Field(validation_alias=AliasChoices("t_s", "slice"))
    utc_ms: int
    score: float
    cause: str | None = None
    region: WorstRegion | None = None


class Digest(Packed):
    effort = 6

    sums: dict[str, float] = Field(default_factory=dict)
    """Seconds in each state and of each kind, and the totals behind means."""
    tallies: dict[str, list[tuple[float, int]]] = Field(default_factory=dict)
    """For each quantity that has percentiles: its values, and how often each came."""
    measurement: Measurement | None = None
    alignment: Alignment | None = None
    """The latest."""
    worst: tuple[WorstSecond, ...] = ()

    @property
    def models(self) -> list[str]:
        return [name.removeprefix(_MODEL) for name in self.sums if name.startswith(_MODEL)]

    @property
    def video(self) -> VideoFormat | None:
        """The output's format for most of the seconds that record one."""
        names = [name for name in self.sums if name.startswith(_VIDEO)]
        return read_format_key(max(names, key=self.count).removeprefix(_VIDEO)) if names else None

    @property
    def lasting_damage(self) -> dict[tuple[int, int], dict[int, int]]:
        """By a damage map's columns and rows, and then by cell: the seconds of lasting damage."""
        found: dict[tuple[int, int], dict[int, int]] = defaultdict(dict)
        for name in (name for name in self.sums if name.startswith(_LASTING)):
            columns, rows, cell = map(int, name.removeprefix(_LASTING).split())
            found[columns, rows][cell] = self.count(name)
        return found

    @property
    def means(self) -> dict[str, float]:
        """Of every figure, over the seconds that have it. A count is left as its total."""
        names = (name.removesuffix(_COUNTED) for name in self.sums if name.endswith(_COUNTED))
        totals = {name: total for name, total in self.sums.items() if name.startswith(TOTAL)}
        return totals | {
            name: self.sums[name] / (1 if name in COUNTS else self.sums[name + _COUNTED])
            for name in names
        }

    def count(self, name: str) -> int:
        return round(self.sums.get(name, 0))

    def mean(self, name: str) -> float | None:
        count = self.sums.get(name + _COUNTED)
        return self.sums[name] / count if count else None

    def percentile(self, name: str, percent: float) -> float | None:
        """The least value that so many percent of the seconds do not exceed."""
        tally = sorted(self.tallies.get(name, ()))
        remaining = sum(count for _, count in tally) * percent / 100
        for value, count in tally:
            remaining -= count
            if remaining <= 0:
                return value
        return None


def digest_of(index: int, utc_ms: int, second: Second) -> Digest:
    """The digest of one second."""
    if second.frameless:
        return Digest(sums={"seconds": 1})
    kinds = {part.kind for part in second.faults}
    sums: dict[str, float] = {"seconds": 1, state_name(second.state): 1}
    means: dict[str, float | None] = {"channel_bytes": second.channel_bytes}
    prefix = GUESSED if second.state == State.STILL else ""
    values = {prefix + name: getattr(second.alignment, name, None) for name in MEDIAN_FIELDS}
    worst: tuple[WorstSecond, ...] = ()
    if second.video:
        sums[_VIDEO + second.video] = 1
    means |= second.figures
    if second.skipped:
        sums["skipped"] = second.skipped
    if kinds & _ERRORS or (second.measurement and second.measurement.score < ERRORED_BELOW):
        sums["errored"] = 1
    if found := second.measurement:
        means["score"] = found.score
        sums[_MODEL + found.model] = 1
        values["score"] = round(found.score, 1)
        sums["available"] = not kinds & _OUTAGES
        sums["scored_unpaired"] = second.state in UNPAIRED
        if grid := found.damage_map:
            sums |= {f"{_LASTING}{grid.columns} {grid.rows} {n}": 1 for n in found.lasting_damage}
        cause, region = main_cause(found), found.worst_region
        worst = (
            WorstSecond(t_s=index, utc_ms=utc_ms, score=found.score, cause=cause, region=region),
        )
    for name, value in means.items():
        if value is not None:
            sums |= {name: value} if name.startswith(TOTAL) else {name: value, name + _COUNTED: 1}
    return Digest(
        sums=sums,
        tallies={name: [(value, 1)] for name, value in values.items() if value is not None},
        measurement=found,
        alignment=second.alignment,
        worst=worst,
    )


def merge(digests: Iterable[Digest]) -> Digest:
    """The digest of them all, given oldest first. Memory does not grow with their number."""
    remaining = iter(digests)
    merged: list[Digest] = []
    while some := list(islice(remaining, _MERGED_AT_ONCE)):
        merged = [_merge(merged + some)]
    return merged[0] if merged else Digest()


def _merge(digests: list[Digest]) -> Digest:
    sums: dict[str, float] = defaultdict(float)
    tallies: dict[str, Counter[float]] = defaultdict(Counter)
    for digest in digests:
        for name, amount in digest.sums.items():
            sums[name] += amount
        for name, tally in digest.tallies.items():
            counts = tallies[name]
            for value, count in tally:
                counts[value] += count
    measurements = [digest.measurement for digest in digests if digest.measurement]
    return Digest(
        sums=sums,
        tallies={name: list(counts.items()) for name, counts in tallies.items()},
        measurement=pool(measurements) if measurements else None,
        alignment=next((d.alignment for d in reversed(digests) if d.alignment), None),
        worst=_worst(second for digest in digests for second in digest.worst),
    )


def _worst(seconds: Iterable[WorstSecond]) -> tuple[WorstSecond, ...]:
    chosen: dict[int, WorstSecond] = {}
    for second in sorted(seconds, key=lambda second: second.score):
        chosen.setdefault(second.t_s // _MOMENT_S, second)
    return tuple(chosen.values())[:WORST_MOMENTS]
