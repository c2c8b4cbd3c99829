"""The rungs of a ladder: what each is called, and how it is known again in a later manifest."""

import hashlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from farend_shared.errors import MediaError

MAX_VARIANTS = 256
_DRIFT = 1.25
"""Chosen: packagers that measure a rung's bandwidth restate it, by less than a ladder's step."""


class Traits(NamedTuple):
    """What a manifest declares of a rung. 0 or "" where it does not say."""

    width: int = 0
    height: int = 0
    codec: str = ""
    frame_rate: float = 0.0
    bandwidth_bps: int = 0


class Mention(NamedTuple):
    """One entry of a manifest."""

    traits: Traits
    address: str
    """For HLS its playlist's host and path, and for DASH its representation's id."""


@dataclass(frozen=True, slots=True)
class Variant:
    """One rung. It also knows the others that its ladder had, so as never to be taken for one."""

    id: str
    """Such as `720p-3000k`. It does not depend on the order of the manifest."""
    width: int | None = None
    height: int | None = None
    bandwidth_bps: int = 0
    mention: Mention = field(default=Mention(Traits(), ""), repr=False, compare=False)
    siblings: tuple[Mention, ...] = field(default=(), repr=False, compare=False)
    period: str = field(default="", repr=False, compare=False)
    """Of DASH, where each period has a ladder of its own."""


MAIN = Variant("main")
"""The only rung of an HLS media playlist."""

_QUALIFIERS: tuple[Callable[[Mention], str], ...] = (
    lambda one: "".join(filter(str.isalnum, one.traits.codec.partition(".")[0]))[:8],
    lambda one: f"{one.traits.frame_rate:.4g}fps" if one.traits.frame_rate else "",
    lambda one: f"{one.traits.width}w" if one.traits.width else "",
    lambda one: hashlib.sha256(repr(one).encode()).hexdigest()[:6],
)
"""What is added to an id, in turn, where that tells rungs of one height and bandwidth apart."""


def named(mentions: Sequence[Mention], period: str = "") -> list[Variant]:
    """In the manifest's order. An entry that only repeats another at a second address is left out.

    That is how RFC 8216, section 6.2.4, and Apple's packagers list a backup.
    """
    if len(mentions) > MAX_VARIANTS:
        raise MediaError(f"it has more than {MAX_VARIANTS} variants")
    rungs: dict[object, Mention] = {}
    for one in mentions:
        rungs.setdefault((one.traits, one.traits.height or one.address.partition("/")[2]), one)
    ids = {one: _plain_id(one.traits) for one in rungs.values()}
    for qualifier in _QUALIFIERS:
        kinds = Counter(name for name, _ in {(name, qualifier(one)) for one, name in ids.items()})
        for one, name in ids.items():
            if kinds[name] > 1 and qualifier(one):
                ids[one] = f"{name}-{qualifier(one)}"
    return [
        Variant(
            name,
            one.traits.width or None,
            one.traits.height or None,
            one.traits.bandwidth_bps,
            one,
            tuple(other for other in ids if other != one),
            period,
        )
        for one, name in ids.items()
    ]


def _plain_id(traits: Traits) -> str:
    rate = f"{round(traits.bandwidth_bps / 1000)}k"
    return f"{traits.height}p-{rate}" if traits.height else rate


def choose(variants: Sequence[Variant], wanted: str) -> Variant:
    """By its id, or by a height or a size that no other has."""
    text = wanted.strip().lower()
    found = [one for one in variants if one.id.lower() == text] or [
        one
        for one in variants
        if text in {f"{one.height}p", f"{one.width}x{one.height}", _plain_id(one.mention.traits)}
    ]
    if len(found) != 1:
        choice = ", ".join(one.id for one in (found or variants)[:20])
        fault = "more than one variant" if found else "no variant"
        raise MediaError(f"it has {fault} {wanted[:64]}; choose from {choice}")
    return found[0]


def find(variant: Variant, mentions: Sequence[Mention]) -> int | None:
    """Its place among these. Its address or its bandwidth may have changed, but not its shape."""
    own, siblings = variant.mention, variant.siblings
    if own in mentions:
        return mentions.index(own)
    rivals = [one.traits for one in siblings if _shape(one.traits) == _shape(own.traits)]
    taken = {one.address for one in siblings}

    def is_own(one: Mention) -> bool:
        if _shape(one.traits) != _shape(own.traits) or one in siblings:
            return False
        if one.traits == own.traits and own.traits not in rivals:
            return True
        drift = _ratio(one.traits, own.traits)
        is_nearest = all(drift < _ratio(one.traits, rival) for rival in rivals)
        is_plausible = one.address == own.address or (drift < _DRIFT and one.address not in taken)
        return is_nearest and is_plausible

    places = [place for place, one in enumerate(mentions) if is_own(one)]
    return min(places, key=lambda place: _ratio(mentions[place].traits, own.traits), default=None)


def nearest(variant: Variant, mentions: Sequence[Mention]) -> int | None:
    """What a player would take from an advert's own ladder. None if this is the variant's own."""
    known = {one.traits for one in variant.siblings}
    if any(one.traits in known for one in mentions):
        return None
    own = variant.mention.traits
    distances = [(abs(one.height - own.height), _ratio(one, own)) for one, _ in mentions]
    return distances.index(min(distances)) if distances else None


def sized(variant: Variant, size: tuple[int, int] | None) -> Variant:
    """With a size that was seen in its pictures. Its id holds only what is declared."""
    return variant if size is None else replace(variant, width=size[0], height=size[1])


def _shape(traits: Traits) -> object:
    return traits.width, traits.height, traits.codec.partition(".")[0], round(traits.frame_rate)


def _ratio(first: Traits, second: Traits) -> float:
    low, high = sorted((first.bandwidth_bps + 1, second.bandwidth_bps + 1))
    return high / low
