"""Thumbnails in the collector: their pieces, their checks, their routes and their retention."""

import logging
from base64 import b64decode

import pytest

from farend_collector.history.thumbnails import PictureRetention, trim_thumbnails
from farend_collector.ingest.thumbnails import MAX_A_MINUTE
from farend_collector.reports.pictures import damage_area
from farend_collector.results import Alignment
from farend_collector.store import tokens
from farend_collector.store.schema import thumbnails
from farend_shared.errors import UsageError
from farend_shared.thumbnails import MAX_BYTES
from farend_shared.video import VideoFormat
from tests.collector.support import START_S, count, served
from tests.pictures import pieces, webp

SOURCE, POINT = "/v1/channels/news/picture", "/v1/channels/news/points/output/picture"


def send(probe, t_s, image=None, **label):
    for piece in pieces(image or webp(t_s), t_s, input_run=probe.point and 1, **label):
        probe.send(thumbnail=piece)


def test_pieces_make_a_picture_however_often_they_come(collector, live, clock):
    near, image = live(), webp(1)
    clock.now_s += 2
    first, second, *rest = pieces(image, 1, count=3)
    with served(collector) as client:
        for piece in (second, first, first, *rest, second):
            near.send(thumbnail=piece)
            assert client.get(SOURCE).status_code == 404
        for piece in (*rest, *rest, first):
            near.send(thumbnail=piece)
            assert client.get(SOURCE).content == image
        assert client.get(SOURCE).headers["content-type"] == "image/webp"
    assert count(collector, thumbnails) == 1


def test_the_newest_the_nearest_and_the_pair_are_served_to_a_reader(collector, live, clock):
    near, far = live(), live("output")
    clock.now_s += 20
    near.feed(range(20))
    far.show(range(20), 9)
    with served(collector) as client:
        assert client.get(POINT).status_code == 404
        assert client.get(POINT + "s").json()["output"] is None
        for t_s in (15, 5, 10):
            send(near, t_s)
        for t_s in (10, 5, 17):
            send(far, t_s, webp(100 + t_s))

        assert (client.get(SOURCE).content, client.get(POINT).content) == (webp(15), webp(117))
        for at, t_s in ((0, 5), (9, 10), (START_S + 6, 5), ("-8s", 10), (START_S + 10**6, 15)):
            assert client.get(SOURCE, params={"at": at}).content == webp(t_s)
        assert client.get(SOURCE, params={"at": "noon"}).status_code == 422
        pair = client.get(POINT + "s").json()
        images = [client.get(pair[end]["url"]).content for end in ("source", "output")]
        assert images == [webp(10), webp(110)]
        ids = [pair[end]["url"].rpartition("/")[2] for end in ("source", "output")]
        many = client.get("/v1/pictures", params={"id": [*ids, 999]}).json()
        assert {key: b64decode(text) for key, text in many.items()} == dict(
            zip(ids, images, strict=True)
        )
        for wrong in (range(1, 66), [0], [2**70], ["x"]):
            assert client.get("/v1/pictures", params={"id": [*wrong]}).status_code == 422
        assert client.get(f"/v1/pictures/{2**70}").status_code == 422
        second = client.get(POINT.replace("picture", "timeline"), params={"detail": True}).json()
        measured = second["timeline"][10]["measurement"]
        assert (pair["score"], pair["damage_map"]) == (measured["score"], measured["damage_map"])
        (tile,) = client.get("/v1/wall").json()["points"]
        assert client.get(tile["picture"]["url"]).content == webp(117)

        clock.now_s += 300  # The input has stopped sending them, so the old pair is let go.
        send(far, 310, webp(9))
        pair = client.get(POINT + "s").json()
        assert (pair["source"], client.get(pair["output"]["url"]).content) == (None, webp(9))

        keys = {
            role: tokens.create(collector.store, role, role, names, collector.now_ms())
            for role, names in ((tokens.Role.READ, ()), (tokens.Role.INGEST, ("news",)))
        }
        for path in (SOURCE, POINT, POINT + "s", tile["picture"]["url"]):
            headers = [*({"authorization": f"Bearer {key}"} for key in keys.values()), {}]
            assert [client.get(path, headers=h).status_code for h in headers] == [200, 403, 401]
    collector.remove("news", "output")
    assert count(collector, thumbnails) == 3
    collector.remove("news")
    assert count(collector, thumbnails) == 0


def test_what_is_not_a_small_webp_picture_is_dropped_and_costs_no_feature(collector, live, caplog):
    good = webp(1)
    bad = {
        "not a plain WebP": b"<svg xmlns='http://www.w3.org/2000/svg'><text>news</text></svg>",
        "not a WebP": b"RIFF",
        "plain": good.replace(b"VP8 ", b"VP8X"),
        "its length": good + b"<html>",
        "longest side": good[:26] + (16_000).to_bytes(2, "little") + good[28:],
        f"the most is {MAX_BYTES}": good + bytes(MAX_BYTES),
    }
    near, far = live(), live("output")
    for t_s, (reason, image) in enumerate(bad.items()):
        caplog.clear()
        with caplog.at_level(logging.WARNING):
            for piece in pieces(image, t_s, count=2):
                near.feed([t_s], thumbnail=piece)
        assert reason in caplog.text
    far.show(range(len(bad)))
    assert count(collector, thumbnails) == 0
    assert collector.report("news", "output").period.measured_seconds == len(bad)


def test_a_probe_cannot_flood_the_database(collector, live, clock):
    near = live()
    for t_s in range(MAX_A_MINUTE + 3):
        send(near, t_s, webp(0), count=1)
    assert count(collector, thumbnails) == MAX_A_MINUTE
    clock.now_s += 61
    send(near, 100)
    assert count(collector, thumbnails) == MAX_A_MINUTE + 1


def test_pictures_go_when_they_are_old_and_the_oldest_when_they_are_too_many(
    collector, live, clock
):
    near = live()
    for t_s in range(20):
        clock.now_s += 10
        (piece,) = pieces(webp(0), t_s, count=1)
        near.send(thumbnail=piece.model_copy(update={"size": 60_000}))  # It never ends.

    def left(retention):
        list(trim_thumbnails(collector.store, retention, collector.now_ms()))
        with collector.store.reading() as connection:
            return sorted(row.t_s for row in connection.execute(thumbnails.select()))

    assert left(PictureRetention()) == list(range(20))
    assert left(PictureRetention(cap_bytes=1_000_000)) == list(range(4, 20))
    assert left(PictureRetention(pictures_s=65)) == list(range(13, 20))
    with pytest.raises(UsageError, match="--keep-evidence"):
        PictureRetention(evidence_s=600)


def test_the_damage_map_is_placed_between_an_outputs_bars():
    video = VideoFormat(width=800, height=400, frames_per_1000_s=25_000)
    assert damage_area(video, (400, 200), Alignment()) == [0.025, 0.05, 0.975, 0.95]
    boxed = Alignment(output_area=[0, 100, 400, 300], shift_x=20, shift_y=0)
    assert damage_area(video, (400, 400), boxed) == [0.05, 0.275, 1.0, 0.725]
