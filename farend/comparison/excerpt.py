"""A part of a long reference: chosen by hand, or found from a short output's pictures."""

import math
from collections import deque
from collections.abc import Iterator
from itertools import groupby, takewhile
from statistics import median
from typing import NamedTuple

import numpy as np

from farend_collector import Report
from farend_probe.alignment.aligner import SHORTEST_S, Aligner
from farend_probe.alignment.history import SourceHistory
from farend_probe.alignment.pictures import (
    Certainty,
    Match,
    MatchState,
    OutputPicture,
    reduce_output,
)
from farend_probe.alignment.search import LONG_WINDOW_S
from farend_probe.fingerprint.coding import ReferenceSecond, read_fingerprint, write_fingerprint
from farend_probe.fingerprint.reduction import ReducedPicture, reduce_picture
from farend_probe.media import Scaler
from farend_probe.picture import NoSignal, Picture, Source
from farend_shared.errors import UsageError
from farend_shared.families.fingerprint import FINGERPRINT_LAYERS
from farend_shared.protocol import MAX_SECOND_FRAMES
from farend_shared.units import parse_duration
from farend_shared.video import VideoFormat

LONGEST_S = 24 * 3600
"""Of a reference that is searched, or that a part is chosen from."""
_BLOCK_S = 120
"""So much of the reference is held and searched at a time."""
_SOUGHT_S = 64
"""The windows that are looked for come from so much of the output's start."""
_WINDOWS = 3
_SAME_PLACE_S = 2.0
_LIKE_A_COPY = 1.5
"""In grey levels: signatures differ by less after any but the heaviest coding."""
_SHORT = 0.5
"""An output of up to this share of the reference's length may be an excerpt."""
_LEAST_LATE_S = 1.0
"""One that begins sooner cannot be told from a whole output that was cut short."""
_MARGIN_S = 5.0
"""Measured before an excerpt, in case it dropped frames ahead of the window that was found."""
_USUAL_DELAY_S = 30
"""The default of `--max-delay`. One that is set lower is meant as a limit."""
_UNFOUND = ("mismatch", "searching")
_ROUNDING_S = 1e-3
"""As the input probe allows, in placing a picture in its second."""


class Part(NamedTuple):
    """In the reference's own time."""

    start_s: float = 0.0
    end_s: float = math.inf

    def __str__(self) -> str:
        end = "its end" if math.isinf(self.end_s) else f"{self.end_s:g} s"
        return f"from {self.start_s:g} s to {end}"


WHOLE = Part()


def parse_part(start: str | float | None, end: str | float | None) -> Part:
    part = Part(0.0 if start is None else _parse(start), math.inf if end is None else _parse(end))
    if part.end_s <= part.start_s:
        raise UsageError(f"the part {part} is empty: --to must be later than --from")
    return part


def _parse(time: str | float) -> float:
    *larger, last = str(time).strip().split(":")
    try:
        seconds = parse_duration(last)
        if len(larger) > 2 or (larger and seconds >= 60) or not all(map(str.isdecimal, larger)):
            raise ValueError
        seconds += sum(int(count) * 60**n for n, count in enumerate(reversed(larger), 1))
    except (UsageError, ValueError, OverflowError):
        raise UsageError(
            f"{str(time)[:40]!r} is not a time; write it like 90, 1.5min or 0:01:30"
        ) from None
    if seconds > LONGEST_S:
        raise UsageError(f"a part must lie in the first {LONGEST_S // 3600} hours, unlike {time}")
    return seconds


class CutSource:
    """A `Source` with only the pictures of a part. They keep their times."""

    def __init__(self, whole: Source, part: Part) -> None:
        self.live, self.rewindable, self.stop = whole.live, whole.rewindable, whole.stop
        self.skipped = 0
        """The pictures before the part."""
        self._whole, self._part = whole, part

    @property
    def duration_s(self) -> float | None:
        whole_s = self._whole.duration_s
        return whole_s and max(min(whole_s, self._part.end_s) - self._part.start_s, 0)

    @property
    def notes(self) -> tuple[str, ...]:
        return self._whole.notes

    def __iter__(self) -> Iterator[Picture | NoSignal]:
        self.skipped, begun, time_s = 0, False, 0.0
        for item in self._whole:
            if isinstance(item, Picture):
                if (time_s := item.time_s + _ROUNDING_S) >= self._part.end_s:
                    break
                begun = time_s >= self._part.start_s
                self.skipped += not begun
            if begun:
                yield item
        if self.skipped and not begun:
            ends = f": it ends at {time_s:.1f} s" if time_s < self._part.start_s else ""
            raise UsageError(f"the reference has no picture {self._part}{ends}")


