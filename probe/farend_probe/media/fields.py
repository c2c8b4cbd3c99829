"""What the pictures themselves say of their fields: interlace, whatever the flags, and pulldown.

Interlace is judged as FFmpeg's `idet` judges it, by how combed a frame is, and how combed it would
be with one field taken from the frame before. Fine horizontal detail looks combed too, but alike
whichever field is taken. Only fields from different moments make the two differ.
"""

from collections import deque
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_probe.kernel import kernel, subkernel
from farend_probe.picture import Picture, Plane, flat
from farend_shared.video import Scan, VideoFormat

_LINES_TO_SCREEN = 8
_LINES_TO_JUDGE = 24
_LINES_TO_MATCH = 96
_WATCH_EVERY = 17
"""Frames. It shares no factor with the length of any common cadence."""
_CLOSE_LOOK = 3
"""Frames. In 3:2 pulldown, the next sign of interlace comes within so many."""
_VOTES = 12
_LEAST_VOTES = 4
# These were chosen on eight clips of the corpus, and checked on others.
_NOISE = 1.0
"""Combing of less than a grey level means nothing."""
_LOPSIDED = 1.3
_NOT_A_REPEAT = 1.1
"""A repeated frame is as combed with either field of the last, and its lags are only noise."""
_AS_COMBED = 0.7
_LEAST_CHANGE = 0.2
_COMBED = 2.0
_LONGEST_CADENCE = 25
"""Frames in a cycle of the slowest pulldown, that of 24 to 25."""
_JUDDER_REMOVED = 0.8
_INSTANT_S = 1e-4
_MOST_LAG = 1.5
_BOTH_LAG = 0.65
"""Only one field of an interlaced frame lags. Vertical motion takes the other to about half."""
_SMOOTHING = 8
_PULLDOWN_RATIOS = (1.02, 1.3)
"""From 24 to 25 frames a second, up to 24 to 30."""


class _FieldTest(NamedTuple):
    """What shows that a field belongs with the frame before."""

    combing: float
    """That match leaves less than this share of the combing."""
    lag: float
    apart: float
    """The least difference between the two fields' lags."""


_CONTINUING = _FieldTest(combing=1, lag=0.25, apart=0.1)
"""Where the frame before took a field, and the cadence so far has this one do so too."""
_DUE = _FieldTest(combing=0.8, lag=0.25, apart=0.1)
"""Where the cadence so far puts pulldown."""
_LIKELY = _FieldTest(combing=0.5, lag=0.35, apart=0.2)
"""Coding mixes the two fields, so a progressive frame can lag by nearly this."""
_CERTAIN = _FieldTest(combing=0.25, lag=0.7, apart=0.2)
"""True interlace seldom reaches either."""
_POSSIBLE = _FieldTest(combing=0.4, lag=0.62, apart=0.15)
"""Chosen: short of certain by what a few lines can be out."""


class Combing(NamedTuple):
    """The mean square by which a line stands out from both of its neighbours."""

    own: float
    top_kept: float
    """With the bottom field of the frame before."""
    bottom_kept: float


def combing(luma: Plane, before: Plane, lines: int) -> Combing:
    width, top_lines, sums = luma.shape[1], _top_lines(len(luma), lines), np.zeros(3)
    _comb(*flat(luma), *flat(before), width, top_lines, sums)
    return Combing(*(sums / (2 * width * len(top_lines)) + _NOISE).tolist())


