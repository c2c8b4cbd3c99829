"""Webhooks and traps, sent to real sockets."""

import asyncio
import base64
import hashlib
import hmac
import socket

import pytest
from pyasn1.codec.ber import decoder
from pysnmp.proto.api import v2c

from benchmarks.webhook_receiver import receiving
from farend_collector import Collector
from farend_collector.alarms import notifier
from farend_collector.alarms.notifier import Notifier
from tests.collector.support import Clock
from tests.control_room.chains import FROZEN, GOOD, POOR, Room
from tests.support import free_port

ONE_FREEZE = [FROZEN] * 2 + [GOOD] * 3


def hooked(collector, url, **keys):
    hooks = [{"url": url, "secret": "a secret"} | keys]
    return Room(
        collector, {"webhooks": hooks, "alarms": {"freeze": {"bad_seconds": 0, "clear_after": 3}}}
    )


def deliver(room, *, after_s=0):
    room.collector.clock.now_s += after_s
    for receiver in room.settings.receivers:
        asyncio.run(Notifier(room.collector, receiver).deliver_due())


def waiting(room):
    with room.collector.store.reading() as connection:
        return notifier.count_waiting(connection, room.settings.receivers)


@pytest.mark.parametrize("secret", ["a secret", "whsec_" + base64.b64encode(b"a secret").decode()])
def test_the_signature_covers_id_time_and_body(collector, secret):
    with receiving() as (url, calls):
        room = hooked(collector, url, secret=secret)
        room.play(ONE_FREEZE)
        deliver(room)
    assert [call.notice["type"] for call in calls] == ["alarm.raised", "alarm.cleared"]
    assert len({call.notice["alarm"]["id"] for call in calls}) == 1
    for call in calls:
        signed = "{webhook-id}.{webhook-timestamp}.".format_map(call.headers).encode() + call.body
        digest = hmac.new(b"a secret", signed, hashlib.sha256).digest()
        assert call.headers["webhook-signature"] == "v1," + base64.b64encode(digest).decode()
        assert call.headers["webhook-id"] == call.notice["id"]


def test_a_refused_notice_is_sent_again_unchanged_before_any_later_one(collector):
    with receiving([500, 302, 401]) as (url, calls):
        room = hooked(collector, url)
        room.play(ONE_FREEZE)
        deliver(room)
        deliver(room, after_s=0.5)
        assert len(calls) == 1
        for pause_s in (0.5, 2, 4):
            deliver(room, after_s=pause_s)
    assert [call.notice["type"] for call in calls] == ["alarm.raised"] * 4 + ["alarm.cleared"]
    assert len({call.body for call in calls[:4]}) == 1
    assert waiting(room) == 0


def test_a_notice_that_can_never_be_taken_holds_up_no_other(collector):
    with receiving([422]) as (url, calls):
        room = hooked(collector, url)
        room.play(ONE_FREEZE)
        deliver(room)
    assert [call.notice["type"] for call in calls] == ["alarm.raised", "alarm.cleared"]


def test_a_receiver_hears_only_the_severities_it_asked_for(collector):
    with receiving() as (url, calls):
        room = hooked(collector, url, min_severity="critical")
        room.play([POOR] * 5 + [FROZEN] * 2 + [GOOD] * 5)
        deliver(room)
    assert len(room.notices) == 4
    assert [call.notice["alarm"]["kind"] for call in calls] == ["freeze", "freeze"]


def test_ingest_goes_on_while_a_receiver_hangs(collector, monkeypatch, caplog):
    monkeypatch.setattr(notifier, "TIMEOUT_S", 1)

    async def ingest_during_an_attempt(room, listener):
        attempt = asyncio.create_task(Notifier(collector, room.settings.receivers[0]).deliver_due())
        connection, _ = await asyncio.to_thread(listener.accept)
        with connection:
            # On the loop's own thread: were the attempt holding the database, this would deadlock.
            room.play([GOOD])
            await attempt

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(30)
        room = hooked(collector, f"http://127.0.0.1:{listener.getsockname()[1]}/private-path")
        room.play(ONE_FREEZE)
        asyncio.run(ingest_during_an_attempt(room, listener))
    assert collector.report("news", "edge").period.measured_seconds == 6
    assert waiting(room) == 2
    assert "no answer within" in caplog.text
    assert "private-path" not in caplog.text


def test_a_dead_receivers_queue_is_bounded_in_length_and_age(collector, monkeypatch):
    monkeypatch.setattr(notifier, "MAX_WAITING", 3)
    room = hooked(collector, f"http://127.0.0.1:{free_port()}/")
    room.play(ONE_FREEZE * 3)
    deliver(room)
    assert waiting(room) == 3
    deliver(room, after_s=25 * 3600)
    assert waiting(room) == 0


def test_several_collectors_deliver_each_notice_once_and_in_order(database_url):
    async def all_at_once(senders):
        await asyncio.gather(*(each.deliver_due() for each in senders))

    clock = Clock()
    with (
        Collector(database_url, clock=clock) as one,
        Collector(database_url, clock=clock) as other,
        receiving() as (url, calls),
    ):
        room = hooked(one, url)
        room.play(ONE_FREEZE * 4, batch=5)
        (receiver,) = room.settings.receivers
        asyncio.run(all_at_once([Notifier(each, receiver) for each in (one, other) * 2]))
    assert len(calls) == 8
    assert [call.notice["id"] for call in calls] == [notice.id for notice in room.notices]


def test_an_attempt_that_died_with_its_collector_is_made_again(collector):
    with receiving() as (url, calls):
        room = hooked(collector, url)
        room.play([FROZEN] * 2)
        with collector.store.writing() as connection:
            first = notifier.first_waiting(connection, room.settings.receivers[0])
            assert notifier.claim(connection, first, collector.now_ms() + 15_000)
        deliver(room, after_s=14)
        assert calls == []
        deliver(room, after_s=1)
    assert len(calls) == 1


def test_traps_carry_the_alarm(collector):
    with socket.socket(type=socket.SOCK_DGRAM) as manager:
        manager.bind(("127.0.0.1", 0))
        manager.settimeout(30)
        target = {"host": "127.0.0.1", "port": manager.getsockname()[1], "community": "studio"}
        room = Room(
            collector, {"snmp": [target | {"base_oid": "1.3.6.1.4.1.32473.1"}]}, channel="Télé"
        )
        room.play([FROZEN] * 2 + [GOOD] * 10)
        deliver(room)
        datagrams = [manager.recv(2048), manager.recv(2048)]
    for number, datagram in enumerate(datagrams, 1):
        message, _ = decoder.decode(datagram, asn1Spec=v2c.Message())
        assert bytes(v2c.apiMessage.get_community(message)) == b"studio"
        values = [value for _, value in v2c.apiPDU.get_varbinds(v2c.apiMessage.get_pdu(message))]
        assert str(values[1]) == f"1.3.6.1.4.1.32473.1.0.{number}"
        texts = [bytes(value).decode() for value in values[2:6]]
        assert texts == [room.alarms()[0].id, "Télé", "edge", "freeze"]
        assert int(values[6]) == 4
