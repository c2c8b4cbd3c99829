"""Alignment alone, on pictures that are reduced once: as for files, or on a simulated clock."""

import math
import pickle
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path

import numpy as np

from farend_probe.alignment.aligner import Aligner
from farend_probe.alignment.history import SourceHistory
from farend_probe.alignment.pictures import Match, OutputPicture, reduce_output
from farend_probe.fingerprint.coding import read_fingerprint, write_fingerprint
from farend_probe.media import open_source
from farend_probe.media.deinterlacing import Deinterlacer
from farend_probe.media.fields import FieldMatcher
from farend_probe.picture import Picture
from farend_probe.pipeline.timeline import ShownSecond, SourceTimeline
from farend_shared.budget import choose_layers
from farend_shared.events import EventKind
from farend_shared.profiles import interval_s
from farend_shared.protocol import Fingerprint, State
from farend_shared.video import VideoFormat


@dataclass
class Outcome:
    matches: list[Match] = field(default_factory=list)
    decided_s: list[float] = field(default_factory=list)
    """The output's time when each match was given."""
    accounts: list[ShownSecond[None]] = field(default_factory=list)
    locked_s: float | None = None
    state: State = State.SEARCHING

    def events(self) -> list[tuple[str, float, float]]:
        """Faults, joined across seconds."""
        joined: list[tuple[str, float, float]] = []
        for kind, start_s, end_s in sorted(
            (EventKind(fault.kind).key, at + fault.start_ms / 1000, at + fault.end_ms / 1000)
            for account in self.accounts
            for at in [account.second.index]
            for fault in account.faults
        ):
            if joined and joined[-1][0] == kind and start_s <= joined[-1][2]:
                start_s = joined.pop()[1]
            joined.append((kind, start_s, end_s))
        return joined


def reduce_file(path: Path, source: VideoFormat | None = None) -> list[OutputPicture]:
    """Given the source's format, fields are treated as an output probe would treat them."""
    seen: list[OutputPicture] = []
    fields = FieldMatcher()
    with open_source(path) as opened:
        frames = (one for one in opened if isinstance(one, Picture))
        for number, picture in enumerate(Deinterlacer().over(opened, source) if source else frames):
            matched = fields.match(picture, source or picture.format).to_align
            seen.append(reduce_output(number, matched, seen[-1] if seen else None))
    return seen


def cached(kept: Path, make: Callable[[], list[OutputPicture]]) -> list[OutputPicture]:
    if not kept.exists():
        partial = kept.with_suffix(".part")
        partial.write_bytes(pickle.dumps(make()))
        partial.rename(kept)
    return list(pickle.loads(kept.read_bytes()))


def reduced(path: Path, cache: Path) -> list[OutputPicture]:
    return cached(cache / f"{path.name}.reduced", lambda: reduce_file(path))


def replay(
    source: list[OutputPicture],
    output: list[OutputPicture],
    budget_bps: int,
    start_s: float | None = None,
) -> Outcome:
    """With `start_s`, both ends are live, and the output begins that long after the source.

    A live fingerprint waits for the input's next request, and half a turn for the output's.
    """
    video, turn_s = source[0].format, interval_s(budget_bps)
    layers = choose_layers(video, None, budget_bps, strict=False)
    fingerprints: deque[Fingerprint] = deque()
    for index, group in groupby(source, lambda one: int(one.time_s + 1e-3)):
        frames = list(group)
        reductions, times_s = (
            [one.reduced for one in frames],
            np.array([one.time_s for one in frames]),
        )
        fingerprints.append(
            write_fingerprint(video, index, frames[0].number, reductions, times_s, layers)
        )
    now_s = math.inf

    def fetch(_: float) -> None:
        while (
            fingerprints
            and (math.floor((fingerprints[0].index + 1) / turn_s) + 1.5) * turn_s <= now_s
        ):
            history.add(read_fingerprint(video, fingerprints.popleft()))
        history.ended = not fingerprints

    history, outcome = SourceHistory(video, fetch), Outcome()
    aligner = Aligner(history, max_delay_s=30, live=start_s is not None)
    timeline = SourceTimeline(history, outcome.accounts.append)

    def take(matches: list[Match], time_s: float) -> None:
        outcome.matches += matches
        outcome.decided_s += [time_s] * len(matches)
        for match in matches:
            timeline.add(match, None)
        if aligner.state is State.MISMATCH:
            end_s = aligner.source_time_s(output[0]) + time_s - output[0].time_s
            timeline.mark(State.MISMATCH, 0, end_s - 2, aligner.fault_of)
        if aligner.state is State.LOCKED and outcome.locked_s is None:
            outcome.locked_s = time_s

    due_s, time_s = 0.0, 0.0
    for picture in output:
        aligner.add(replace(picture, repeats_before=()))
        if (time_s := picture.time_s) >= due_s:
            now_s = math.inf if start_s is None else start_s + time_s
            take(aligner.step(), time_s)
            due_s = time_s + aligner.step_s
    while fingerprints and start_s is not None:
        time_s += aligner.step_s
        now_s = start_s + time_s
        fetch(now_s)
        take(aligner.step(), time_s)
    take(aligner.interrupt(last=True), time_s)
    timeline.flush()
    outcome.state = aligner.state
    return outcome
