"""How a record is packed into one column. Each says which storage format it is in.

| Format | A probe's message | A second or a digest |
|---|---|---|
| 1 | `[1, fields]` of protocol 1 | JSON in zlib, whose first byte is never 2 |
| 2 | `[2, fields]` of protocol 2 | The byte 2, then JSON deflated against `_DICTIONARY` |

`columns.py` packs many records at once, for the archives of format 2.

A new protocol changes nothing here until a storage format adopts it. Old records are read as they
are and never rewritten. Within a format, a record may gain fields that have defaults.
"""

import json
import zlib
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Any, ClassVar, Self, TypeVar, cast

import msgpack

from farend_collector.results import Result, StateName
from farend_shared import protocol1, wire
from farend_shared.errors import StoreError
from farend_shared.protocol import Run, State
from farend_shared.video import VideoFormat

STORAGE_FORMAT = 2
_MESSAGE_READERS = {1: protocol1.upgrade, 2: wire.validate}
_DICTIONARY = (
    b'{"sums":{"seconds":60.0,"locked":"still":"model farend":"available":"errored":'
    b'"channel_bytes_seconds":"score_seconds":"tallies":{"worst":[{"t_s":"utc_ms":"cause":"region":'
    b'"partial_weights":"weight":"damaged":true,"fields_swapped":"assumed":"valid":["output_area":['
    b'"source_area":["faults":[{"kind":"freeze","start_ms":0,"end_ms":1000,"frames":"freezing":'
    b'"black":"flats":"mcea":"sync_ms":"source_lufs":"output_lufs":"packets":"continuity_errors":'
    b'"transport_errors":"bitrate_bps":"vmaf_v1":"vmaf_v1_phone":"good","fair","10k",'
    b'{"state":1,"measurement":{"model":"farend","profile":"64k","score":,"grade":"excellent",'
    b'"dmos":-0.,"causes":{"blur":,"blocking":,"noise":,"colour":,"local_damage":,"motion":},'
    b'"estimates":{"vmaf":,"psnr_db":,"vmaf_error":,"psnr_error_db":0.},"parameters":{'
    b'"spatial_loss":0.,"spatial_temporal_gain":0.,"chroma_gain":0.0,"chroma_loss":0.0,'
    b'"temporal_gain":0.},"tiling":{"p_hv1":-0.0,"p_hv2":0.0,"p_hv2_prime":0.0,"p_hv4":0.0},'
    b'"worst_region":{"left":0.,"top":0.,"right":0.,"bottom":0.,"damage":0.},"damage_map":{'
    b'"columns":16,"rows":8,"cells":[0,0,1,1,2,]},"sampling_errors":{"vmaf":,"psnr_db":0.}},'
    b'"alignment":{"delay_frames":,"delay_s":,"delay_uncertainty_s":0.0,"shift_x":0,"shift_y":0,'
    b'"gain":1.0,"offset":0.0},"figures":{"source_fps":25.0,"shown_fps":25.0},"channel_bytes":'
)
"""What records usually say, so that each need not. No byte of it may change within format 2."""
_FORMAT_FIELDS = ("width", "height", "frames_per_1000_s", "scan", "transfer")
_RAW_DEFLATE = -zlib.MAX_WBITS
_SMALL_WINDOW = -12
"""Setting up a larger one would take longer than packing a second."""
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

M = TypeVar("M", bound=wire.Message)


class Packed(Result):
    """A record that names its fields, so that families can join it with no migration."""

    effort: ClassVar[int] = 1
    """zlib's level. A record that is kept for long is worth more."""

    def pack(self) -> bytes:
        deflate = zlib.compressobj(self.effort, wbits=_SMALL_WINDOW, memLevel=4, zdict=_DICTIONARY)
        text = self.model_dump_json(exclude_defaults=True).encode()
        return bytes([STORAGE_FORMAT]) + deflate.compress(text) + deflate.flush()

    @classmethod
    def unpack(cls, packed: bytes) -> Self:
        if packed[0] == STORAGE_FORMAT:
            inflate = zlib.decompressobj(_RAW_DEFLATE, _DICTIONARY)
            return cls.model_validate_json(inflate.decompress(packed[1:]))
        try:
            return cls.model_validate(cls._from_format_1(json.loads(zlib.decompress(packed))))
        except zlib.error:
            raise StoreError("a record was written by a newer version of Farend") from None

    @classmethod
    def _from_format_1(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return fields


def pack_message(message: wire.Message) -> bytes:
    return wire.encode(message, STORAGE_FORMAT)


def unpack_message(kind: type[M], packed: bytes) -> M:
    version, fields = wire.unwrap(packed, _MESSAGE_READERS.keys())
    return _MESSAGE_READERS[version](kind, fields)


def pack_figures(figures: dict[str, float]) -> bytes | None:
    return bytes(msgpack.packb(figures)) if figures else None


def unpack_figures(packed: bytes | None) -> dict[str, float]:
    return dict(msgpack.unpackb(packed)) if packed else {}


@lru_cache(maxsize=4096)
def read_run(description: bytes) -> Run:
    return unpack_message(Run, description)


def format_key(video: VideoFormat | None) -> str | None:
    """What a report shows of a format, in few enough bytes to store with every second."""
    if video is None:
        return None
    return " ".join(str(int(getattr(video, name))) for name in _FORMAT_FIELDS)


def read_format_key(key: str) -> VideoFormat:
    return VideoFormat.model_validate(
        dict(zip(_FORMAT_FIELDS, map(int, key.split()), strict=False))
    )


def state_name(state: int) -> StateName:
    return cast(StateName, State(state).name.lower())


def utc(utc_ms: int) -> datetime:
    return _EPOCH + timedelta(milliseconds=utc_ms)
