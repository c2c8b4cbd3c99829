"""Where a DASH representation's segments are: ISO/IEC 23009-1, section 5.3.9."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import urljoin
from xml.etree.ElementTree import Element

from farend_probe.media.ladder.mpd import LONGEST_VALUE, Representation
from farend_probe.media.ladder.segments import MAX_SEGMENTS, Resource, Segment
from farend_shared.errors import MediaError

_KINDS = ("SegmentTemplate", "SegmentList", "SegmentBase")
_IDENTIFIER = re.compile(r"\$(\w*)(?:%0?(\d{0,2})([diuxXo]))?\$")


class _Run(NamedTuple):
    """Segments of one length that follow each other, in ticks."""

    number: int
    start: int
    length: int
    size: int


class Addressing:
    """Raises `ValueError` and its like where the manifest is malformed."""

    def __init__(self, representation: Representation) -> None:
        self._own, levels = representation, representation.levels
        stated = (kind for level in levels for kind in _KINDS if level.find(kind) is not None)
        self._kind = next(stated, "SegmentBase")
        self._levels = [one for level in levels if (one := level.find(self._kind)) is not None]
        self._base_url = representation.base_url
        self._timescale = int(self._get("timescale") or 1)
        self._zero = int(self._get("presentationTimeOffset") or 0)
        self._first = int(self._get("startNumber") or 1)
        if self._timescale <= 0:
            raise ValueError

    @property
    def zero_s(self) -> float:
        """The timestamp at which its period begins."""
        return self._zero / self._timescale

    def segments(self, elapsed_s: float | None, most: int | None) -> Iterator[Segment]:
        """Of a live one, the last `most` so far. With a timeline, a number is a start in ticks."""
        if self._own.children("ContentProtection"):
            raise MediaError("it is encrypted")
        period, listed = self._own.period, self._children("SegmentURL")
        has_timeline = bool(self._children("SegmentTimeline"))
        is_lone = self._get("duration") is None and not has_timeline
        if self._kind == "SegmentBase" or (is_lone and not listed):
            yield self._whole_file()
            return
        header, template = self._header(), self._get("media") or ""
        runs = [_Run(self._first, 0, 1, len(listed))] if is_lone else self._runs(elapsed_s, listed)
        count = sum(run.size for run in runs)
        if most is None and count > MAX_SEGMENTS:
            raise MediaError(f"it lists more than {MAX_SEGMENTS} segments")
        skipped = 0 if most is None else count - most
        for run in runs:
            for step in range(max(skipped, 0), run.size):
                number, start = run.number + step, run.start + step * run.length
                if listed:
                    media = self._resource(listed[number - self._first], "media", "mediaRange")
                else:
                    media = Resource(self._filled(template, Number=number, Time=start))
                # Without a timeline the count comes from the period's length, and may be one over.
                is_reckoned = not (listed or has_timeline) and step == run.size - 1
                yield Segment(
                    start if has_timeline else number,
                    media,
                    header,
                    0.0 if is_lone else run.length / self._timescale,
                    period=period.name,
                    is_promised=elapsed_s is not None or is_reckoned,
                )
            skipped -= run.size

    def _whole_file(self) -> Segment:
        period, template = self._own.period, self._get("media")
        url = self._filled(template, Number=self._first, Time=0) if template else self._base_url
        header = self._header()
        return Segment(
            0,
            Resource(url),
            None if header is None or header.url == url else header,
            period.duration_s if math.isfinite(period.duration_s) else 0.0,
            period=period.name,
            is_whole_file=True,
        )

    def _runs(self, elapsed_s: float | None, listed: list[Element]) -> list[_Run]:
        period, runs = self._own.period, list[_Run]()
        end = self._zero + period.duration_s * self._timescale
        now_s = math.inf if elapsed_s is None else elapsed_s - period.start_s
        now = self._zero + now_s * self._timescale
        timeline = self._children("SegmentTimeline")
        steps = timeline[0].findall("S") if timeline else [Element("S", self._as_one_step())]
        number, start = self._first, 0
        last = self._first + len(listed) - 1 if listed else float(self._get("endNumber") or "inf")
        for step, following in zip(steps, [*steps[1:], None], strict=False):
            number, start = int(step.get("n", number)), int(step.get("t", start))
            length, size = int(step.attrib["d"]), float(int(step.get("r", 0)) + 1)
            if length <= 0 or (listed and number < self._first):
                raise ValueError
            if size <= 0 and following is not None:
                size = _rounded_up((int(following.attrib["t"]) - start) / length)
            elif size <= 0:  # It repeats to the end, and each exists once it is whole.
                is_whole = listed or math.isinf(now) or now >= end
                size = math.inf if is_whole else (now - start) // length
            within = math.inf if listed else _rounded_up((end - start) / length)
            kept = max(int(min(size, within, last - number + 1)), 0)
            runs.append(_Run(number, start, length, kept))
            number, start = number + kept, start + kept * length
        return runs

    def _as_one_step(self) -> dict[str, str]:
        return {"t": str(self._zero), "d": self._get("duration") or "", "r": "-1"}

    def _header(self) -> Resource | None:
        if template := self._get("initialization"):
            return Resource(self._filled(template))
        stated = self._children("Initialization")
        return self._resource(stated[0], "sourceURL", "range") if stated else None

    def _resource(self, element: Element, address: str, extent: str) -> Resource:
        url = urljoin(self._base_url, element.get(address, "").strip())
        if extent not in element.attrib:
            return Resource(url)
        first, last = map(int, element.attrib[extent].split("-"))
        if last < first:
            raise ValueError
        return Resource(url, (first, last - first + 1))

    def _filled(self, template: str, **numbers: int) -> str:
        def value(found: re.Match[str]) -> str:
            name, width, form = found.groups()
            if name in {"", "RepresentationID"}:
                return self._own.get("id") if name else "$"
            number = int(self._own.get("bandwidth")) if name == "Bandwidth" else numbers[name]
            return f"{number:0{width or 1}{form if form in {'x', 'X', 'o'} else 'd'}}"

        if len(text := _IDENTIFIER.sub(value, template)) > LONGEST_VALUE:
            raise ValueError
        return urljoin(self._base_url, text)

    def _get(self, name: str) -> str | None:
        return next((one.attrib[name].strip() for one in self._levels if name in one.attrib), None)

    def _children(self, name: str) -> list[Element]:
        return next((found for one in self._levels if (found := one.findall(name))), [])


def _rounded_up(count: float) -> float:
    """Lengths in seconds are not exact."""
    return count if math.isinf(count) else math.ceil(count - 1e-6)
