"""What each release's probes sent and spooled is still read whole."""

import json
import shutil

import msgpack
import pytest

from farend_collector import Collector
from farend_probe.uplink.spool import Spool
from farend_shared import protocol, wire
from tests.uplink.keep import KEPT, plain, samples
from tests.uplink.simulation import Simulation

releases = pytest.mark.parametrize("kept", sorted(KEPT.iterdir()), ids=lambda folder: folder.name)


def known_part(now, then):
    """What a later message has of an earlier one's fields."""
    if isinstance(then, dict):
        return {name: known_part(now[name], value) for name, value in then.items()}
    if isinstance(then, list):
        return [known_part(*pair) for pair in zip(now, then, strict=True)]
    return now


def parts_of(value):
    if isinstance(value, wire.Message):
        yield value
        value = tuple(dict(value).values())
    if isinstance(value, tuple | list):
        for part in value:
            yield from parts_of(part)


@releases
def test_messages_mean_what_they_meant_and_are_written_as_they_were(kept):
    for sample in json.loads((kept / "messages.json").read_text()):
        message = wire.decode(getattr(protocol, sample["type"]), bytes.fromhex(sample["hex"]))

        assert known_part(plain(message), sample["fields"]) == sample["fields"]
        assert wire.encode(message).hex() == sample["hex"]


def test_the_samples_for_the_next_release_leave_out_no_field():
    kinds = [kind for kind in wire.Message.__subclasses__() if "farend_shared" in kind.__module__]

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


@releases
def test_an_earlier_release_s_spool_is_delivered_whole(kept, tmp_path):
    shutil.copy(kept / "input.spool", tmp_path)

    run = Simulation(10_000, spool=Spool(tmp_path / "input.spool")).run(1, finish=True)

    late = [batch for batch in run.batches if batch.run_id != run.talk.run_id]
    items = [item for batch in late for item in batch.source_seconds]
    assert [(item.index, item.clock_ms, len(item.layers)) for item in items] == [
        (index, 1000 * index, 3) for index in range(6, 14)
    ]
    assert [fingerprint.index for batch in late for fingerprint in batch.fingerprints] == list(
        range(6, 14)
    )
    assert (late[0].run.format.width, late[0].run.budget_bps) == (1920, 10_000)
    assert run.batches[-1].status.discarded == 0
