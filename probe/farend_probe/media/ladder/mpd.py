"""The text of a DASH manifest (ISO/IEC 23009-1): its periods and their representations."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from typing import NamedTuple
from urllib.parse import urljoin
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from farend_probe.media.ladder.segments import Rendition, video_codec
from farend_probe.media.ladder.variants import MAX_VARIANTS, Mention, Traits
from farend_shared.errors import MediaError

MAX_ELEMENTS = 300_000
MAX_PERIODS = 1000
LONGEST_VALUE = 4096
_AMOUNT = r"(?:(\d{1,12}(?:\.\d{1,20})?)%s)?"
_DURATION = re.compile(
    "P{}{}{}(?:T{}{}{})?".format(*(_AMOUNT % unit for unit in "YMDHMS")), re.ASCII
)
_UNITS_S = (365 * 86_400, 30 * 86_400, 86_400, 3600, 60, 1)
_FOR_A_FEW = {"description", "commentary", "enhanced-audio-intelligibility"}
_AUDIO_PURPOSE = "urn:tva:metadata:cs:AudioPurposeCS:2007"
"""DVB-DASH's way of marking audio description, with the value 1."""


@contextmanager
def as_malformed() -> Iterator[None]:
    try:
        yield
    except (ValueError, LookupError, ArithmeticError, expat.ExpatError):
        raise MediaError("its manifest is malformed") from None


class Representation(NamedTuple):
    levels: tuple[Element, Element, Element]
    """Its own element, its adaptation set's and its period's: the nearest has the last word."""
    period: "Period"

    def get(self, name: str) -> str:
        own, group, _ = self.levels
        return own.get(name, group.get(name, "")).strip()

    def children(self, name: str) -> list[Element]:
        return [*self.levels[0].findall(name), *self.levels[1].findall(name)]

    @property
    def base_url(self) -> str:
        return _based(_based(self.period.base_url, self.levels[1]), self.levels[0])

    @property
    def kind(self) -> str:
        """`video`, `audio`, or something else."""
        stated = self.get("contentType") or self.get("mimeType").partition("/")[0]
        return stated or ("video" if video_codec(self.get("codecs")) else "audio")

    @property
    def mention(self) -> Mention:
        frames, _, seconds = self.get("frameRate").partition("/")
        width, height = (_whole(self.get(name)) for name in ("width", "height"))
        rate = _whole(frames) / (_whole(seconds) or 1)
        codec, bandwidth = video_codec(self.get("codecs")), _whole(self.get("bandwidth"))
        # The slash makes all of the id count, as the path of a playlist does.
        return Mention(Traits(width, height, codec, rate, bandwidth), f"/{self.get('id')}")

    @property
    def rendition(self) -> Rendition:
        roles = {role.get("value") for role in self.children("Role")}
        is_described = any(
            one.get("value") in ({"1"} if one.get("schemeIdUri") == _AUDIO_PURPOSE else _FOR_A_FEW)
            for one in self.children("Accessibility")
        )
        is_for_a_few = is_described or bool(roles & _FOR_A_FEW)
        return Rendition(self.get("id"), self.get("lang"), "main" in roles, is_for_a_few, "")


@dataclass(frozen=True)
class Period:
    element: Element
    name: str
    start_s: float
    duration_s: float
    """Infinite while it goes on."""
    base_url: str

    @cached_property
    def videos(self) -> list[Representation]:
        """Without those for fast forward, which have only key frames."""
        return [
            one
            for one in self._of_kind("video")
            if not any(
                "trickmode" in each.get("schemeIdUri", "")
                for each in one.children("EssentialProperty")
            )
        ]

    @cached_property
    def sounds(self) -> list[Representation]:
        """The best of each adaptation set."""
        best: dict[Element, Representation] = {}
        for one in self._of_kind("audio"):
            rival = best.setdefault(one.levels[1], one)
            if _whole(one.get("bandwidth")) > _whole(rival.get("bandwidth")):
                best[one.levels[1]] = one
        return list(best.values())

    def _of_kind(self, kind: str) -> list[Representation]:
        found = [
            Representation((own, group, self.element), self)
            for group in self.element.findall("AdaptationSet")
            for own in group.findall("Representation")
        ]
        if len(found) > 2 * MAX_VARIANTS:
            raise MediaError(f"a period has more than {2 * MAX_VARIANTS} representations")
        return [one for one in found if one.kind == kind]


