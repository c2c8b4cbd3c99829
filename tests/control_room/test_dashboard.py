"""The dashboard in Chromium, served by a real collector."""

import csv
import re
import threading
from contextlib import contextmanager
from urllib.parse import urlsplit

import httpx
import pytest
from sqlalchemy import update

from farend_collector import Collector
from farend_collector.store import tokens
from farend_collector.store.schema import alarms
from farend_shared.events import EventKind
from farend_shared.protocol import State
from tests.collector.support import collector_process
from tests.control_room.chains import FROZEN, GOOD, POOR, Chain, second
from tests.sound.rig import hear, late, pictures_with, programme

pytestmark = pytest.mark.slow


def expect(target):
    from playwright import sync_api

    return sync_api.expect(target)


@pytest.fixture
def database(tmp_path):
    return str(tmp_path / "farend.db")


@pytest.fixture
def site(database, page):
    """A collector's address, and a second collector on its database through which to feed it."""
    with Collector(database) as collector, collector_process(database) as (_, url):
        yield url, collector
        page.close()  # Or it would ask a collector that has gone.


@contextmanager
def on_air(showing):
    """Keep each chain in the mapping live, repeating the second that it maps to."""
    stop = threading.Event()

    def feed():
        while not stop.wait(0.5):
            for chain, shown in list(showing.items()):
                due = (chain.collector.now_ms() - chain.begun_ms) // 1000 - chain.next_second
                chain.report()
                if due > 0:
                    chain.record([shown] * due)

    feeder = threading.Thread(target=feed)
    feeder.start()
    try:
        yield showing
    finally:
        stop.set()
        feeder.join()


def stretches(count):
    """Matches the path of a line that is in so many pieces."""
    return re.compile(f"^(M[^M]+){{{count}}}$")


