"""Counts in reports, and the cause that they give to events and alarms."""

from itertools import permutations

import pytest

import farend
from farend.comparison.summary import summarise
from farend_collector.scoring.second import EventPart, with_losses
from tests.collector.support import csv_rows
from tests.control_room.chains import Chain, Room, second
from tests.control_room.test_routes import samples
from tests.media.clips import convert
from tests.transport.test_sources import with_loss


def carried(score=90.0, *kinds, lost=0, before=0, **figures):
    """A second that came in a transport stream, which lost so many of the video's packets."""
    if lost:
        figures |= {"continuity_errors": 1, "lost_packets": lost, "lost_video_packets": lost}
    kinds += ("transport_errors",) * bool(figures)
    figures |= {"packets": 1000, "bitrate_bps": 1_504_000, "lost_video_packets_before": before}
    parts = [EventPart(kind=kind, start_ms=0, end_ms=1000) for kind in kinds]
    faults = tuple(with_losses(parts, figures))
    return second(score, cause="local_damage").model_copy(
        update={"figures": figures, "faults": faults}
    )


def test_compare_tells_damage_by_loss_from_a_fault_that_was_encoded(master, tmp_path):
    hold = "select='not(between(t,6,7))',fps=25"
    coding = f"-vf {hold} -c:v libx264 -preset veryfast -crf 16 -g 50 -sc_threshold 0 -slices 4"
    output = convert(master, tmp_path / "output.ts", coding)
    output.write_bytes(with_loss(output, 2, packets=13))

    report = farend.compare(master, output)

    counts = report.transport
    assert (counts.packets, counts.continuity_errors) == (output.stat().st_size // 188, 1)
    assert counts.bitrate_bps == pytest.approx(output.stat().st_size, rel=0.1)
    assert sum(entry.transport.packets for entry in report.timeline) == counts.packets
    events = {(one.kind, one.start_s > 5, one.cause, one.lost_packets) for one in report.events}
    assert events == {
        ("transport_errors", False, "packet_loss", 13),
        ("picture_damage", False, "packet_loss", 13),
        ("freeze", True, "clean_transport", 0),
    }
    assert "At least 13 video packets were lost" in summarise(report)


def test_an_event_counts_its_losses_once_in_whatever_order_its_seconds_come(collector):
    seconds = [
        carried(40, "picture_damage", before=2),
        carried(40, "picture_damage", lost=5, before=2),
        carried(40, "picture_damage", lost=1, before=7),
    ]
    for n, order in enumerate(permutations(range(3))):
        chain = Chain(collector, f"news {n}", age_s=3)
        for index in order:
            chain.record([seconds[index]], first=index)
        events = collector.report(chain.channel, "edge").events
        assert {one.kind: one.lost_packets for one in events} == {
            "picture_damage": 8,
            "transport_errors": 6,
        }


def test_counts_add_up_over_roll_ups_and_reach_the_csv_and_the_metrics(collector):
    chain = Chain(collector, age_s=150)
    chain.record([carried(lost=3 * (n % 50 == 0)) for n in range(150)])

    counts = collector.report("news", "edge").transport
    assert (counts.packets, counts.lost_packets, counts.bitrate_bps) == (150_000, 9, 1_504_000)
    point = collector.point("news", "edge")
    assert (point.transport.packets, point.transport_total.continuity_errors) == (1000, 3)
    rows = csv_rows(collector, "news", "edge")
    assert [row["lost_packets"] for row in rows[49:52]] == ["0", "3", "0"]
    found = samples(collector)
    assert found["farend_transport_errors_total", "news", "edge", "continuity_errors"] == 3
    assert found["farend_transport_bytes_per_second", "news", "edge"] == 188_000


@pytest.mark.parametrize(
    ("bad", "kind", "ending"),
    [
        (carried(30, "picture_damage", lost=4), "picture_damage", "At least 20 video packets were"),
        (carried(30, "picture_damage"), "picture_damage", "The transport was clean"),
        (carried(30, lost=1), "low_quality", "At least 5 video packets were"),
        (carried(pat_errors=2), "transport_errors", "has errors (pat)"),
        (carried(lost=1), "transport_errors", "(continuity). At least 8 packets were"),
    ],
)
def test_one_alarm_is_raised_and_names_the_cause(collector, bad, kind, ending):
    room = Room(collector)
    room.play([carried(lost=9), *[carried()] * 31, *[bad] * (6 if kind == "low_quality" else 12)])
    (alarm,) = room.alarms()
    assert alarm.kind == kind and ending in alarm.message


@pytest.mark.parametrize(("glitches", "kind"), [(4, "picture_damage"), (2, "transport_errors")])
def test_loss_that_is_seen_now_and_then_is_still_one_alarm(collector, glitches, kind):
    room = Room(collector)
    room.play([carried(80, "picture_damage", lost=2), *[carried(lost=1)] * 4] * glitches)
    room.play([carried()] * 16)
    (alarm,) = room.alarms()
    assert alarm.kind == kind and "were lost" in alarm.message


def test_a_transport_with_any_sign_of_loss_is_not_called_clean(collector):
    """Sixteen packets in a row leave the video's counter as it was."""
    room, damaged = Room(collector), carried(30, "picture_damage")
    room.play([damaged, carried(30, "picture_damage", rtp_lost=3), *[damaged] * 4])
    assert [alarm.message for alarm in room.alarms()] == ["Part of the picture is damaged"]
    assert {event.cause for event in collector.report("news", "edge").events} == {None}


def test_without_a_transport_stream_no_cause_is_claimed(collector):
    room = Room(collector)
    room.play([second(30, cause="local_damage", faults=[("picture_damage", 0, 1000)])] * 6)
    report = collector.report("news", "edge")
    assert [alarm.message for alarm in room.alarms()] == ["Part of the picture is damaged"]
    assert (report.transport, report.events[0].cause) == (None, None)


@pytest.mark.parametrize("kind", ["freeze", "black", "blank"])
def test_the_alarm_on_an_outage_tells_of_the_loss_that_comes_with_it(collector, kind):
    room = Room(collector)
    outage = [carried(lost=5), *[carried(10, kind)] * 3, carried(lost=5), carried(lost=1)]
    room.play([*outage, *[carried()] * 4] * 6)
    assert [alarm.kind for alarm in room.alarms()] == [kind]
