"""What each release's probes sent and spooled is still read whole."""

import json
import shutil

import msgpack
import pytest

from farend_collector import Collector
from farend_collector.ingest.exchange import IngestRequest
from farend_probe.uplink.spool import Spool
from farend_shared import protocol, video, wire
from farend_shared.areas import Area
from farend_shared.families.detectors import DETECTORS, Detection
from farend_shared.protocol import Reference, Reply, Section
from tests.uplink.keep import KEPT, plain, samples
from tests.uplink.simulation import Simulation

releases = pytest.mark.parametrize("kept", sorted(KEPT.iterdir()), ids=lambda folder: folder.name)


FORMER_NAMES = {
    "fingerprints": "cues",
    "source_seconds": "source_slices",
    "output_seconds": "output_slices",
}


def known_part(now, then):
    """What a later message has of an earlier one's fields."""
    if isinstance(then, dict):
        return {name: known_part(now[name], value) for name, value in then.items()}
    if isinstance(then, list):
        return [known_part(*pair) for pair in zip(now, then, strict=True)]
    return now


def in_protocol_1(now):
    """A message's plain fields, by their former names and with sections as they were."""
    if isinstance(now, list):
        return list(map(in_protocol_1, now))
    if not isinstance(now, dict):
        return now
    then = {FORMER_NAMES.get(name, name): in_protocol_1(value) for name, value in now.items()}
    for section in now.get("sections", ()):
        if section["family"] == DETECTORS.tag:
            then["detection"] = Detection.unpack(bytes.fromhex(section["layers"][0]))._asdict()
        else:
            then["layers"] = section["layers"]
    return then


def parts_of(value):
    if isinstance(value, wire.Message):
        yield value
        value = tuple(dict(value).values())
    if isinstance(value, tuple | list):
        for part in value:
            yield from parts_of(part)


def test_protocol_1_s_batches_mean_what_they_meant():
    *batches, _ = json.loads((KEPT / "0.1.0" / "messages.json").read_text())
    for sample in batches:
        (batch,) = IngestRequest.read(bytes.fromhex(sample["hex"])).batches

        assert known_part(in_protocol_1(plain(batch)), sample["fields"]) == sample["fields"]


def test_protocol_1_s_replies_are_written_as_they_were():
    near, _, sample = json.loads((KEPT / "0.1.0" / "messages.json").read_text())
    request = IngestRequest.read(bytes.fromhex(near["hex"]))
    (batch,) = request.batches
    (sent,) = batch.fingerprints
    later = sent.model_copy(
        update={"sections": (*sent.sections, Section.model_validate([99, 1, []]))}
    )
    reference = Reference(input_run=99, fingerprints=(later,), ended=True, run=batch.run)
    reply = Reply(now_ms=1_800_000_061_000, layers=4, reference=reference, need_run=True)

    assert request.answer([reply]).hex() == sample["hex"]


def test_the_samples_for_the_next_release_leave_out_no_field():
    every = (*wire.Message.__subclasses__(), *protocol.Sectioned.__subclasses__())
    modules = protocol.__name__, video.__name__, Area.__module__
    kinds = [kind for kind in every if kind.__module__ in modules]

    shown = {
        (type(part), name)
        for part in parts_of(samples())
        for name, value in part
        if value != type(part).model_fields[name].default
    }

    assert shown == {(kind, name) for kind in kinds for name in kind.model_fields}


def test_fields_that_a_later_release_appends_are_ignored():
    for message in samples():
        version, fields = msgpack.unpackb(wire.encode(message))

        assert wire.decode(type(message), msgpack.packb([version, [*fields, "new"]])) == message


@releases
def test_an_earlier_release_s_probes_are_still_scored(kept):
    conversation = msgpack.unpackb((kept / "conversation.msgpack").read_bytes())

    with Collector.temporary() as collector:
        for body in conversation["batches"]:
            collector.exchange(body)
        report = collector.report("news", "output")

    assert (report.period.measured_seconds, report.calibration.delay_frames) == (4, -12)
    assert report.estimates.psnr_db == pytest.approx(conversation["psnr_db"], abs=0.5)
    parts = conversation.get("parts", {})
    assert known_part(report.model_dump(mode="json"), parts) == parts


@releases
def test_an_earlier_release_s_spool_is_delivered_whole(kept, tmp_path):
    shutil.copy(kept / "input.spool", tmp_path)

    run = Simulation(10_000, spool=Spool(tmp_path / "input.spool")).run(1, finish=True)

    late = [batch for batch in run.batches if batch.run_id != run.talk.run_id]
    items = [item for batch in late for item in batch.source_seconds]
    assert [(item.index, item.clock_ms, item.layer_count) for item in items] == [
        (index, 1000 * index, 3) for index in range(6, 14)
    ]
    assert [fingerprint.index for batch in late for fingerprint in batch.fingerprints] == list(
        range(6, 14)
    )
    assert (late[0].run.format.width, late[0].run.budget_bps) == (1920, 10_000)
    assert run.batches[-1].status.discarded == 0
