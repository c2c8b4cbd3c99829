"""Text files, read as editors and spreadsheets really save them."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from farend_shared.errors import UsageError

MAX_TEXT_BYTES = 16 * 2**20


def read_text(path: Path) -> str:
    """The file with `\\n` line ends, from UTF-8, UTF-16 or Windows-1252, with or without a mark."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_TEXT_BYTES:
        raise UsageError(f"{path} is larger than {MAX_TEXT_BYTES // 2**20} MB")
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return re.sub(r"\r\n?", "\n", text).lstrip("\ufeff").removesuffix("\x1a")
    raise UsageError(f"{path} is not a text file in UTF-8, UTF-16 or Windows-1252")


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file; a mistake is reported with its line."""
    text = read_text(path).replace("\xa0", " ")  # Text copied from a web page has these spaces.
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = "; put a Windows path in single quotes" if re.search(r'"[^"\n]*\\', text) else ""
        raise UsageError(f"{path} is not valid TOML: {error}{hint}") from None
    except RecursionError:
        raise UsageError(f"{path} is nested too deeply") from None


def _encodings(data: bytes) -> tuple[str, ...]:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ("utf-16",)
    if b"\0" in data[:2]:
        return ("utf-16-be" if data[0] == 0 else "utf-16-le",)
    return ("utf-8", "cp1252")
