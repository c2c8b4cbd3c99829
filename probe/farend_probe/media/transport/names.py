"""The names of services: DVB's SDT (ETSI EN 300 468, 5.2.3) and its character tables (annex A)."""

# ruff: noqa: RUF001
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress

_SERVICE_DESCRIPTOR = 0x48
_TABLES = {
    **{first: f"iso8859-{first + 4}" for first in range(0x01, 0x0C)},
    0x11: "utf-16-be",
    0x12: "euc-kr",
    0x13: "gb18030",
    0x14: "utf-16-be",
    0x15: "utf-8",
}
"""By a text's first byte: table A.3."""
_ANY_ISO_8859 = 0x10
_LATIN = (
    " ¡¢£€¥#§¤‘“«←↑→↓°±²³×µ¶·÷’”»¼½¾¿"
    "\ufffd\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u0308\u030a\u0327\u0332\u030b\u0328\u030c"
    "―¹®©™♪¬¦\ufffd\ufffd\ufffd\ufffd⅛⅜⅝⅞ΩÆĐªĦ\ufffdĲĿŁØŒºÞŦŊŉĸæđðħıĳŀłøœßþŧŋ\xad"
)
"""From 0xA0 on in the default table, ISO/IEC 6937 with the euro sign, which Python lacks."""
_ACCENT_FIRST = re.compile("([\u0300-\u036f])(.)")
_NEW_LINES = "\n\r\t\x8a\ue08a"


def decode_text(data: bytes) -> str:
    """As one line, without control codes. A table that is reserved or compressed gives nothing."""
    first = data[0] if data else 0
    if first >= 0x20:
        text = _default_table(data)
    elif first == _ANY_ISO_8859:
        text = _decoded(data[3:], f"iso8859-{int.from_bytes(data[1:3])}")
    else:
        text = _decoded(data[1:], _TABLES.get(first, "none"))
    # Two-byte tables have their control codes in Unicode's private area.
    kept = (
        " " if letter in _NEW_LINES else letter
        for letter in text
        if letter in _NEW_LINES or unicodedata.category(letter) not in {"Cc", "Co"}
    )
    return " ".join(unicodedata.normalize("NFC", "".join(kept)).split())


def _decoded(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding, errors="replace")
    except LookupError:
        return ""


def _default_table(data: bytes) -> str:
    with suppress(UnicodeDecodeError):  # Many multiplexers write UTF-8 without saying so.
        return data.decode()
    text = "".join(chr(byte) if byte < 0xA0 else _LATIN[byte - 0xA0] for byte in data)
    return _ACCENT_FIRST.sub(r"\2\1", text)


def descriptors(data: bytes) -> Iterator[tuple[int, bytes]]:
    """The tag and the body of each in a loop of them."""
    at = 0
    while at + 2 <= len(data):
        yield data[at], data[at + 2 : at + 2 + data[at + 1]]
        at += 2 + data[at + 1]


def service_names(sdt: bytes) -> Iterator[tuple[int, str]]:
    """The number and the name of each service in a section that has a name."""
    at = 11
    while at + 5 <= len(sdt) - 4:
        end = at + 5 + (int.from_bytes(sdt[at + 3 : at + 5]) & 0xFFF)
        for tag, body in descriptors(sdt[at + 5 : min(end, len(sdt) - 4)]):
            if tag == _SERVICE_DESCRIPTOR and len(body) > 1:
                rest = body[2 + body[1] :]  # Past its type and its provider's name.
                if rest and (name := decode_text(rest[1 : 1 + rest[0]])):
                    yield int.from_bytes(sdt[at : at + 2]), name
        at = end
