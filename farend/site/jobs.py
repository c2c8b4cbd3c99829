"""What a site should be running, given its file and what its multiplexes and ladders hold."""

import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

from farend.probing import ProbeSettings
from farend.site.file import MAX_PROBES, SiteSource
from farend_probe.media import Service, SourceOptions, Variant, redact
from farend_probe.media.ladder.variants import find
from farend_shared import logs
from farend_shared.names import MAX_NAME, clean_title, safe_name

T = TypeVar("T")

MAX_LISTED = 256
"""Services of one multiplex, or rungs of one ladder."""
_CARRY_MULTIPLEXES = ("udp://", "rtp://", "srt://", "rist://", "tcp://")


@dataclass(frozen=True)
class _Listing:
    location: str = field(repr=False)
    reading: SourceOptions = field(repr=False, hash=False)
    is_file: bool


@dataclass(frozen=True)
class MultiplexJob(_Listing):
    """Keep a multiplex open for its services' probes, and say which services it has."""

    is_counted: bool
    """An output reads it, so its transport packets are counted."""


@dataclass(frozen=True)
class LadderJob(_Listing):
    """Say which rungs a ladder has."""


@dataclass(frozen=True)
class ProbeJob:
    settings: ProbeSettings
    is_file: bool
    multiplex: MultiplexJob | None = None

    @property
    def location(self) -> str:
        return self.settings.location

    @property
    def shown(self) -> str:
        programme = self.settings.reading.programme
        return redact(self.location) + ("" if programme is None else f", programme {programme}")

    @cached_property
    def identity(self) -> tuple[str, str, str]:
        return self.settings.identity

    def __hash__(self) -> int:
        return hash(self.identity)


Job = MultiplexJob | LadderJob | ProbeJob
Listed = Sequence[Service] | Sequence[Variant]


def logging_about(job: Job) -> AbstractContextManager[None]:
    if isinstance(job, ProbeJob):
        return logs.about(job.settings.channel, job.settings.point)
    return nullcontext()


class Plan(NamedTuple):
    jobs: list[Job]
    omissions: list[str]
    """What cannot be watched, and why."""


def plan(sources: Sequence[SiteSource], listed: Mapping[Job, Listed]) -> Plan:
    """A name that the file gives comes before one that is found, and then the earlier source."""
    listings = _listings(sources)
    probes: dict[object, tuple[ProbeJob, str]] = {}
    omissions = []
    for source in sorted(sources, key=lambda one: one.is_ladder or one.programmes is not None):
        listing = listings.get(source.key)
        for settings in _expanded(source, listed.get(listing, ()) if listing else ()):
            where = f"{source.key} ({redact(settings.location)})"
            what = "/".join(filter(None, (settings.channel, settings.point)))
            if settings.identity in probes:
                cure = "point" if source.is_ladder else "prefix"
                owner = probes[settings.identity][1]
                omissions.append(f"{where}: {owner} already has {what!r}; give one a {cure}")
            elif len(probes) == MAX_PROBES:
                omissions.append(f"{where}: the site is past its limit of {MAX_PROBES} probes")
                break
            else:
                multiplex = listing if isinstance(listing, MultiplexJob) else None
                job = ProbeJob(settings, source.is_file, multiplex)
                probes[settings.identity] = job, source.key
    jobs: list[Job] = [*dict.fromkeys(listings.values()), *(job for job, _ in probes.values())]
    return Plan(jobs, omissions)


def remembered(before: Listed, now: Listed) -> Listed:
    """What has left its list is still watched, so that its absence is an alarm."""
    services, rungs = _of_kind(Service, now), _of_kind(Variant, now)
    if services:
        return _with_former_services(_of_kind(Service, before), services)[:MAX_LISTED]
    return _with_new_rungs(_of_kind(Variant, before), rungs)[:MAX_LISTED] if rungs else before


def _of_kind(kind: type[T], listed: Listed) -> list[T]:
    return [one for one in listed if isinstance(one, kind)]


def _with_former_services(before: list[Service], now: list[Service]) -> list[Service]:
    earlier = {one.programme: one for one in before}
    now = [one if one.name else earlier.get(one.programme, one) for one in now]
    numbers, names = {one.programme for one in now}, {one.name for one in now} - {None}
    return now + [one for one in before if one.programme not in numbers and one.name not in names]