def fits_its_window(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_sound_shows_on_a_tile_and_in_charts_only_where_there_is_some(page, site):
    url, collector = site
    sound = programme(5)
    heard = hear(pictures_with(sound), pictures_with(late(sound, 0.2)))
    now = heard.seconds[3]
    with on_air({Chain(collector, "a"): heard.stored[3], Chain(collector, "b"): GOOD}):
        page.goto(url)
        words = f"{now.loudness.output_short_term_lufs:.0f} LUFS · {now.sync_ms:.0f} ms"
        expect(page.locator(".tile .sound")).to_have_text([words.replace("-", "−")])
        page.locator(".tile .sound").click()
        for name in ("Output", "Source", "Sound early by"):
            expect(page.locator(f'.chart.small .series[data-name="{name}"]')).to_be_attached()
        expect(page.get_by_role("region", name="Sound")).to_contain_text("Sound early by, ms−")


def test_the_wall_goes_from_empty_to_live_with_the_worst_first(page, site):
    url, collector = site
    page.goto(url)
    expect(page.locator("pre")).to_contain_text(
        [f"farend probe {end} SOURCE --collector {url}" for end in ("input", "output")]
    )
    news, sport = Chain(collector, "News"), Chain(collector, "Sport")
    with on_air({news: GOOD, sport: second(65, profile="10k")}) as showing:
        tiles = page.locator(".tile")
        expect(tiles.locator(".score")).to_have_text(["65", "90"])
        expect(tiles.first).to_contain_text(
            re.compile("Sport.*Good.*Locked.*10k profile.*Blur −35")
        )
        expect(tiles.last).not_to_contain_text("profile")

        showing[news] = FROZEN
        expect(tiles.first).to_contain_text(re.compile(r"News.*Bad.*Freezefor \d+ s"))
        page.set_viewport_size({"width": 360, "height": 740})
        assert fits_its_window(page)

        page.keyboard.press("/")
        page.keyboard.type("spo")
        expect(tiles.locator("h2")).to_have_text(["Sport"])
        page.reload()
        expect(tiles.locator("h2")).to_have_text(["Sport"])
        page.get_by_label("Filter").focus()
        page.keyboard.press("Tab")
        clock = page.locator("#clock")
        expect(clock).not_to_have_text(clock.text_content())
        page.keyboard.press("Enter")
        expect(page.locator("h1")).to_have_text("Sport / edge")
        expect(page.get_by_label("Side channel")).to_contain_text("10k, adapted to a thin link")


def test_a_point_shows_its_history_with_gaps_and_events(page, site):
    url, collector = site
    edge, headend = (Chain(collector, "Télé 1", name, age_s=60) for name in ("edge", "headend"))
    edge.record([GOOD] * 10 + [FROZEN] * 3 + [GOOD] * 7 + [None] * 10 + [second(70)] * 30)
    with on_air({edge: second(70), headend: GOOD}):
        page.goto(f"{url}/#/channels/T%C3%A9l%C3%A9%201/points/edge")
        expect(page.locator(".legend button")).to_have_text(["edge", "Freeze"])
        expect(page.locator(".series .line")).to_have_attribute("d", stretches(2))
        expect(page.locator(".headline")).to_contain_text(
            re.compile("VMAF70.0.*v163.0.*phone66.5.*39.0 dB.*25 fps of 25.*0.40 s")
        )
        expect(page.locator(".period")).to_contain_text("Lowest5.0")
        for card, words in {
            "What each cause costs": "Blur30.0",
            "Where the damage is": "Up to 30, top right",
            "Gain and loss parameters": "Chroma loss0.300",
            "Events in the period": "3.0 s",
            "Delay and calibration": "Luma gain1.000",
            "Side channel": "50 kbit/s of 64 kbit/s",
        }.items():
            expect(page.get_by_label(card)).to_contain_text(words)

        page.get_by_role("link", name="Overlay points").click()
        expect(page.locator(".legend button")).to_have_text(["edge", "headend", "Freeze"])
        with page.expect_download() as download:
            page.get_by_role("button", name="Save CSV").click()
        rows = download.value.path().read_text("utf-8-sig").splitlines()
        assert len(rows) > 60
        assert ("63.0", "66.5") in [
            (r["vmaf_v1"], r["vmaf_v1_phone"]) for r in csv.DictReader(rows)
        ]

        plot = page.locator(".plot").first.bounding_box()
        page.mouse.move(plot["x"] + plot["width"] * 0.7, plot["y"] + 50)
        expect(page.locator(".readout").first).to_contain_text("edge70.0 · Blur")
        page.mouse.down()
        page.mouse.move(plot["x"] + plot["width"] * 0.9, plot["y"] + 50, steps=3)
        page.mouse.up()
        expect(page).to_have_url(re.compile(r"\?from=.*&to=.*&overlay=1"))
        expect(page.locator(".period")).to_contain_text("Lowest70.0")
        page.set_viewport_size({"width": 360, "height": 740})
        page.wait_for_function("() => document.documentElement.scrollWidth <= innerWidth")


def test_a_fault_without_a_lock_is_named_in_place_of_wrong_content(page, site):
    url, collector = site
    page.goto(url)
    chain = Chain(collector)
    for fault, words in ((EventKind.BLANK, "Blank"), (None, "Wrong content")):
        chain.report(State.MISMATCH, fault=fault)
        expect(page.locator(".tile .state")).to_have_text(words)


def test_a_finished_file_and_a_point_never_scored_can_be_opened(page, site):
    url, collector = site
    finished = Chain(collector, "file", live=False)
    finished.record([GOOD] * 4 + [FROZEN] + [GOOD] * 4)
    finished.report(ended=True)
    Chain(collector, "new").report(State.SEARCHING)
    page.goto(f"{url}/#/channels/file/points/edge")
    expect(page.locator(".headline")).to_contain_text("Ended")
    expect(page.get_by_label("Events in the period")).to_contain_text(
        f"Freeze{EventKind.FREEZE.sentence}At 4.00 s1.0 s"
    )
    expect(page.locator(".series .line")).to_have_attribute("d", stretches(1))
    page.goto(f"{url}/#/channels/new/points/edge")
    expect(page.locator(".chart").first).to_contain_text("Nothing was measured")
    expect(page.locator(".period")).to_contain_text("Mean score–")
    expect(page.get_by_label("What each cause costs")).to_contain_text("Not measured")
    expect(page.locator(".problem")).to_be_empty()


def test_an_alarm_is_acknowledged_and_passes_into_history_as_text(page, site):
    url, collector = site
    markup = '<img src=x onerror="alert(1)">'
    chain = Chain(collector, age_s=6)
    with on_air({chain: POOR}) as showing:
        page.goto(f"{url}/#/alarms")
        page.get_by_role("button", name="Acknowledge").click()
        expect(page.locator("#open-alarms")).to_contain_text(re.compile("✓ .* by anonymous"))
        (alarm,) = httpx.get(f"{url}/v1/alarms").json()["alarms"]
        assert alarm["acknowledged_at"] and not alarm["cleared_at"]

        with collector.store.writing() as connection:
            connection.execute(update(alarms).values(message=markup))
        showing[chain] = GOOD
        expect(page.locator("#open-alarms")).to_contain_text("No alarm is open")
        expect(page.locator("#alarm-history")).to_contain_text(f"Low quality{markup}")
    page.goto(f"{url}/#/channels/%3Cb%3Ex/points/%22")
    expect(page.locator("h1")).to_have_text('There is no point " on the channel <b>x')


def test_stale_data_and_a_lost_connection_look_so(page, database):
    with Collector(database) as collector, collector_process(database) as (_, url):
        page.goto(url)
        with on_air({Chain(collector): GOOD}):
            expect(page.locator(".tile:not([data-stale]) .score")).to_have_text("90")
        expect(page.locator(".tile[data-stale]")).to_contain_text(re.compile(r"\d s ago|No score"))
    expect(page.locator("#connection")).to_have_text("Connection lost")
    expect(page.locator("main")).to_have_css("opacity", "0.5")
    with collector_process(database, "--port", urlsplit(url).port):
        expect(page.locator("#connection")).to_have_text("Live")
        expect(page.locator("#notice")).to_be_hidden()
        page.goto("about:blank")
    page.errors[:] = [error for error in page.errors if "net::ERR_CONNECTION" not in error]


def test_signing_in_and_being_signed_out(page, site):
    url, collector = site
    token = tokens.create(collector.store, "handler", tokens.Role.READ, (), collector.now_ms())
    with on_air({Chain(collector, age_s=3): FROZEN}):
        page.goto(url)
        page.get_by_label("Token").fill("not-the-token")
        page.keyboard.press("Enter")
        expect(page.locator(".problem")).to_contain_text("unknown or revoked")
        page.get_by_label("Token").fill(f" {token} ")
        page.keyboard.press("Enter")
        expect(page.locator(".tile")).to_have_count(1)
        page.reload()
        page.get_by_role("button", name="Acknowledge").click()
        expect(page.locator("#notice")).to_contain_text("this needs admin")

    tokens.revoke(collector.store, "handler", collector.now_ms())
    expect(page.locator("h1")).to_have_text("Sign in")
    assert page.evaluate("sessionStorage.length + localStorage.length") == 0
    page.errors[:] = [error for error in page.errors if not re.search("status of 40[13]", error)]
