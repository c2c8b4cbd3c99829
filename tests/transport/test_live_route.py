"""Three hops, with real probes, encoders and a collector."""

import time

import pytest

from tests.control_room.test_live_alarms import CLEAN, on_air
from tests.support import assert_refused, run_farend, wait_for
from tests.transport.routes import POINTS


@pytest.mark.realtime
def test_loss_in_the_second_of_three_hops_is_one_alarm_there(tmp_path):
    with on_air(tmp_path, POINTS, as_route=True) as site:

        def hops():
            return {point["name"]: point["hop"] for point in site.points()}

        wait_for(lambda: hops()["edge"]["added_delay_s"] == pytest.approx(1, abs=0.3))
        # Both feeds lose the same datagrams, as if the edge were relayed from the headend.
        began_s, lossy = site.time_s + 0.5, CLEAN._replace(packet_loss=0.05)
        site.treatments = dict.fromkeys(
            POINTS[1:], lambda now_s: lossy if now_s > began_s else CLEAN
        )
        wait_for(lambda: hops()["edge"]["inherited"])
        time.sleep(2)

        alarm = site.alarms("open")[0]
        assert site.told() == [("headend", alarm["kind"], True)]
        assert "It came in after encoder. At least" in alarm["message"]
        found = hops()
        assert set(found["edge"]["inherited"].values()) == {"headend"}
        assert found["headend"]["score_loss"] > 5 > abs(found["edge"]["score_loss"])
        watched = run_farend("watch", "--once", "--collector", site.client.base_url).stdout
        assert "inherited from headend" in watched and "Route of live: input" in watched


@pytest.mark.slow
def test_a_point_cannot_be_after_itself():
    options = "--collector", "http://127.0.0.1:1", "--channel", "news", "--point", "edge"
    assert_refused(run_farend("probe", "output", "-", *options, "--after", "edge"), "makes a loop")