class _Place(NamedTuple):
    """Where one window of the output was found."""

    window: int
    start_s: float
    """The reference's time at the output's first picture."""
    certainty: Certainty
    error: float
    """In grey levels."""


class Scope:
    """Which of the reference is measured against an output, and which the report covers."""

    def __init__(self, chosen: Part, max_delay_s: float) -> None:
        self.measured = self._chosen = chosen
        self.could_search = False
        """A search was left out only because a file does not state its length."""
        self._max_delay_s = max_delay_s
        self._searched = self._is_excerpt = False
        self._short_s: float | None = None
        """The length of a short output that begins where the reference does."""
        self._delays_s: list[float] = []
        """At the output's first paired picture, and at its last."""
        self._output_s = 0.0

    def choose(self, reference: Source, output: Source, *, search: bool, anyway: bool) -> None:
        """With `anyway`, an output is looked for even where lengths are unknown."""
        part = CutSource(reference, self._chosen)
        whole_s, part_s, output_s = reference.duration_s, part.duration_s, output.duration_s
        if whole_s and part_s and output_s and 2 * output_s > whole_s + part_s:
            self.measured = WHOLE  # It is of the whole reference, so only the report is cut.
            return
        is_confined = self._max_delay_s < _USUAL_DELAY_S
        if is_confined or not (search and reference.rewindable and output.rewindable):
            return
        if part_s is None or output_s is None:
            is_short, self.could_search = anyway, not anyway
        else:
            is_short = output_s <= _SHORT * part_s
            anyway = part_s - output_s > self._max_delay_s
        if not (is_short or anyway):
            return
        self._searched = True
        if (start_s := find_start_s(part, output)) is None:
            return
        late_s = start_s - self._chosen.start_s
        if late_s >= (_LEAST_LATE_S if is_short else self._max_delay_s):
            self._is_excerpt = True
            end_s = start_s + (output_s or math.inf) + self._max_delay_s
            # Too few frames to lock are paired in order, so the part must begin with them.
            if output_s is None or output_s > SHORTEST_S + 1:
                start_s = math.floor(start_s - _MARGIN_S)
            self.measured = Part(max(start_s, self._chosen.start_s), min(end_s, self._chosen.end_s))
        elif is_short and output_s:
            self._short_s = start_s + output_s

    def add(self, match: Match) -> None:
        self._output_s = match.picture.time_s
        if match.original is not None and match.state is MatchState.SOURCE:
            delay_s = match.picture.time_s - match.original.time_s
            self._delays_s = [*(self._delays_s[:1] or [delay_s]), delay_s]

    @property
    def reported(self) -> Part:
        if not self._is_excerpt:
            return self._chosen
        if not self._delays_s:
            return self.measured
        first_s, last_s = self._delays_s
        start_s = max(round(-first_s, 2), self.measured.start_s)
        return Part(start_s, max(self._output_s - last_s + 2 * _ROUNDING_S, start_s))

    def annotate(self, report: Report, skipped: int) -> Report:
        """With its notes, and a delay that counts the `skipped` pictures of the reference."""
        found, notes = report.calibration, []
        if found.delay_frames is not None:
            found = found.model_copy(update={"delay_frames": found.delay_frames - skipped})
        if self._is_excerpt and self._delays_s:
            part = Part(*(round(time_s, 1) for time_s in self.reported))
            notes.append(f"The output is an excerpt of the reference, {part}. No more is counted.")
        elif self._chosen != WHOLE:
            notes.append(f"Only the part of the reference {self._chosen} is counted.")
        if self._short_s is not None and report.score is not None:
            notes.append(
                f"The output ends at {self._short_s:.1f} s of the reference. If it is an excerpt"
                f" and was not cut short, give --to {self._short_s:.1f}"
            )
        if report.score is None and report.state in _UNFOUND and not report.events:
            notes.append(self._on_failure())
        return report.model_copy(update={"calibration": found, "notes": report.notes + notes})

    def _on_failure(self) -> str:
        if self._searched:
            return (
                f"The output's first {_SOUGHT_S} s were not found in the reference, within"
                " --max-delay of its start or further in. If it is there, give --from and --to."
            )
        return (
            f"The output was not found within {self._max_delay_s:g} s of the reference, either way."
            " If it is further off, raise --max-delay, or give --from and --to."
        )


