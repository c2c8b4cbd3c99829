"""Names, which identify channels and points, and titles, which are only shown.

A name is kept in Unicode's composed form (NFC), so that every spelling of it is the same name.
"""

import re
import unicodedata
from collections.abc import Container, Iterator
from functools import lru_cache
from itertools import count

from farend_shared.errors import UsageError

MAX_NAME = 64
MAX_TITLE = 120
"""Both are in composed characters."""

_UNMARKED = re.compile(r"\w(?:[\w .+@-]{0,62}[\w+])?")
"""A name without combining marks, which is all that the first release took."""
_SEPARATORS = " .+@-"
_JOINERS = "\u200c\u200d"
"""They choose a letter's shape in Indic scripts and in Persian."""
_APOSTROPHES = "'\u2019"
_MOST_DECOMPOSED = 4
"""No character is more than so many in NFD. Longer text is refused before it is composed."""
_NOT_SHOWN = re.compile(
    "[\x00-\x08\x0e-\x1b\x7f-\x84\x86-\x89\x8b-\x9f"
    "\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufeff\ufffe\uffff]"
)
"""Controls other than white space, what turns the text that follows round, and non-characters."""
_BREAKS = re.compile(r"[\s\x8a]+")
"""0x8A is a line break in DVB's text (ETSI EN 300 468, annex A)."""


def composed(text: str) -> str:
    return unicodedata.normalize("NFC", text)


def spelling(name: str) -> str:
    """The name as it is stored. One that NFC would make too long stays as it is."""
    is_short = len(name) <= _MOST_DECOMPOSED * MAX_NAME
    return composed(name) if is_short and _is_name(composed(name)) else name


@lru_cache(maxsize=4096)  # Every batch has two.
def check_name(name: str) -> str:
    """The `spelling` of a channel's or point's name. Raises `UsageError` if it cannot be one."""
    if _is_name(stored := spelling(name)):
        return stored
    raise UsageError(
        f"{name[:80]!r} is not a valid name: use up to {MAX_NAME} letters, digits, spaces and"
        " _ . + @ -, beginning with a letter, digit or _ and ending with one of those or +"
    )


def check_pattern(pattern: str) -> str:
    """The one spelling of a name in which `*` stands for any text."""
    try:
        check_name(pattern.replace("*", "x"))
    except UsageError as error:
        stood_in = repr(pattern.replace("*", "x")[:80])
        raise UsageError(str(error).replace(stood_in, repr(pattern[:80]), 1)) from None
    return composed(pattern)


def safe_name(text: str, *, fallback: str = "channel", taken: Container[str] = ()) -> str:
    """A valid name like the text: `A&E` gives `A-E`, and `Sky Sports (HD)` gives `Sky Sports HD`.

    A valid name gives itself. `fallback` stands in for text with no letter or digit, and a name
    that is `taken` gets a number, from `-2` on.
    """
    text = composed(text) if _is_name(composed(text)) else clean_title(text)
    kept = composed("".join(_kept(text)))
    gaps = re.sub(r" *\0[\0 ]*", lambda gap: " " if " " in gap[0] else "-", kept)
    stem = gaps.lstrip(_SEPARATORS) or check_name(fallback)
    endings = ("" if n == 1 else f"-{n}" for n in count(1))
    names = (stem[: MAX_NAME - len(ending)].rstrip(" .@-") + ending for ending in endings)
    return next(name for name in names if name not in taken)


def check_title(title: str) -> str:
    """As `clean_title`, but one that is too long raises `UsageError`."""
    if len(title) > _MOST_DECOMPOSED * MAX_TITLE or len(line := _one_line(title)) > MAX_TITLE:
        raise UsageError(f"the title {title[:40]!r}... is longer than {MAX_TITLE} characters")
    return line


def clean_title(text: str) -> str:
    """Any text as one line without control characters, cut to `MAX_TITLE`. Empty is no title."""
    return _one_line(text)[:MAX_TITLE].rstrip()


def _one_line(text: str) -> str:
    return composed(_BREAKS.sub(" ", _NOT_SHOWN.sub("", text)).strip())


def _is_name(text: str) -> bool:
    if _UNMARKED.fullmatch(text):
        return True
    if not 0 < len(text) <= MAX_NAME or text[0] in _SEPARATORS or text[-1] in " .@-":
        return False
    return "".join(_kept(text)) == text and "\0" not in text


def _kept(text: str) -> Iterator[str]:
    """The characters that a name may have where they stand, and a null for each gap."""
    last = " "
    for character in text:
        kind = unicodedata.category(character)
        in_word = last not in _SEPARATORS and last != "\0" and last not in _JOINERS
        if character in _JOINERS:
            if not in_word or last.isascii():  # There it would only make an invisible twin.
                continue
        elif kind.startswith("M"):
            if not in_word and last not in _JOINERS:
                continue
        elif character in _APOSTROPHES or kind == "Cf":
            continue
        elif not (character.isalnum() or character == "_" or character in _SEPARATORS):
            character = "\0"
        yield (last := character)
