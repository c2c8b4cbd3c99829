"""An alarm asks both probes for its worst second's pictures, and keeps them."""

import json

from farend_collector.history.thumbnails import PictureRetention, trim_thumbnails
from farend_collector.store.schema import evidence, thumbnails
from farend_shared.protocol import State
from tests.collector.support import count, served
from tests.control_room.chains import GOOD, Chain, Room, faulty, mismatched, second
from tests.pictures import webp


def wanted(chain):
    batches = (chain.batch(point, State.LOCKED) for point in (None, chain.point))
    return [chain.collector.take(batch).wanted_second for batch in batches]


def shown(client, pair):
    return [pair[end] and client.get(pair[end]["url"]).content for end in ("source", "output")]


def test_the_worst_second_is_asked_for_linked_from_the_notice_and_kept(collector):
    room = Room(collector)
    room.play([second(1), *[GOOD] * 20])
    other = Chain(collector, point="mobile", age_s=21)
    assert wanted(room.chain) == [None, None]
    room.play([second(score) for score in (40, 35, 30, 42, 44, 45)])
    (notice,) = room.notices
    link = json.loads(notice.model_dump_json())["alarm"]["evidence"]["url"]
    assert (wanted(room.chain), wanted(other)) == ([23, 23], [23, None])

    with served(collector) as client:
        assert shown(client, client.get(link).json()) == [None, None]
        room.chain.send_picture(None, 23, webp(1))
        assert wanted(room.chain) == [None, 23]
        room.chain.send_picture("edge", 23, webp(2))
        room.chain.send_picture("edge", 25, webp(3))
        other.send_picture("mobile", 23, webp(4))
        assert wanted(room.chain) == [None, None]
        pair = client.get(link).json()
        assert (pair["score"], shown(client, pair)) == (30, [webp(1), webp(2)])
        (alarm,) = client.get("/v1/alarms").json()["alarms"]
        assert shown(client, alarm["evidence"]) == [webp(1), webp(2)]
        assert client.get("/v1/alarms/unknown/evidence").status_code == 404

    def left_after(hours):
        now_ms = collector.now_ms() + hours * 3_600_000
        list(trim_thumbnails(collector.store, PictureRetention(), now_ms))
        return count(collector, thumbnails), count(collector, evidence)

    assert [left_after(hours) for hours in (0, 2, 8 * 24)] == [(4, 1), (2, 1), (0, 0)]


def test_a_much_worse_second_takes_over_once_its_pictures_have_come(collector):
    room = Room(collector)
    room.play([second(45)] * 4 + [second(40)] + [second(45)] * 2)
    for point in (None, "edge"):
        room.chain.send_picture(point, 4, webp(4))
    room.play([second(35)] * 6)
    assert wanted(room.chain) == [None, None]
    room.play([second(12)] + [second(35)] * 6)
    assert wanted(room.chain) == [13, 13]

    frames = []
    for point in (None, "edge"):
        room.chain.send_picture(point, 13, webp(13))
        (alarm,) = room.alarms()
        frames.append((alarm.evidence.source.frame // 25, alarm.evidence.output.frame // 25))
    assert frames == [(4, 4), (13, 13)]


def test_an_alarm_does_not_take_a_later_faults_picture(collector):
    room = Room(collector, {"alarms": {"colour_fault": {"clear_after": 20}}})
    room.play([second(50, faults=[("colour_fault", 0, 1000)])] * 7)
    (chosen, _) = wanted(room.chain)
    room.play([faulty("picture_damage")] * 2 + [GOOD] * 5)
    with collector.store.reading() as connection:
        assert [row.t_s for row in connection.execute(evidence.select())] == [chosen]


def test_wrong_content_has_evidence_and_a_probe_that_sends_none_is_not_asked_for_ever(collector):
    room = Room(collector)
    room.play([GOOD] * 3)
    room.play([mismatched("wrong_content")] * 6, state=State.MISMATCH)
    assert [alarm.kind for alarm in room.alarms()] == ["wrong_content"]
    assert set(wanted(room.chain)) <= set(range(3, 9))
    room.play([GOOD] * 60, batch=10)
    assert wanted(room.chain) == [None, None]
