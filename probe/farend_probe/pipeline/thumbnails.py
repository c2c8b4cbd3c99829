"""Which pictures become thumbnails: one from the middle of each second, the same at both ends.

They are kept for a while, reduced, so that the collector can ask for an alarm's worst second. Only
those that are due or asked for are coded.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from farend_probe.alignment.pictures import Match, OutputPicture
from farend_probe.link import ThumbnailLink
from farend_probe.media import Scaler
from farend_probe.media.webp import WebpEncoder, reduced
from farend_probe.picture import Picture
from farend_shared.protocol import Thumbnail
from farend_shared.thumbnails import allowance
from farend_shared.video import VideoFormat

_KEPT_S = 90
"""The default longest delay, the half minute that an alarm looks back over, and as much again."""
_KEPT_BYTES = 16 * 2**20
"""Of larger pictures, fewer seconds are kept."""
_REACH_FRAMES = 1.5
"""Around the forecast place of the chosen frame: half for its unknown phase, and one for a slip."""
_MOST_UNDECIDED = 48
_GUESS_ERROR_S = 3
"""Without a lock, an output knows the source's time only as often as fingerprints come."""


def chosen_position(video: VideoFormat, frames: float = math.inf) -> int:
    """Mid-second, which the key frames of a group of one or two seconds seldom fall on."""
    return int(min(round(video.frame_rate) // 2, frames - 1))


class _Kept(NamedTuple):
    picture: Picture
    input_run: int | None
    t_s: int
    frame: int | None


class Thumbnails:
    """One probe's recent pictures, and their way to the link."""

    def __init__(self, link: ThumbnailLink, budget_bps: int, *, live: bool) -> None:
        self._link, self._allowance, self._live = link, allowance(budget_bps), live
        self._scaler, self._encoder = Scaler(), WebpEncoder()
        self._kept: deque[_Kept] = deque(maxlen=_KEPT_S)
        self._turn: object = None
        """What the last routine thumbnail stood for."""

    def reduce(self, picture: Picture) -> Picture:
        return reduced(picture, self._allowance.width, self._scaler)

    def keep(self, small: Picture, input_run: int | None, index: int, frame: int | None) -> None:
        if self._kept and self._kept[-1].input_run != input_run:
            self._kept.clear()
        self._kept.append(kept := _Kept(small, input_run, index, frame))
        while len(self._kept) * small.y.nbytes * 3 // 2 > _KEPT_BYTES:
            self._kept.popleft()
        # Until a picture is paired its second is a guess, so its turn goes by its own time.
        turn = (small.time_s if frame is None else index) // self._allowance.interval_s
        if (frame is None, turn) != self._turn:
            self._turn = frame is None, turn
            self._link.send_thumbnail(*self._coded(kept))
        self.answer()

    def answer(self) -> None:
        """Send what the collector has asked for, if it is here."""
        for index in self._link.wanted_seconds():
            exact = (one for one in reversed(self._kept) if one.t_s == index)
            guessed = (
                one._replace(t_s=index)
                for one in reversed(self._kept)
                if one.frame is None and abs(one.t_s - index) <= _GUESS_ERROR_S
            )
            if found := next(exact, None) or next(guessed, None):
                self._link.send_thumbnail(*self._coded(found), wanted=True)

    def _coded(self, kept: _Kept) -> tuple[Thumbnail, bytes]:
        picture = kept.picture
        image = self._encoder.encode(picture, self._allowance.max_bytes)
        seen_s = picture.clock_s - self._link.started_s if self._live else picture.time_s
        label = Thumbnail(
            clock_ms=round(1000 * seen_s),
            size=len(image),
            index=kept.t_s,
            frame=kept.frame,
            input_run=kept.input_run,
        )
        return label, image


class InputThumbnails(Thumbnails):
    """An input knows each picture's place as it comes."""

    _held: tuple[Picture, int, int] | None = None

    def add(self, picture: Picture, index: int, frame: int, *, to_go: int) -> None:
        """`to_go` counts the frames up to the chosen one. A second that is short gives its last."""
        if self._held is not None and self._held[1] != index:
            self._release()
        if to_go >= 0:
            self._held = picture, index, frame
        if to_go == 0:
            self._release()

    def _release(self) -> None:
        assert self._held is not None
        (picture, index, frame), self._held = self._held, None
        self.keep(self.reduce(picture), None, index, frame)


class SourceGuess(NamedTuple):
    """What an output probe believes of its source when a picture comes."""

    input_run: int
    video: VideoFormat
    time_s: Callable[[OutputPicture], float]
    locked: bool


class OutputThumbnails(Thumbnails):
    """An output learns a picture's place seconds later, so it reduces the few that may be it."""

    def __init__(self, link: ThumbnailLink, budget_bps: int, *, live: bool) -> None:
        super().__init__(link, budget_bps, live=live)
        self._undecided: dict[int, _Kept] = {}
        """By the output frame's number, each labelled with the guess."""
        self._best: tuple[float, _Kept] | None = None
        """For the second in hand: the nearest to the chosen frame so far, and how near."""
        self._reduced_s = self._last_s = -math.inf

    def add(self, picture: Picture, output: OutputPicture, guess: SourceGuess | None) -> None:
        since_s, gap_s = picture.time_s - self._reduced_s, picture.time_s - self._last_s
        self._last_s = picture.time_s
        if guess is None or not guess.locked:
            if since_s >= 1:
                self._reduced_s = picture.time_s
                index = max(0, int(guess.time_s(output))) if guess else 0
                self.keep(self.reduce(picture), guess.input_run if guess else None, index, None)
            return
        time_s, rate = max(0.0, guess.time_s(output)), guess.video.frame_rate
        reach_s = _REACH_FRAMES * max(1 / rate, 1 / picture.format.frame_rate, min(gap_s, 1) / 2)
        # Pictures that come seldom or unevenly may all miss the middle.
        if abs(time_s % 1 - (chosen_position(guess.video) + 0.5) / rate) <= reach_s or since_s > 1:
            self._reduced_s = picture.time_s
            small = self.reduce(picture)
            self._undecided[output.number] = _Kept(small, guess.input_run, int(time_s), None)
            if len(self._undecided) > _MOST_UNDECIDED:
                self._decide(self._undecided.pop(next(iter(self._undecided))), math.inf)

    def pair(self, match: Match, video: VideoFormat) -> None:
        """Take each match, in order."""
        if not self._undecided and self._best is None:
            return
        kept, original = self._undecided.pop(match.picture.number, None), match.original
        if kept is None:
            self._release()
        elif original is None:
            self._decide(kept, math.inf)
        else:
            second, moved = original.second, match.displacement
            distance = abs(original.position + moved - chosen_position(video, second.frames))
            frame = max(0, original.number + moved)
            self._decide(kept._replace(t_s=second.index, frame=frame), distance)

    def _decide(self, kept: _Kept, distance: float) -> None:
        if self._best is not None and self._best[1].t_s != kept.t_s:
            self._release()
        if self._best is None or distance < self._best[0]:
            self._best = distance, kept

    def _release(self) -> None:
        best, self._best = self._best, None
        if best is not None:
            self.keep(*best[1])
