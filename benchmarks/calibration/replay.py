"""Calibration alone, on surveys that are decoded once: as for files, or on a simulated clock."""

import math
import pickle
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby, takewhile
from pathlib import Path

import numpy as np

from farend_probe.calibration.aligner import Aligner
from farend_probe.calibration.cues import read_cue, write_cue
from farend_probe.calibration.history import History
from farend_probe.calibration.sighting import Sighting, Verdict, sight
from farend_probe.media import open_source
from farend_probe.output_probe.timeline import Account, Timeline
from farend_probe.picture import Picture, Source
from farend_shared.ladder import interval_s
from farend_shared.messages import Cue, State
from farend_shared.profiles import choose_layers


@dataclass
class Outcome:
    verdicts: list[Verdict] = field(default_factory=list)
    decided_s: list[float] = field(default_factory=list)
    """The output's time when each verdict was given."""
    accounts: list[Account] = field(default_factory=list)
    locked_s: float | None = None
    state: State = State.SEARCHING

    def events(self) -> list[tuple[str, float, float]]:
        """Faults, joined across seconds."""
        joined: list[tuple[str, float, float]] = []
        for kind, start_s, end_s in sorted(
            (fault.kind.name.lower(), at + fault.start_ms / 1000, at + fault.end_ms / 1000)
            for account in self.accounts
            for at in [account.second.index]
            for fault in account.faults
        ):
            if joined and joined[-1][0] == kind and start_s <= joined[-1][2]:
                start_s = joined.pop()[1]
            joined.append((kind, start_s, end_s))
        return joined


def pictures(source: Source, longest_s: float) -> Iterator[Picture]:
    every = (item for item in source if isinstance(item, Picture))
    return takewhile(lambda picture: picture.time_s < longest_s, every)


def sightings(path: Path, cache: Path, longest_s: float = math.inf) -> list[Sighting]:
    kept = cache / f"{path.name}.surveys"
    if not kept.exists():
        seen: list[Sighting] = []
        with open_source(path) as source:
            for number, picture in enumerate(pictures(source, longest_s)):
                seen.append(sight(number, picture, seen[-1] if seen else None))
        kept.write_bytes(pickle.dumps(seen))
    return list(pickle.loads(kept.read_bytes()))


def replay(
    source: list[Sighting], output: list[Sighting], budget_bps: int, start_s: float | None = None
) -> Outcome:
    """With `start_s`, both ends are live, and the output begins that long after the source.

    A live cue waits for the input's next request and then for the output's, half a turn later.
    """
    video, turn_s = source[0].format, interval_s(budget_bps)
    layers = choose_layers(video, None, budget_bps, strict=False)
    cues: deque[Cue] = deque()
    for index, group in groupby(source, lambda one: int(one.time_s + 1e-3)):
        frames = list(group)
        surveys, times_s = [one.survey for one in frames], np.array([one.time_s for one in frames])
        cues.append(write_cue(video, index, frames[0].number, surveys, times_s, layers))
    now_s = math.inf

    def fetch(_: float) -> None:
        while cues and (math.floor((cues[0].index + 1) / turn_s) + 1.5) * turn_s <= now_s:
            history.add(read_cue(video, cues.popleft()))
        history.ended = not cues

    history, outcome = History(video, fetch), Outcome()
    aligner = Aligner(history, max_delay_s=30, live=start_s is not None)
    timeline = Timeline(history, outcome.accounts.append)

    def take(verdicts: list[Verdict], time_s: float) -> None:
        outcome.verdicts += verdicts
        outcome.decided_s += [time_s] * len(verdicts)
        for verdict in verdicts:
            timeline.add(verdict)
        if aligner.state is State.LOCKED and outcome.locked_s is None:
            outcome.locked_s = time_s

    due_s, time_s = 0.0, 0.0
    for sighting in output:
        aligner.pending.append(sighting)
        if (time_s := sighting.time_s) >= due_s:
            now_s = math.inf if start_s is None else start_s + time_s
            take(aligner.step(), time_s)
            due_s = time_s + aligner.step_s
    while cues and start_s is not None:
        time_s += aligner.step_s
        now_s = start_s + time_s
        fetch(now_s)
        take(aligner.step(), time_s)
    take(aligner.interrupt(last=True), time_s)
    timeline.flush()
    outcome.state = aligner.state
    return outcome