def find_start_s(reference: Source, output: Source) -> float | None:
    """The time in the reference at which the output begins, if it shows any of it.

    The search ends at a place where the output fits like a copy, and otherwise takes the best.
    """
    windows = _liveliest(output)
    places: list[_Place] = []
    for video, block in _blocks(reference):
        found = (_place(n, window, video, block) for n, window in enumerate(windows))
        places += filter(None, found)
        best = max((_around(one, places) for one in places), key=_standing, default=[])
        sure = {p.window for p in best if p.certainty is Certainty.SURE and p.error < _LIKE_A_COPY}
        if len(sure) == len(windows):
            break
    best = max((_around(one, places) for one in places), key=_standing, default=[])
    return min(best, key=lambda one: one.window).start_s if best else None


def _around(place: _Place, places: list[_Place]) -> list[_Place]:
    return [one for one in places if abs(one.start_s - place.start_s) < _SAME_PLACE_S]


def _standing(places: list[_Place]) -> tuple[int, float]:
    moving = {one.window for one in places if one.certainty > Certainty.STILL}
    return len(moving), -min(one.error for one in places)


def _pictures(source: Source, until_s: float) -> Iterator[Picture]:
    pictures = (item for item in source if isinstance(item, Picture))
    return takewhile(lambda picture: picture.time_s < until_s, pictures)


def _liveliest(output: Source) -> list[list[OutputPicture]]:
    """The windows with most motion, since an output may open with a slate or with black."""

    def motion(window: list[OutputPicture]) -> float:
        return sum(min(one.step, 1) for one in window if not one.flat)

    windows: list[list[OutputPicture]] = []
    number = 0
    pictures = _pictures(output, _SOUGHT_S)
    for _, group in groupby(pictures, lambda one: (one.time_s // LONG_WINDOW_S, one.format)):
        window: list[OutputPicture] = []
        for picture in group:
            window.append(reduce_output(number, picture, window[-1] if window else None))
            number += 1
        windows = sorted([*windows, window], key=motion, reverse=True)[:_WINDOWS]
    lively = [one for one in windows if motion(one) >= motion(windows[0]) / 3]
    return sorted(lively, key=lambda window: window[0].time_s)


def _blocks(reference: Source) -> Iterator[tuple[VideoFormat, list[ReferenceSecond]]]:
    """Each begins with the end of the last, so that any window lies whole in one."""
    overlap = math.ceil(LONG_WINDOW_S) + 2
    block: deque[ReferenceSecond] = deque(maxlen=_BLOCK_S + overlap)
    video, scaler, number, fresh = None, Scaler(), 0, 0
    pictures = _pictures(reference, LONGEST_S)
    for index, group in groupby(pictures, lambda one: int(one.time_s + _ROUNDING_S)):
        reductions: list[ReducedPicture] = []
        times_s: list[float] = []
        for picture in group:
            video, luma = video or picture.format, picture.y
            if luma.shape != (video.height, video.width):
                luma = scaler.scale(picture, picture.format.whole, video.width, video.height)[0]
            if len(times_s) < MAX_SECOND_FRAMES:
                reductions.append(reduce_picture(luma))
                times_s.append(picture.time_s)
        assert video is not None
        layers = len(FINGERPRINT_LAYERS)
        written = write_fingerprint(video, index, number, reductions, np.array(times_s), layers)
        block.append(read_fingerprint(video, written))
        number, fresh = number + len(times_s), fresh + 1
        if index >= block[-fresh].index + _BLOCK_S - 1:
            yield video, list(block)[-fresh - overlap :]
            fresh = 0
    if video is not None and fresh:
        yield video, list(block)[-fresh - overlap :]


def _place(
    number: int, window: list[OutputPicture], video: VideoFormat, block: list[ReferenceSecond]
) -> _Place | None:
    history = SourceHistory(video, lambda _: None)
    for second in block:
        history.add(second)
    history.ended = True
    reach_s = history.end_s - history.origin_s + _SOUGHT_S
    aligner = Aligner(history, max_delay_s=reach_s, live=False)
    for picture in window:
        picture.repeats_before = ()
        aligner.add(picture)
    matches = [one for one in aligner.interrupt() if one.state is not MatchState.REPEAT]
    paired = [
        (one.original.time_s - one.picture.time_s, one.registration.certainty, one.coding_error)
        for one in matches
        if one.state is MatchState.SOURCE and one.original and one.registration
    ]
    if 2 * len(paired) <= len(matches):
        return None
    starts_s, certainties, errors = zip(*paired, strict=True)
    return _Place(number, median(starts_s), max(certainties), median(errors))
