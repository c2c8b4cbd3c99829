"""Many records of one shape, packed by column, since neighbours differ little in each field.

A column is named by its path, such as `measurement/causes/blur`, so a record may gain fields with
no migration. The packed form belongs to storage format 2. It is a msgpack array:

| Part | Holds |
|---|---|
| Format | 2 |
| Count | How many records there are |
| Names | Of the columns of decimals: a deflated msgpack array |
| Decimals | Deflated: a `_HEAD` for each column, then each one's low bytes, next bytes and so on |
| Lists | Of whole numbers: a deflated msgpack map of columns |
| Rest | Likewise, every other column |
"""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import msgpack
import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from farend_collector.store.records import STORAGE_FORMAT
from farend_shared.errors import StoreError

Columns = dict[str, NDArray[Any]]
"""By path, and all of one length: floats with NaN for null, or objects with None."""
SEPARATOR = "/"

_HEAD = np.dtype([("least", "<i8"), ("digits", "u1"), ("width", "u1"), ("has_null", "?")])
"""A value is `least` plus `width` bytes, over ten to the `digits`. With `has_null`, 0 is null."""
_SIMPLE = (float, int, str, bytes, list, tuple)
_TRIED_DIGITS = (0, 2, 3, 6, 8, 10, 14)
_LARGEST_EXACT = 2.0**52
_BYTE_STEPS = 256 ** np.arange(7)
_RAW_DEFLATE = -12


class _Parts(NamedTuple):
    format: int
    length: int
    names: bytes
    decimals: bytes
    lists: bytes
    rest: bytes


def flatten(records: Sequence[Any], prefix: str = "") -> Iterator[tuple[str, Sequence[Any]]]:
    """Each path that has a value in some of these models or dictionaries, and its values."""
    for name, values in _by_name(records):
        sample = _sample(values)
        if isinstance(sample, _SIMPLE):
            yield prefix + name, values
        elif sample is not None:
            yield from flatten(values, prefix + name + SEPARATOR)


def _by_name(records: Sequence[Any]) -> Iterable[tuple[str, Sequence[Any]]]:
    if isinstance(sample := _sample(records), BaseModel):
        names = list(vars(sample))
        nulls = [None] * len(names)
        rows = [nulls if one is None else one.__dict__.values() for one in records]
        return zip(names, zip(*rows, strict=True), strict=True)
    found: dict[str, list[Any]] = defaultdict(lambda: [None] * len(records))
    for place, record in enumerate(records):
        for name, value in record.items() if record else ():
            found[name][place] = value
    return sorted(found.items())


def as_column(values: Sequence[Any]) -> NDArray[Any]:
    if isinstance(_sample(values), int | float):
        return np.array(values, dtype=float)
    return np.fromiter(values, dtype=object, count=len(values))


def length_of(columns: Columns) -> int:
    return len(next(iter(columns.values()), ()))


def is_null(column: NDArray[Any]) -> NDArray[np.bool_]:
    null: NDArray[np.bool_] = np.isnan(column) if column.dtype == float else column == None  # noqa: E711
    return null


def pack_columns(records: Sequence[Any], digits: Mapping[str, int]) -> bytes:
    """Nothing is lost but the places past `digits`, which is by a column's path or its parent's."""
    numbers: dict[str, Sequence[Any]] = {}
    lists: dict[str, Sequence[Any]] = {}
    rest: dict[str, Sequence[Any]] = {}
    for name, values in flatten(records):
        if isinstance(_sample(values), int | float):
            numbers[name] = values
        else:
            sample = next(filter(None, values), None)
            is_list = isinstance(sample, list | tuple) and isinstance(sample[0], int)
            (lists if is_list else rest)[name] = values
    matrix = np.array(list(numbers.values()), dtype=float).reshape(len(numbers), len(records))
    kept = [digits.get(name, digits.get(name.rpartition(SEPARATOR)[0], -1)) for name in numbers]
    places = _places(matrix, np.array(kept, dtype=int))
    is_decimal = places >= 0
    names = [name for name, place in zip(numbers, places.tolist(), strict=True) if place >= 0]
    rest |= {name: numbers[name] for name in sorted(numbers.keys() - names)}
    parts = _Parts(
        STORAGE_FORMAT,
        len(records),
        _deflated_names(tuple(names)),
        _deflated(_decimal_bytes(matrix[is_decimal], places[is_decimal]), zlib.Z_FILTERED),
        _deflated(msgpack.packb(lists, default=vars), zlib.Z_RLE) if lists else b"",
        _deflated(msgpack.packb(rest, default=vars)) if rest else b"",
    )
    return bytes(msgpack.packb(parts))


def unpack_columns(packed: Iterable[bytes]) -> Columns:
    """The records of them all, one after another. Many at once cost little more than one."""
    pieces = []
    for _, alike in groupby(map(_parts, packed), lambda parts: (parts.length, parts.names)):
        some = list(alike)
        pieces.append(_decimals(some) | _objects(some))
    return joined(pieces)


