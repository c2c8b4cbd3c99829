"""Reads a CSV manifest of clips and their ratings, as spreadsheets really save it."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from farend_shared.errors import UsageError
from farend_shared.text import read_text
from farend_shared.vmaf import VMAF_MODELS

MAX_CLIPS = 10_000
_DELIMITERS = ",;\t|"
_MOST_LINES_ABOVE_HEADER = 20
_NAMES = {
    "reference": ("reference", "ref"),
    "output": ("output", "distorted", "processed"),
    "rating": ("rating", "mos", "dmos", "score"),
    "source": ("source", "scene"),
    "system": ("system", "hrc", "distortion"),
    **{name: (name.replace("_", " "),) for name in VMAF_MODELS},
}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2})?")
_LARGEST_RATING = 1e9
_TYPED = str.maketrans(
    "\u2010\u2011\u2012\u2013\u2014\u2212\u2018\u2019\u201c\u201d", "------''\"\""
)
"""What word processors and spreadsheets put in place of hyphens and quotation marks."""


@dataclass(frozen=True)
class ManifestRow:
    reference: Path
    output: Path
    source: str
    """Clips of one source are held out together."""
    system: str | None = None
    rating: float | None = None
    labels: dict[str, float] = field(default_factory=dict)
    """What libvmaf gives, for any of `VMAF_MODELS`."""


def read_manifest(path: Path, *, rating_column: str | None = None) -> list[ManifestRow]:
    """The manifest's rows. Its paths are relative to its own folder, and must exist."""
    names = _NAMES | ({"rating": (_heading(rating_column),)} if rating_column else {})
    header, rows = _table(path)
    columns = {key: _column(path, header, key, aliases) for key, aliases in names.items()}
    if rating_column and columns["rating"] is None:
        raise UsageError(f"{path} has no column named {rating_column!r}")
    entries: list[ManifestRow] = []
    for line, cells in rows:
        if len(entries) == MAX_CLIPS:
            raise UsageError(f"{path} has more than {MAX_CLIPS} clips")
        where = f"{path}, line {line}"
        if any(cells[len(header) :]):
            raise UsageError(f"{where} has more cells than the header; quote any that hold a comma")
        cells += [""] * len(header)
        found = {key: cells[column] for key, column in columns.items() if column is not None}
        entries.append(_entry(found, path.parent, where))
    if not entries:
        raise UsageError(f"{path} lists no clips")
    return entries


def _table(path: Path) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    """The header is the first row that names both videos, whatever separates its cells."""
    text = read_text(path)
    for delimiter in _DELIMITERS:
        rows = _rows(path, text, delimiter)
        for line, cells in rows:
            header = [_heading(cell) for cell in cells]
            if all(set(_NAMES[key]) & set(header) for key in ("reference", "output")):
                return header, (row for row in rows if list(map(_heading, row[1])) != header)
            if line > _MOST_LINES_ABOVE_HEADER:
                break
    raise UsageError(f"{path} needs a header row with the columns reference, output and rating")


def _rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip().strip("\u200b\ufeff") for cell in row]
            if any(cells) and not (cells[0].startswith("#") and not any(cells[1:])):
                yield reader.line_num, cells
    except csv.Error as error:
        raise UsageError(f"{path}, line {reader.line_num}: {error}") from None


def _plain(cell: str) -> str:
    """One spelling for text that looks the same: spaces, dashes, accents and hidden marks."""
    text = unicodedata.normalize("NFKC", cell).translate(_TYPED)
    return " ".join("".join(c for c in text if unicodedata.category(c) != "Cf").split())


def _heading(cell: str) -> str:
    return _plain(cell.replace("_", " ")).strip(" #").casefold()


def _column(path: Path, header: list[str], key: str, names: tuple[str, ...]) -> int | None:
    found = [number for number, heading in enumerate(header) if heading in names]
    if key == "rating" and len(found) > 1:
        headings = " and ".join(header[number] for number in found)
        raise UsageError(f"{path} has ratings in both {headings}; choose one with --rating-column")
    return min(found, key=lambda number: names.index(header[number]), default=None)


def _entry(cells: dict[str, str], folder: Path, where: str) -> ManifestRow:
    reference, output = (
        _file(cells[name], name, folder, where) for name in ("reference", "output")
    )
    rating = _number(cells["rating"], "rating", where) if "rating" in cells else None
    # The v1 models have no value for a small source, so their cells may be empty.
    given = [name for name in VMAF_MODELS if cells.get(name) or (name == "vmaf" and name in cells)]
    labels = {name: _number(cells[name], name, where) for name in given}
    source, system = (_plain(cells.get(name, "")).casefold() for name in ("source", "system"))
    return ManifestRow(
        reference, output, source or str(reference.resolve()), system or None, rating, labels
    )


def _file(cell: str, column: str, folder: Path, where: str) -> Path:
    if not cell:
        raise UsageError(f"{where} has no {column}")
    spellings = (cell, _plain(cell), unicodedata.normalize("NFD", _plain(cell)))
    for spelling in (*spellings, *(one.replace("\\", "/") for one in spellings)):
        try:
            if (path := folder / Path(spelling).expanduser()).is_file():
                return path
        except (OSError, RuntimeError):
            break
    raise UsageError(f"{where}: there is no file {cell[:200]!r}; paths start from {folder}")


def _number(cell: str, column: str, where: str) -> float:
    if not cell:
        raise UsageError(f"{where} has no {column}; give it one, or remove the row")
    spelled = _plain(cell)
    value = float(spelled.replace(",", ".")) if _NUMBER.fullmatch(spelled) else math.inf
    if abs(value) > _LARGEST_RATING:
        raise UsageError(f"{where}: the {column} {cell[:40]!r} is not a number like 3.5 or 3,5")
    return value
