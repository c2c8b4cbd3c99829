"""Protocol 1, which the first release's probes speak, and in which its records were stored.

Its fingerprints, features and detections become the first three families' sections, byte for byte.
Messages that are not defined here have only gained fields since.
"""

from typing import Annotated, Any, TypeVar

from pydantic import Field

from farend_shared import protocol, wire
from farend_shared.families import detectors
from farend_shared.families.fingerprint import FINGERPRINT, FINGERPRINT_LAYERS
from farend_shared.families.picture import PICTURE, full_layers, with_region
from farend_shared.protocol import Layers, Layout, Run, Section
from farend_shared.wire import Message

VERSION = 1
M = TypeVar("M", bound=Message)
_LATER_RUN_FIELDS = {"layouts": (), "ignored": (), "title": ""}


class _FingerprintV1(Message):
    index: Any
    first_frame: Any
    frames: Any
    layers: Layers
    times: Any = b""


class _SourceSecondV1(Message):
    index: Any
    frames: Any
    clock_ms: Any
    layers: Layers
    faults: Any = ()


class _DetectionV1(Message):
    flats: Annotated[float, Field(ge=0, le=1e9)] | None = None
    mcea: Annotated[float, Field(ge=-1e12, le=1e12)] | None = None


class _OutputSecondV1(Message):
    input_run: Any
    index: Any
    state: Any
    clock_ms: Any = 0
    calibration: protocol.Calibration | None = None
    shown: Any = b""
    layers: Layers = ()
    faults: Any = ()
    detection: _DetectionV1 | None = None


class _BatchV1(Message):
    channel: Any
    point: Any
    run_id: Any
    status: Any
    fingerprints: tuple[_FingerprintV1, ...] = ()
    source_seconds: tuple[_SourceSecondV1, ...] = ()
    output_seconds: tuple[_OutputSecondV1, ...] = ()
    want: Any = None
    run: Run | None = None


class _ReferenceV1(Message):
    input_run: int
    fingerprints: tuple[_FingerprintV1, ...] = ()
    ended: bool = False
    run: Run | None = None


class _ReplyV1(Message):
    now_ms: int
    layers: int = 0
    reference: _ReferenceV1 | None = None
    need_run: bool = False


_FORMER: dict[type[Message], type[Message]] = {
    protocol.Fingerprint: _FingerprintV1,
    protocol.SourceSecond: _SourceSecondV1,
    protocol.OutputSecond: _OutputSecondV1,
    protocol.Batch: _BatchV1,
}


def upgrade(kind: type[M], fields: wire.Fields) -> M:
    """Today's message, from the fields of protocol 1's. Anything else raises `ProtocolError`."""
    return wire.validate(kind, _upgraded(wire.validate(_FORMER.get(kind, kind), fields)))


def encode_reply(reply: protocol.Reply) -> bytes:
    """The reply, with only what a probe of the first release can use."""
    reference = None
    if (sent := reply.reference) is not None:
        reference = _ReferenceV1(
            input_run=sent.input_run,
            fingerprints=tuple(
                _FingerprintV1(**_without(one, "sections"), layers=one.layers_of(FINGERPRINT))
                for one in sent.fingerprints
            ),
            ended=sent.ended,
            run=sent.run and sent.run.model_copy(update=_LATER_RUN_FIELDS),
        )
    former = _ReplyV1(
        now_ms=reply.now_ms, layers=reply.layers, reference=reference, need_run=reply.need_run
    )
    return wire.encode(former, VERSION)


def _upgraded(value: Any) -> Any:
    match value:
        case _BatchV1():
            return {name: _upgraded(part) for name, part in value}
        case (_FingerprintV1() | _SourceSecondV1() | _OutputSecondV1(), *_):
            return tuple(map(_upgraded, value))
        case _FingerprintV1(layers=layers):  # Finer profiles added layers without bytes.
            sections = Section.of(FINGERPRINT, layers[: len(FINGERPRINT_LAYERS)])
            return _without(value, "layers") | {"sections": sections}
        case _SourceSecondV1(layers=layers):
            return _without(value, "layers") | {"sections": Section.of(PICTURE, layers)}
        case _OutputSecondV1(layers=layers, detection=found):
            sections = Section.of(PICTURE, layers)
            if found is not None:
                layer = detectors.Detection(found.flats, found.mcea).pack()
                sections += Section.of(detectors.DETECTORS, (layer,))
            fit = value.calibration and value.calibration.model_copy(update={"stretch_per_1000": 0})
            changed = {"sections": sections, "calibration": fit}
            return _without(value, "layers", "detection") | changed
        case Run(format=video, region=region) if video is not None:
            rows = FINGERPRINT_LAYERS, with_region(full_layers(video), video, region)
            layouts = tuple(
                Layout(family=family.tag, version=1, rows=layers)
                for family, layers in zip((FINGERPRINT, PICTURE), rows, strict=True)
            )
            return value.model_copy(update={"layouts": layouts})
    return value


def _without(message: Message, *names: str) -> dict[str, Any]:
    return {name: value for name, value in message if name not in names}
