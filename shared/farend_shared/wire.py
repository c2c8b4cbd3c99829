"""How a message becomes bytes: a msgpack array of its fields, in the order they are declared.

Field names would cost a third of the thinnest channel, so position is the name. Trailing fields
that hold their default are left out, and a reader ignores fields past those it knows. A later
release may therefore append a field with a default, and may never reorder or remove one.
"""

from collections.abc import Collection
from functools import cache
from itertools import takewhile
from typing import Any, TypeVar

import msgpack
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from farend_shared.errors import ProtocolError

PROTOCOL_VERSION = 2
CONTENT_TYPE = "application/msgpack"
REFUSAL_HEADER = "Farend-Refusal"
"""Marks a collector's own refusals, so that a probe can tell them from a proxy's."""
MAX_BODY_BYTES = 8 * 2**20
MAX_ITEMS = 256
"""The most entries in any one array."""
MAX_ARRAYS = 64 * MAX_ITEMS
Fields = tuple[object, ...]


class Message(BaseModel):
    """An immutable, validated message or part of one."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, extra="forbid")
    __slots__ = ("_known_hash",)

    def __hash__(self) -> int:
        """Worked out once, since a run and its format are the keys of caches."""
        try:
            known: int = _KNOWN_HASH.__get__(self)
        except AttributeError:
            _KNOWN_HASH.__set__(self, known := hash(tuple(_as_array(self))))
        return known

    @model_validator(mode="before")
    @classmethod
    def _name_fields(cls, value: Any) -> Any:
        if isinstance(value, (tuple, list)):
            return dict(zip(_fields(cls)[0], value, strict=False))
        return value


_KNOWN_HASH = vars(Message)["_known_hash"]
M = TypeVar("M", bound=Message)


@cache
def _fields(kind: type[Message]) -> tuple[tuple[str, ...], tuple[Any, ...]]:
    """Their names, and the defaults of those after the last that has none, from the end."""
    fields = reversed(kind.model_fields.values())
    optional = takewhile(lambda field: not field.is_required(), fields)
    return tuple(kind.model_fields), tuple(field.default for field in optional)


def _as_array(message: Message) -> list[Any]:
    names, defaults = _fields(type(message))
    values = list(map(message.__dict__.__getitem__, names))
    for default in defaults:
        if values[-1] is not default and (default is None or values[-1] != default):
            break
        values.pop()
    return values


def encode(message: Message, version: int = PROTOCOL_VERSION) -> bytes:
    """The message as bytes, preceded by the version of the protocol or of a stored format."""
    return bytes(msgpack.packb([version, message], default=_as_array))


def encoded_size(message: Message) -> int:
    """The bytes that the message takes as part of another."""
    return len(msgpack.packb(message, default=_as_array))


def decode(kind: type[M], body: bytes) -> M:
    """The message in `body`, in today's protocol. Anything else raises `ProtocolError`."""
    return validate(kind, unwrap(body, (PROTOCOL_VERSION,))[1])


def unwrap(body: bytes, versions: Collection[int]) -> tuple[int, Fields]:
    """Which of these versions the body is in, and its message's fields, not yet checked."""
    if len(body) > MAX_BODY_BYTES:
        raise ProtocolError(f"the message is larger than {MAX_BODY_BYTES} bytes")
    match _unpack(body):
        case (int(version), tuple(fields)) if version in versions:
            return version, fields
        case (int(version), *_) if version not in versions:
            spoken = " and ".join(map(str, versions))
            raise ProtocolError(f"protocol version {version} is unknown; this end speaks {spoken}")
        case _:
            raise ProtocolError("the body is not a Farend message")


def validate(kind: type[M], fields: object) -> M:
    try:
        return kind.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(str(part) for part in first["loc"]) or "message"
        raise ProtocolError(f"{place}: {first['msg']}") from None


def _unpack(body: bytes) -> object:
    arrays = 0

    def count(array: tuple[object, ...]) -> tuple[object, ...]:
        nonlocal arrays
        arrays += 1
        if arrays > MAX_ARRAYS:
            raise ProtocolError(f"the message holds more than {MAX_ARRAYS} arrays")
        return array

    try:
        return msgpack.unpackb(
            body,
            use_list=False,
            list_hook=count if len(body) > MAX_ARRAYS else None,  # Each takes a byte at least.
            max_array_len=MAX_ITEMS,
            max_map_len=0,
            max_ext_len=0,
            max_str_len=1024,
        )
    except (ValueError, msgpack.UnpackException):
        raise ProtocolError("the body is not msgpack within the protocol's limits") from None
