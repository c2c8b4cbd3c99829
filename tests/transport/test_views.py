"""The route and the transport's checks in Chromium, served by a real collector."""

import re

import pytest

from farend_collector import Collector
from tests.collector.support import collector_process
from tests.control_room.chains import Chain
from tests.control_room.conftest import browser, page  # noqa: F401
from tests.control_room.test_dashboard import expect, fits_its_window, on_air
from tests.transport.test_causes import carried


def delayed(second, delay_s):
    alignment = second.alignment.model_copy(update={"delay_s": delay_s})
    return second.model_copy(update={"alignment": alignment})


@pytest.mark.slow
def test_a_route_shows_where_packets_were_lost_and_who_inherits_it(page, tmp_path):  # noqa: F811
    database = str(tmp_path / "farend.db")
    with Collector(database) as collector, collector_process(database) as (_, url):
        showing = {
            Chain(collector, "News", point, after=after, age_s=8): delayed(second, delay_s)
            for point, after, second, delay_s in (
                ("encoder", None, carried(92), 0.4),
                ("headend", "encoder", carried(61, "picture_damage", lost=14), 0.4),
                ("edge", "headend", carried(58, "picture_damage", lost=14), 1.4),
                ("mobile", "encoder", carried(84), 0.9),
                ("stray", "hedend", carried(88), 0.4),
            )
        }
        with on_air(showing):
            page.goto(url)
            expect(page.locator(".banner")).to_contain_text(
                [re.compile("Picture damagefor"), "Picture damage from headend"]
            )
            expect(page.locator(".tile", has_text="headend").first).to_contain_text("TS errors")
            expect(page.locator(".tile", has_text="stray")).to_contain_text("Check --after")
            page.screenshot(path=tmp_path / "wall.png")

            page.locator(".tile", has_text="from headend").click()
            route = page.get_by_label("Route")
            expect(route.locator(".hop")).to_have_text(
                ["Score −8Delay +0.40 s", "Score −31Delay 0.00 s", "Score −3Delay +1.00 s"]
            )
            expect(route.locator(".stop[data-severity]")).to_have_text(["headend61Picture damage"])
            expect(page.get_by_label("Transport stream")).to_contain_text("lost, at least14")
            expect(page.get_by_label("Events in")).to_contain_text("Inherited from headend")
            page.screenshot(path=tmp_path / "point.png", full_page=True)

            route.get_by_role("link", name="encoder").click()
            expect(route.locator(".route")).to_have_count(2)
            page.set_viewport_size({"width": 360, "height": 740})
            expect(route).to_contain_text("mobile")
            assert fits_its_window(page)
            page.screenshot(path=tmp_path / "phone.png", full_page=True)

            page.goto(f"{url}/#/channels/News/points/stray")
            expect(route).to_contain_text("until the channel has a point 'hedend'")
            page.close()  # Or it would ask a collector that has gone.
