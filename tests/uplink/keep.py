"""At a release, write down what later ones must read: python -m tests.uplink.keep VERSION"""

import json
import sys
import tempfile
from pathlib import Path

import msgpack

from farend.link_simulator import Conditions, Outage
from farend_collector import Collector
from farend_probe.media import SourceOptions, open_source
from farend_probe.media.transport.analyser import TransportAnalyser
from farend_probe.picture import SAMPLE_RATE
from farend_probe.pipeline.input import run_input_probe
from farend_probe.pipeline.output import OutputOptions, OutputProbe
from farend_probe.uplink import DirectTransport, Uplink
from farend_probe.uplink.spool import Spool
from farend_shared import wire
from farend_shared.protocol import (
    Batch,
    Batches,
    Calibration,
    Fault,
    Fingerprint,
    OutputSecond,
    Reference,
    Replies,
    Reply,
    Run,
    SourceSecond,
    Status,
    Thumbnail,
    Want,
)
from farend_shared.video import Region, VideoFormat
from tests.sound.rig import programme, with_sound
from tests.uplink.rig import make_clips
from tests.uplink.simulation import Simulation

KEPT = Path(__file__).parent / "kept"


def samples():
    """A message of each direction. Between them, no field is left at its default."""
    video = VideoFormat.model_validate([1920, 1080, 29_970, 1, 2, 1, 1.5])
    region, layouts = Region(width=8, height=16, frames=6), [[1, 1, [[0, 1, 1, 2]]]]
    run = Run.model_validate([True, 64_000, video, region, ["é"], layouts, [[1, 2, 3, 4]]])
    run = run.model_copy(update={"after": "Köln 1", "title": "A&E (HD)"})
    status = Status.model_validate([61_000, 2, 5, 50_210, 1_800_000_000_000, 12, True, 3, 4, 6, 1])
    status = status.model_copy(update={"backlog_from": 2})
    sections = [[1, 1, [b"\x04", b"\x05\x06"]]]
    fingerprint = Fingerprint.model_validate([7, 210, 30, sections, b"\x00\x08"])
    faults = [Fault.model_validate([2, 100, 900, 5])]
    source = SourceSecond.model_validate([7, 30, 7_040, sections, faults, 400])
    areas = [[0, 2, 1900, 1070], [4, 6, 1280, 720], [8, 10, 1910, 1060]]
    calibration = Calibration.model_validate([12, 400, -2, 3, 1164, -186, True, True, *areas, 750])
    output = OutputSecond.model_validate(
        [99, 7, 1, 7_440, calibration, b"\xff\x3f", sections, faults]
    )
    want = Want.model_validate([5, 8_000, 30, 99, 8, 50, [98, 3, 7, 2_000]])
    reference = Reference.model_validate([99, [fingerprint], True, run])
    near = Batch.model_validate(["news", None, 99, status, [fingerprint], [source], [], None, run])
    far = Batch.model_validate(["news", "Köln 2", 100, status, [], [], [output], want, run])
    piece = Thumbnail.model_validate([7_900, 3_000, 7, 225, 99, 800, b"\x07"])
    far = far.model_copy(update={"thumbnail": piece})
    reply = Reply.model_validate([1_800_000_061_000, 4, reference, True, "refused", reference, 7])
    reply = reply.model_copy(update={"warning": "no such point"})
    return [Batches(batches=(near, far)), Replies(replies=(reply,))]


def plain(message):
    """The message's fields by name, as JSON's types."""
    return json.loads(json.dumps(message.model_dump(), default=bytes.hex))


def conversation(collector, channel="news", budget_bps=24_000):
    """Every batch of two real probes, and what the collector made of each family."""
    bodies = []

    def exchange(body):
        bodies.append(body)
        return collector.exchange(body)

    def link_of(point):
        options = {"channel": channel, "point": point, "budget_bps": budget_bps, "live": False}
        return Uplink(DirectTransport(exchange), **options)

    with tempfile.TemporaryDirectory() as folder:
        near, far = make_clips(Path(folder), 4, size=(320, 180))
        # The output lacks 0.48 s of pictures, so its sound is 120 ms early.
        first, second = (
            with_sound(clip, sound, clip.with_suffix(".ts"), "-c:v copy -c:a mp2")
            for clip, sound in ((near, programme(4)), (far, programme(4)[6 * SAMPLE_RATE // 10 :]))
        )
        counting = SourceOptions(transport=TransportAnalyser())
        with open_source(str(first)) as source, link_of(None) as link:
            run_input_probe(source, link, live=False, budget_bps=budget_bps)
        with open_source(str(second), counting) as source, link_of("output") as link:
            OutputProbe(source, link, OutputOptions(False, budget_bps)).run()
    report = collector.report(channel, "output")
    parts = report.model_dump(mode="json", include={"sound", "transport", "frame_rate"})
    return {"batches": bodies, "psnr_db": report.estimates.psnr_db, "parts": parts}


def main(version):
    folder = KEPT / version
    folder.mkdir(parents=True)
    messages = [
        {"type": type(one).__name__, "hex": wire.encode(one).hex(), "fields": plain(one)}
        for one in samples()
    ]
    (folder / "messages.json").write_text(json.dumps(messages, indent=1) + "\n")
    with Collector.temporary() as collector:
        (folder / "conversation.msgpack").write_bytes(msgpack.packb(conversation(collector)))
    # The link fails after second 5, and the probe dies with seconds 6 to 13 in its spool.
    link = Conditions(outages=(Outage(6.5, 10**6),))
    Simulation(10_000, link, spool=Spool(folder / "input.spool")).run(9)


if __name__ == "__main__":
    main(sys.argv[1])
