"""Columns written as JSON or CSV, with no object made for a row.

A day has 86,400 entries of some forty fields, but most fields take few values. So each value is
written once, and a row is a choice among the pieces of text.
"""

import csv
import io
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_json

from farend_collector.store.columns import SEPARATOR, Columns, is_null, length_of
from farend_collector.store.priority import giving_way

_ROWS_AT_ONCE = 500
_MINUTE_MS = 60_000
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class _Choice(NamedTuple):
    """One piece of every row."""

    texts: list[bytes]
    chosen: NDArray[np.intp]


_Piece = bytes | _Choice


class _Style(NamedTuple):
    null: bytes
    quote: bytes


_JSON, _CSV = _Style(b"null", b'"'), _Style(b"", b"")


def json_rows(kind: type[BaseModel], columns: Columns) -> Iterator[bytes]:
    """What `model_dump_json` gives for each row, with a comma before it, in chunks.

    Times are given as UTC milliseconds. A field that has no column takes its default.
    """
    return _rows([b",", *_object(kind, columns, "")], length_of(columns)) if columns else iter(())


def csv_rows(
    kind: type[BaseModel], paths: Sequence[str], columns: Columns, last: str
) -> Iterator[bytes]:
    """The same rows' fields at these paths, and then the same text in each, as lines of CSV."""
    pieces: list[_Piece] = []
    for path in giving_way(paths):
        owner: Any = kind
        for name in path.split(SEPARATOR):
            field = owner.model_fields[name]
            owner = _nested(field)
        part = path.rpartition(SEPARATOR)[0]
        value = _value(field, columns.get(path), _CSV)
        if part and field.default is not None:
            value = _where(_presence(columns, part + SEPARATOR), value, b"")
        pieces += [*value, b","]
    return _rows([*pieces, csv_line([last]) if last else b"\r\n"], length_of(columns))


def csv_line(cells: Sequence[str]) -> bytes:
    """Text that a spreadsheet would take for a formula gets an apostrophe before it."""
    line = io.StringIO()
    csv.writer(line).writerow("'" * cell.startswith(_FORMULA_STARTS) + cell for cell in cells)
    return line.getvalue().encode()


def _rows(pieces: Sequence[_Piece], length: int) -> Iterator[bytes]:
    choices = _merged(pieces, length)
    texts = [np.array(choice.texts, dtype=object) for choice in choices]
    for first in giving_way(range(0, length, _ROWS_AT_ONCE)):
        rows = slice(first, min(first + _ROWS_AT_ONCE, length))
        table = np.empty((rows.stop - first, len(choices)), dtype=object)
        for place, choice in enumerate(choices):
            table[:, place] = texts[place][choice.chosen[rows]]
        yield b"".join(table.ravel().tolist())


def _merged(pieces: Sequence[_Piece], length: int) -> list[_Choice]:
    """With the text that every row has joined to a neighbouring choice."""
    choices, common = [], b""
    for piece in giving_way(pieces):
        if isinstance(piece, bytes):
            common += piece
        elif len(piece.texts) == 1:
            common += piece.texts[0]
        else:
            choices.append(_Choice([common + text for text in piece.texts], piece.chosen))
            common = b""
    return [*choices, _Choice([common], np.zeros(length, np.intp))]


def _object(kind: type[BaseModel], columns: Columns, prefix: str) -> list[_Piece]:
    pieces: list[_Piece] = []
    for name, field in giving_way(kind.model_fields.items()):
        pieces.append(b'%s"%s":' % (b"," if pieces else b"{", name.encode()))
        if (nested := _nested(field)) is None:
            pieces += _value(field, columns.get(prefix + name), _JSON)
            continue
        part = prefix + name + SEPARATOR
        if field.default is not None:
            pieces += _object(nested, columns, part)
        elif (present := _presence(columns, part)).any():
            pieces += _where(present, _object(nested, columns, part), _JSON.null)
        else:
            pieces.append(_JSON.null)
    return [*pieces, b"}"]


def _nested(field: FieldInfo) -> type[BaseModel] | None:
    kinds = (kind for kind in _kinds(field) if isinstance(kind, type))
    return next((kind for kind in kinds if issubclass(kind, BaseModel)), None)


def _kinds(field: FieldInfo) -> tuple[Any, ...]:
    return get_args(field.annotation) or (field.annotation,)


def _presence(columns: Columns, prefix: str) -> NDArray[np.bool_]:
    """Which rows have a part."""
    present = np.zeros(length_of(columns), dtype=bool)
    for name, column in columns.items():
        if name.startswith(prefix) and not present.all():
            present |= ~is_null(column)
    return present


def _where(present: NDArray[np.bool_], pieces: list[_Piece], otherwise: bytes) -> list[_Piece]:
    if present.all():
        return pieces
    return [
        _Choice([*texts, b"" if place else otherwise], np.where(present, chosen, len(texts)))
        for place, (texts, chosen) in enumerate(_merged(pieces, len(present)))
    ]


def _value(field: FieldInfo, column: NDArray[Any] | None, style: _Style) -> list[_Piece]:
    absent = style.null if field.is_required() or field.default is None else to_json(field.default)
    if column is None:
        return [absent]
    if column.dtype != float:
        return [_words(column.tolist(), absent, style)]
    if datetime in _kinds(field):
        return _where(~np.isnan(column), _times(np.nan_to_num(column), style), absent)
    return [_numbers(column, absent, is_whole=int in _kinds(field))]


def _words(values: list[str | None], absent: bytes, style: _Style) -> _Choice:
    """They are the product's own names, which need no escape in CSV."""
    places = {word: place for place, word in enumerate(set(values))}
    texts = [absent if w is None else to_json(w) if style.quote else w.encode() for w in places]
    return _Choice(texts, np.fromiter(map(places.__getitem__, values), np.intp, len(values)))


def _numbers(column: NDArray[np.float64], absent: bytes, *, is_whole: bool) -> _Piece:
    known = ~np.isnan(column)
    if not known.any():
        return absent
    if (column == column[0]).all():
        return to_json(int(column[0]) if is_whole else float(column[0]))
    values, places = np.unique(column[known], return_inverse=True)
    texts = to_json((values.astype(int) if is_whole else values).tolist())[1:-1].split(b",")
    chosen = np.full(len(column), len(texts), np.intp)
    chosen[known] = places
    return _Choice([*texts, absent], chosen)


def _times(utc_ms: NDArray[np.float64], style: _Style) -> list[_Piece]:
    """As a minute and the rest, since each takes far fewer values than the two together."""
    whole, rest = np.divmod(utc_ms.astype(np.int64), _MINUTE_MS)
    minutes, minute_of_row = np.unique(whole, return_inverse=True)
    rests, rest_of_row = np.unique(rest, return_inverse=True)
    starts = [text.encode() for text in np.datetime_as_string(minutes.astype("M8[m]")).tolist()]
    ends = [
        b":%02d.%03d000Z" % divmod(ms, 1000) if ms % 1000 else b":%02dZ" % (ms // 1000)
        for ms in rests.tolist()
    ]
    return [style.quote, _Choice(starts, minute_of_row), _Choice(ends, rest_of_row), style.quote]