class Presentation(NamedTuple):
    periods: list[Period]
    began: str
    """Its `availabilityStartTime` as written. A packager that starts again states another."""
    elapsed_s: float | None
    """Since it began, if it is live."""
    next_url: str | None
    """Where to ask for it next time, if it says."""

    @property
    def main_period(self) -> Period:
        """The longest that has video, so that an advert's ladder is not taken for the channel's."""
        now_s = math.inf if self.elapsed_s is None else self.elapsed_s
        if not (periods := [period for period in self.periods if period.videos]):
            raise MediaError("it has no video")
        return max(periods, key=lambda period: min(period.duration_s, now_s - period.start_s))


def parse_mpd(data: bytes, url: str, now: datetime) -> Presentation:
    with as_malformed():
        root = _tree(data)
        if root.tag != "MPD":
            raise ValueError
        began, elapsed_s = root.get("availabilityStartTime", "").strip(), None
        if root.get("type", "").strip() == "dynamic":
            start = datetime.fromisoformat(began)
            elapsed_s = (now - start.replace(tzinfo=start.tzinfo or UTC)).total_seconds()
        moved = (root.findtext("Location") or "").strip()
        periods = _periods(root, _based(url, root), is_live=elapsed_s is not None)
        return Presentation(periods, began, elapsed_s, urljoin(url, moved) if moved else None)


def _tree(data: bytes) -> Element:
    """Without namespaces. A document type is refused, so there are no entities to expand."""
    builder, parser, count = TreeBuilder(), expat.ParserCreate(), 0

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal count
        if (count := count + 1) > MAX_ELEMENTS:
            raise MediaError(f"its manifest has more than {MAX_ELEMENTS} elements")
        short = {key: value for key, value in attributes.items() if len(value) <= LONGEST_VALUE}
        builder.start(name.rpartition(":")[2], short)

    def refuse(*_: object) -> None:
        raise MediaError("its manifest declares a document type, which DASH has no use for")

    parser.StartElementHandler, parser.CharacterDataHandler = start, builder.data
    parser.EndElementHandler = lambda name: builder.end(name.rpartition(":")[2])
    parser.StartDoctypeDeclHandler, parser.buffer_text = refuse, True
    parser.Parse(data.lstrip(), True)
    return builder.close()


def _periods(root: Element, base_url: str, *, is_live: bool) -> list[Period]:
    """Section 5.3.2.1. A live period whose start is not yet known is only an announcement."""
    elements = root.findall("Period")
    if len(elements) > MAX_PERIODS:
        raise MediaError(f"its manifest has more than {MAX_PERIODS} periods")
    periods, start_s = [], 0.0
    last_s = _duration_s(root.get("mediaPresentationDuration"), math.inf)
    for element, following in zip(elements, [*elements[1:], None], strict=False):
        start_s = _duration_s(element.get("start"), start_s)
        if math.isinf(start_s):
            if is_live:
                continue
            raise ValueError
        end_s = start_s + _duration_s(element.get("duration"), math.inf)
        if following is not None:
            end_s = min(end_s, _duration_s(following.get("start"), math.inf))
        elif math.isinf(end_s):
            end_s = last_s
        name = element.get("id") or f"{start_s}"
        periods.append(Period(element, name, start_s, end_s - start_s, _based(base_url, element)))
        start_s = end_s
    return periods


def _duration_s(text: str | None, otherwise: float) -> float:
    if text is None:
        return otherwise
    if (found := _DURATION.fullmatch(text.strip())) is None:
        raise ValueError
    return sum(float(n or 0) * unit for n, unit in zip(found.groups(), _UNITS_S, strict=True))


def _based(url: str, element: Element) -> str:
    """Further `BaseURL`s name backups, which must not hide a fault of the first."""
    text = (element.findtext("BaseURL") or "").strip()
    if len(text) > LONGEST_VALUE:
        raise ValueError
    return urljoin(url, text)


def _whole(text: str) -> int:
    return int(text) if re.fullmatch(r"[0-9]{1,12}", text) else 0
