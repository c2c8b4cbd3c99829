"""Pictures on the dashboard, in Chromium: on tiles, on a point's page and as evidence."""

import pytest

from farend_collector import Collector
from farend_collector.store import tokens
from farend_shared.protocol import State
from tests.collector.support import collector_process
from tests.control_room.chains import FROZEN, GOOD, Chain, second
from tests.control_room.test_dashboard import expect, fits_its_window, on_air
from tests.pictures import webp
from tests.support import wait_for

pytestmark = pytest.mark.slow

# What `webp` was given for each picture that is drawn, to the nearest ten.
SHADES = """(canvases) => canvases.filter((one) => one.width).map((one) =>
  10 * Math.round(one.getContext("2d").getImageData(9, 9, 1, 1).data[1] * 219 / 2550))"""
BOXES = "(nodes) => nodes.map((node) => node.getBoundingClientRect().toJSON())"


@pytest.fixture
def site(page, tmp_path):
    """A collector that needs a token, its address, and a page that is signed in."""
    database = str(tmp_path / "farend.db")
    with Collector(database) as collector:
        token = tokens.create(collector.store, "wall", tokens.Role.READ, (), collector.now_ms())
        page.add_init_script(f"sessionStorage.setItem('farend.token', '{token}')")
        with collector_process(database) as (_, url):
            yield url, collector
            page.close()


def shows(within, shades):
    wait_for(lambda: within.locator("canvas").evaluate_all(SHADES) == shades)


def test_both_ends_of_a_second_are_shown_with_its_damage_and_kept_as_evidence(page, site):
    url, collector = site
    chain = Chain(collector, age_s=40)
    chain.record([GOOD] * 10 + [second(55)] + [GOOD] * 29)
    for t_s in (10, 30):
        chain.send_picture(None, t_s, webp(t_s))
        chain.send_picture("edge", t_s, webp(100 + t_s))
    chain.send_picture(None, 35, webp(200))  # The point has no picture of this one.

    with on_air({chain: GOOD}) as showing:
        page.goto(url)
        shows(page.locator(".tile"), [30, 130])
        page.locator(".tile").click()
        pictures = page.get_by_label("Pictures")
        shows(pictures, [30, 130, 130])
        expect(pictures.locator("figcaption")).to_have_text(
            ["Sourceframe 762", "edgeframe 762", "DamageUp to 10, top right"]
        )
        page.get_by_role("link", name="Near the worst").click()
        shows(pictures, [10, 110, 110])
        expect(pictures.locator("h2")).to_contain_text("scored 55 · Blur")
        picture = pictures.locator(".damage canvas").bounding_box()
        cell = pictures.locator(".overlay i[style*='45%']").bounding_box()
        assert (cell["x"] - picture["x"]) / picture["width"] == pytest.approx(2 / 3, abs=0.02)
        assert cell["height"] / picture["height"] == pytest.approx(1 / 2, abs=0.04)
        plot = page.locator(".plot").first
        plot.click(position={"x": plot.bounding_box()["width"] - 30, "y": 50})
        shows(pictures, [30, 130, 130])

        showing[chain] = FROZEN
        page.goto(f"{url}/#/alarms")
        t_s = wait_for(lambda: collector.take(chain.batch(None, State.LOCKED)).wanted_second)
        chain.send_picture(None, t_s, webp(70))
        chain.send_picture("edge", t_s, webp(170))
        shows(page.locator("#open-alarms"), [70, 170])
        page.get_by_role("link", name="Evidence").click()
        expect(page.locator("h1")).to_have_text("Freeze on news / edge")
        shows(page.get_by_label("Evidence"), [70, 170, 170])
        page.set_viewport_size({"width": 360, "height": 740})
        assert fits_its_window(page)


def test_the_wall_fills_a_screen_with_1_12_or_200_points_and_suits_a_phone(page, site):
    url, collector = site
    # Files that have ended raise no alarm, so only one chain has to be kept on air.
    for n in range(199):
        chain = Chain(collector, f"{'dozen' if n < 12 else 'file'} {n}", live=False)
        if n:
            chain.send_picture("edge", 0, webp(50), count=1)
        chain.report(ended=True)
    worst = Chain(collector, "worst", age_s=9)
    worst.send_picture("edge", 5, webp(50))

    with on_air({worst: FROZEN}):
        page.set_viewport_size({"width": 1920, "height": 1080})
        page.goto(url)
        tiles = page.locator(".tile")
        expect(tiles.first).to_contain_text("Freeze")
        shows(page.locator(".tiles"), [50] * 199)
        age_s = int(tiles.first.get_by_title("The picture's age").inner_text().removesuffix(" s"))
        assert age_s == pytest.approx((collector.now_ms() - worst.begun_ms) / 1000 - 5, abs=5)
        alarmed, plain, *_ = tiles.evaluate_all(BOXES)
        assert alarmed["width"] > 2 * plain["width"]

        for text, count, least_score_px in (("", 200, 18), ("dozen", 12, 48), ("worst", 1, 96)):
            page.get_by_label("Filter").fill(text)
            expect(tiles).to_have_count(count)
            boxes = tiles.evaluate_all(BOXES)
            assert max(box["bottom"] for box in boxes) <= 1080
            assert sum(box["width"] * box["height"] for box in boxes) > 0.6 * 1920 * 1080
            size = tiles.last.locator(".score").evaluate("(one) => getComputedStyle(one).fontSize")
            assert float(size.removesuffix("px")) >= least_score_px

        page.set_viewport_size({"width": 360, "height": 740})
        for text, count, columns in (("worst", 1, 1), ("", 200, 2)):
            page.get_by_label("Filter").fill(text)
            expect(tiles).to_have_count(count)
            assert len({box["left"] for box in tiles.evaluate_all(BOXES)}) == columns
            assert fits_its_window(page)