@lru_cache(maxsize=16)
def _top_lines(height: int, count: int) -> NDArray[np.int64]:
    """About so many even lines, unevenly apart, so that no pattern of stripes keeps step."""
    pairs = np.arange(1, (height - 2) // 2)
    spacing = max(len(pairs) // count, 1)
    return np.asarray(2 * pairs[pairs % spacing == pairs // spacing % spacing])


@kernel
def _comb(
    now: Plane, stride: int, before: Plane, before_stride: int,
    width: int, top_lines: NDArray[np.int64], sums: NDArray[np.float64],
) -> None:  # fmt: skip
    for top_line in top_lines:
        for parity in range(2):
            here, there = (top_line + parity) * stride, (top_line + parity) * before_stride
            sums[0] += _spikes(now, here, now, here, stride, width)
            sums[1 + parity] += _spikes(now, here, before, there, before_stride, width)
            sums[2 - parity] += _spikes(before, there, now, here, stride, width)


@subkernel
def _spikes(line: Plane, start: int, around: Plane, middle: int, stride: int, width: int) -> int:
    """Of one line, set between the lines of `around` above and below the one at `middle`."""
    own, above, below = np.uint64(start), np.uint64(middle - stride), np.uint64(middle + stride)
    total = np.int32(0)
    for x in range(np.uint64(width)):
        up = np.int16(np.int16(line[own + x]) - np.int16(around[above + x]))
        down = np.int16(np.int16(line[own + x]) - np.int16(around[below + x]))
        total = np.int32(total + max(np.int32(np.int32(up) * np.int32(down)), np.int32(0)))
    return int(total)


class InterlaceDetector:
    """Watches frames of one size that are not flagged as interlaced."""

    def __init__(self, scan: Scan = Scan.PROGRESSIVE) -> None:
        self.scan = scan
        """Once interlaced, it stays so: a still or a progressive insert proves nothing."""
        self._votes: deque[Scan] = deque(maxlen=_VOTES)
        self._before: Plane | None = None
        self._seen = 0
        self._closely_until = _VOTES

    def add(self, luma: Plane) -> bool:
        """Take the next frame, and say whether interlace has now been found.

        The first frames are all looked at, and so are those that follow a sign of interlace.
        """
        self._seen += 1
        if self._before is not None:
            self._count(scan_shown(luma, self._before))
        next_is_due = self._seen < self._closely_until or self._seen % _WATCH_EVERY == 0
        self._before = luma if next_is_due else None
        return self.scan is not Scan.PROGRESSIVE

    def _count(self, vote: Scan) -> None:
        self._votes.append(vote)
        if vote:
            self._closely_until = max(self._closely_until, self._seen + _CLOSE_LOOK)
        top, bottom = (self._votes.count(scan) for scan in (Scan.TOP_FIRST, Scan.BOTTOM_FIRST))
        if max(top, bottom) >= _LEAST_VOTES and not min(top, bottom):
            self.scan = Scan.TOP_FIRST if top else Scan.BOTTOM_FIRST


def is_whole(luma: Plane, before: Plane) -> bool:
    """Whether both fields are plainly of one moment."""
    found = combing(luma, before, _LINES_TO_JUDGE)
    return found.own < _AS_COMBED * min(found[1:])


def scan_shown(luma: Plane, before: Plane) -> Scan:
    """A first field is as near in time to the field before it as to its own partner."""
    found = combing(luma, before, _LINES_TO_JUDGE)
    near, far = sorted(found[1:])
    if far < _LOPSIDED * near or found.own < max(_AS_COMBED * near, 2 * _NOISE):
        return Scan.PROGRESSIVE
    least, most = sorted(lags(luma, before, _LINES_TO_JUDGE))
    if max(most, -least) > _MOST_LAG or least > _BOTH_LAG * most:
        return Scan.PROGRESSIVE  # Stripes in a fade, or thin lines that roll as credits do.
    return Scan.TOP_FIRST if near == found.top_kept else Scan.BOTTOM_FIRST


def lags(luma: Plane, before: Plane, lines: int = _LINES_TO_MATCH) -> tuple[float, float]:
    """How far the top field, and the bottom, lags its partner, as a share of the partner's change.

    It is 0 in a progressive frame, about a half for the first field of an interlaced one, and 1
    for a field that belongs with the frame before. Detail that stays still does not count.
    """
    width, top_lines, sums = luma.shape[1], _top_lines(len(luma), lines), np.zeros((2, 2))
    _project(*flat(luma), *flat(before), width, top_lines, sums)
    floor = _SMOOTHING**2 * _LEAST_CHANGE**2 * width * len(top_lines)
    bottom, top = (sums[:, 0] / (sums[:, 1].max() + floor)).tolist()
    return top, bottom


@kernel
def _project(
    now: Plane, stride: int, before: Plane, before_stride: int,
    width: int, top_lines: NDArray[np.int64], sums: NDArray[np.float64],
) -> None:  # fmt: skip
    """Weights of 1, 6, 1 within a field blur it as much as 4, 4 between the other's lines do."""
    for top_line in top_lines:
        for parity in range(2):
            here, there = (top_line + parity) * stride, (top_line + parity) * before_stride
            line, old = now[here:], before[there:]
            up, down = now[here - stride :], now[here + stride :]
            upper, lower = now[here - 2 * stride :], now[here + 2 * stride :]
            old_upper = before[there - 2 * before_stride :]
            old_lower = before[there + 2 * before_stride :]
            product = power = np.float32(0)
            for x in range(np.uint64(width)):
                own = np.int32(upper[x] + lower[x] + np.uint16(6) * line[x])
                was = np.int32(old_upper[x] + old_lower[x] + np.uint16(6) * old[x])
                between = np.int32(np.uint16(4) * (up[x] + down[x]))
                apart, change = np.float32(np.int32(own - between)), np.float32(np.int32(own - was))
                product += apart * change
                power += change * change
            sums[parity, 0] += product
            sums[parity, 1] += power


class Matched(NamedTuple):
    to_align: Picture
    to_measure: Picture


class FieldMatcher:
    """Undoes pulldown frame for frame, so that frames keep their numbers.

    A frame woven from two film pictures takes its second field from the frame before. One frame in
    five of 3:2 pulldown then repeats the last. The cadence so far only settles doubt, so an edit
    may break it. A picture of which an edit leaves only one field is left out.
    """

    def __init__(self) -> None:
        self._before: Picture | None = None
        self._shown: Picture | None = None
        """The last picture as it was matched, unless it was itself left out."""
        self._taken: deque[int | None] = deque([None] * _LONGEST_CADENCE, _LONGEST_CADENCE)
        """For each of the last frames, the parity of any field that it took from the one before."""
        self._regular = 0
        """How many frames in a row have kept to the cadence."""
        self._began_s = 0.0
        """The time that was given to the last picture."""

    def match(self, picture: Picture, source: VideoFormat) -> Matched:
        """Against an interlaced source, both ends match fields, but only to align by.

        They may decide differently where little moves, which must not be measured as damage.
        """
        progressive = source.scan is Scan.PROGRESSIVE
        ratio, (least, most) = picture.format.frame_rate / source.frame_rate, _PULLDOWN_RATIOS
        if not (least if progressive else 1 / least) < ratio < most:
            self._before = None
            return Matched(picture, picture)
        before, self._before = self._before, picture
        if before is None or before.y.shape != picture.y.shape or picture.shed_before:
            self._shown, self._began_s = None, picture.time_s
            return Matched(picture, picture)
        if not progressive:
            # True interlace is the common case, and a few lines are enough to pass over it.
            likely = self._taken.count(None) < _LONGEST_CADENCE or (
                _field_to_take(picture.y, before.y, _POSSIBLE, lines=_LINES_TO_SCREEN) is not None
            )
            taken = _field_to_take(picture.y, before.y, _CERTAIN) if likely else None
            self._taken.append(taken)
            if taken is None:
                return Matched(picture, picture)
            # A repeat that matching has made is no sign that the chain lost a picture.
            matched = replace(_with_field_of(before, taken, picture), orphan_fields=1)
            return Matched(matched, picture)
        film = self._as_film(picture, before, source.frame_rate)
        return Matched(film, film)

    def _as_film(self, frame: Picture, before: Picture, film_fps: float) -> Picture:
        rate, put_aside = frame.format.frame_rate, self._taken[-1]
        cycle = min(round(rate / (rate - film_fps)), _LONGEST_CADENCE)  # Pulldown adds one in it.
        expected = self._taken[-cycle]
        due = expected if put_aside is None else put_aside
        needed = _LIKELY if due is None else _CONTINUING if expected == put_aside else _DUE
        taken = _field_to_take(frame.y, before.y, needed, due)
        self._taken.append(taken)
        picture = _with_field_of(before, taken, frame)
        shown, self._shown = self._shown, picture
        began_s, self._began_s = self._began_s, frame.time_s
        if self._taken.count(None) == _LONGEST_CADENCE:
            return picture
        self._regular = 0 if taken != expected else self._regular + 1
        time_s, frame_s = frame.time_s, min(frame.time_s - before.time_s, 1 / rate)
        if taken is not None or (put_aside is not None and taken == expected):
            time_s -= frame_s / 2  # Its picture began with the field before.
        # Judder, with a change of phase at an edit, would put a picture at its neighbour's time.
        if taken is not None and put_aside is None:  # It only repeats the last.
            time_s = began_s + _INSTANT_S
        elif abs(judder_s := time_s - began_s - 1 / film_fps) < frame_s / 2:
            time_s -= _JUDDER_REMOVED * judder_s
        self._began_s = time_s
        doubted = int(self._regular < cycle)
        if shown and _is_combed(picture.y):
            picture = replace(picture, y=shown.y, cb=shown.cb, cr=shown.cr)
            doubted, self._shown = 2, None  # Combing that lasts is damage.
        return replace(picture, time_s=time_s, orphan_fields=doubted)


def _field_to_take(
    luma: Plane,
    before: Plane,
    needed: _FieldTest,
    due: int | None = None,
    lines: int = _LINES_TO_MATCH,
) -> int | None:
    """Combing settles it where it is plain, even at a flash. The lag sees fainter motion."""
    found = combing(luma, before, lines)
    near, far = sorted(found[1:])
    if near < needed.combing * found.own and far > _LOPSIDED * near:
        return int(near == found.top_kept)
    if found.own < _LIKELY.combing * near or (due is None and far < _NOT_A_REPEAT * near):
        return None
    top, bottom = lags(luma, before, lines)
    plain = needed.lag < max(top, bottom) < _MOST_LAG and abs(top - bottom) > needed.apart
    return int(top > bottom) if plain and due in (None, top > bottom) else None


def _with_field_of(before: Picture, parity: int | None, picture: Picture) -> Picture:
    if parity is None:
        return picture
    y, cb, cr = picture.y.copy(), picture.cb.copy(), picture.cr.copy()
    for plane, earlier in ((y, before.y), (cb, before.cb), (cr, before.cr)):
        plane[parity::2] = earlier[parity::2]
    return replace(picture, y=y, cb=cb, cr=cr)


def _is_combed(luma: Plane) -> bool:
    """In a whole picture, lines that are neighbours differ less than those of one field do."""
    own, field = (combing(one, one, _LINES_TO_JUDGE).own for one in (luma, luma[::2]))
    return own > _COMBED * field