def _with_new_rungs(before: list[Variant], now: list[Variant]) -> list[Variant]:
    """A rung whose bandwidth is restated is not new, though its id is."""
    found = {find(one, [rung.mention for rung in now]) for one in before}
    ids = {one.id for one in before}
    return before + [one for at, one in enumerate(now) if at not in found and one.id not in ids]


def point_names(rungs: Sequence[Variant], prefix: str = "") -> list[str]:
    """By its height alone where that tells a rung apart, since packagers restate bandwidths."""
    names: list[str] = []
    for rung in rungs:
        height = rung.mention.traits.height
        is_shared = not height or any(one.traits.height == height for one in rung.siblings)
        names.append(rung.id if is_shared or f"{height}p" in names else f"{height}p")
    return [safe_name(f"{prefix}-{name}") if prefix else name for name in names]


def channel_names(
    services: Sequence[Service], prefix: str = "", given: Mapping[int, str] | None = None
) -> dict[int, str]:
    """By programme. A name rests on the service's own alone, wherever that is possible.

    Both ends then agree, although one renumbers or reorders the programmes or carries only some.
    None of the services that would share a name gets it, so two ends never pair different ones.
    """
    titles = {one.programme: clean_title(one.name or "") for one in services}
    names = {number: name for number, name in (given or {}).items() if number in titles}
    stems = {
        number: safe_name(
            f"{prefix} {safe_name(title, fallback=f'programme {number}')}".strip()[:MAX_NAME]
        )
        for number, title in sorted(titles.items())
        if number not in names
    }
    uses, repeats = Counter([*stems.values(), *names.values()]), Counter(titles.values())
    for number, stem in sorted(stems.items(), key=lambda item: uses[item[1]] > 1):
        if uses[stem] > 1:
            checksum = f"{zlib.crc32(titles[number].encode()) & 0xFFFF:04x}"
            ending = f" {number if repeats[titles[number]] > 1 else checksum}"
            stem = stem[: MAX_NAME - len(ending)].rstrip() + ending
        names[number] = safe_name(stem, taken=set(names.values()))
    return names


def _is_in_a_multiplex(source: SiteSource) -> bool:
    location, reading = source.settings.location, source.settings.reading
    picks_one = reading.programme is not None and reading.stream is None
    is_stream = location.lower().startswith(_CARRY_MULTIPLEXES)
    return source.programmes is not None or (picks_one and is_stream)


def _listings(sources: Sequence[SiteSource]) -> dict[str, MultiplexJob | LadderJob]:
    """By source. Those that read one multiplex in the same way get equal jobs, which are one."""
    counted = {one.settings.location for one in sources if one.settings.point is not None}
    listings: dict[str, MultiplexJob | LadderJob] = {}
    for source in sources:
        location = source.settings.location
        reading = replace(
            source.settings.reading,
            programme=None,
            sound=True,
            audio=None,
            threads=1,
            motion_vectors=False,
        )
        if source.is_ladder:
            listings[source.key] = LadderJob(location, reading, source.is_file)
        elif _is_in_a_multiplex(source):
            is_counted = location in counted
            listings[source.key] = MultiplexJob(location, reading, source.is_file, is_counted)
    return listings


def _expanded(source: SiteSource, listed: Listed) -> Iterator[ProbeSettings]:
    settings = source.settings
    if source.is_ladder:
        rungs = _of_kind(Variant, listed)
        for rung, point in zip(rungs, point_names(rungs, source.prefix), strict=True):
            after = None if settings.after == point else settings.after
            reading = replace(settings.reading, variant=rung)
            yield replace(settings, point=point, after=after, reading=reading)
    elif source.programmes is not None:
        services = _of_kind(Service, listed)
        absent = source.programmes - {one.programme for one in services} if services else set()
        services += [Service(number, None) for number in sorted(absent)]
        names = channel_names(services, source.prefix, source.channels)
        for service in services:
            if service.programme in (source.programmes or names):
                yield replace(
                    settings,
                    channel=names[service.programme],
                    title=clean_title(service.name or ""),
                    reading=replace(settings.reading, programme=service.programme),
                )
    else:
        yield settings