def joined(pieces: Sequence[Columns]) -> Columns:
    """One after another, with nulls where a piece lacks a column."""
    pieces = [piece for piece in pieces if piece]
    if len(pieces) == 1:
        return pieces[0]
    ends = np.cumsum([0, *map(length_of, pieces)]).tolist()
    found: Columns = {}
    for piece, start, end in zip(pieces, ends, ends[1:], strict=False):
        for name, column in piece.items():
            if name not in found:
                found[name] = np.full(ends[-1], np.nan if column.dtype == float else None)
            found[name][start:end] = column
    return found


def records_of(columns: Columns, places: Sequence[int]) -> list[dict[str, Any]]:
    """The records at these places, as nested dictionaries without their nulls."""
    records: list[dict[str, Any]] = [{} for _ in places]
    chosen = np.array(places, dtype=int)
    for path, column in columns.items():
        *parents, name = path.split(SEPARATOR)
        for record, value in zip(records, column[chosen].tolist(), strict=True):
            if value is not None and value == value:
                for parent in parents:
                    record = record.setdefault(parent, {})
                record[name] = value
    return records


def _sample(values: Sequence[Any]) -> Any:
    for value in values:
        if value is not None:
            return value
    return None


def _places(matrix: NDArray[np.float64], kept: NDArray[np.int64]) -> NDArray[np.int64]:
    """For each row: its `kept` digits, else the fewest that hold it exactly, else -1."""
    values = np.nan_to_num(matrix)
    places, largest = kept.copy(), np.abs(values).max(axis=1, initial=0)
    for digits in _TRIED_DIGITS:
        if not len(unsettled := np.flatnonzero(places < 0)):
            break
        some = values[unsettled].clip(-_LARGEST_EXACT, _LARGEST_EXACT)
        places[unsettled[(np.rint(some * 10.0**digits) / 10.0**digits == some).all(1)]] = digits
    return np.where(largest < _LARGEST_EXACT / 10.0 ** places.clip(0), places, -1)


def _decimal_bytes(matrix: NDArray[np.float64], places: NDArray[np.int64]) -> bytes:
    whole = np.rint(matrix * 10.0 ** places[:, None])
    head = np.zeros(len(matrix), _HEAD)
    head["digits"], head["has_null"] = places, np.isnan(whole).any(axis=1)
    head["least"] = np.fmin.reduce(whole, axis=1) - head["has_null"]
    codes = np.fmax(whole - head["least"][:, None], 0).astype("<u8")
    head["width"] = (codes.max(axis=1)[:, None] >= _BYTE_STEPS).sum(axis=1)
    planes = codes.view(np.uint8).reshape(*codes.shape, 8).transpose(0, 2, 1)
    return head.tobytes() + bytes(planes[np.arange(8) < head["width"][:, None]])


def _decimals(alike: Sequence[_Parts]) -> Columns:
    names, length = _names(alike[0].names), alike[0].length
    inflated, split = [_inflated(parts.decimals) for parts in alike], len(names) * _HEAD.itemsize
    heads = np.frombuffer(b"".join([one[:split] for one in inflated]), _HEAD)
    planes = np.frombuffer(b"".join([one[split:] for one in inflated]), np.uint8)
    planes = planes.reshape(-1, length)
    firsts = np.cumsum(heads["width"], dtype=int) - heads["width"]
    by_column = np.arange(len(heads)).reshape(len(alike), len(names)).T.ravel()
    heads, firsts = heads[by_column], firsts[by_column]
    values = np.zeros((len(heads), length))
    for place in range(heads["width"].max(initial=0)):
        wide = np.flatnonzero(heads["width"] > place)
        values[wide] += planes[firsts[wide] + place] * 256.0**place
    values[(values == 0) & heads["has_null"][:, None]] = np.nan
    values += heads["least"].astype(float)[:, None]
    values /= 10.0 ** heads["digits"][:, None]
    return dict(zip(names, values.reshape(len(names), len(alike) * length), strict=True))


def _objects(alike: Sequence[_Parts]) -> Columns:
    length = alike[0].length
    found: dict[str, list[Any]] = {}
    for number, parts in enumerate(alike):
        for deflated in filter(None, (parts.lists, parts.rest)):
            for name, values in msgpack.unpackb(_inflated(deflated)).items():
                if name not in found:
                    found[name] = [None] * (length * len(alike))
                found[name][number * length : (number + 1) * length] = values
    return {name: as_column(values) for name, values in found.items()}


def _parts(packed: bytes) -> _Parts:
    fields = msgpack.unpackb(packed)
    if fields[0] != STORAGE_FORMAT:
        raise StoreError("a record was written by a newer version of Farend")
    return _Parts(*fields)


@lru_cache(maxsize=32)
def _deflated_names(names: tuple[str, ...]) -> bytes:
    return _deflated(msgpack.packb(names))


@lru_cache(maxsize=32)
def _names(deflated: bytes) -> tuple[str, ...]:
    return tuple(msgpack.unpackb(_inflated(deflated)))


def _deflated(data: bytes, strategy: int = zlib.Z_DEFAULT_STRATEGY) -> bytes:
    deflate = zlib.compressobj(4, wbits=_RAW_DEFLATE, memLevel=6, strategy=strategy)
    return deflate.compress(data) + deflate.flush()


def _inflated(data: bytes) -> bytes:
    return zlib.decompress(data, _RAW_DEFLATE)
