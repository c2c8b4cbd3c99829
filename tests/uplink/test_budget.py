"""Real probes behind a proxy that counts every byte of their TCP connections."""

from contextlib import ExitStack

import httpx
import pytest

from farend_shared.units import parse_rate
from tests.pictures import decoded
from tests.uplink.rig import PLAIN_HTTP, CollectorProcess, counting_proxy, make_clips, probes
from tests.uplink.simulation import busiest_bps

pytestmark = pytest.mark.slow

BUDGETS = ["2.4k", "10k", "64k", "1M"]
SECONDS = 22
PICTURED = ["64k", "1M"]
"""At the others a picture takes longer than the test, so its pieces go all the time."""


@pytest.mark.parametrize("pace", ["file", pytest.param("live", marks=pytest.mark.realtime)])
def test_each_direction_stays_within_its_budget(tmp_path, pace):
    clips = make_clips(tmp_path, SECONDS, size=(480, 270), rate=30)
    with ExitStack() as stack:
        collector = stack.enter_context(CollectorProcess(tmp_path / "farend.db"))

        def start(budget, *options):
            ends = [stack.enter_context(counting_proxy(collector.port)) for _ in clips]
            urls, channel = [end.url for end in ends], f"{pace}-{budget}"
            ways[channel] = [way for end in ends for way in (end.up, end.down)]
            return probes(clips, urls, channel, "--bandwidth", budget, *options)

        ways = {}
        with ExitStack() as running:
            for budget in BUDGETS:
                if pace == "live":
                    running.enter_context(start(budget, "--realtime"))
                else:
                    with start(budget):
                        pass
        reports = {channel: collector.report(channel) for channel in ways}
        for budget in PICTURED:
            pair = collector.get(f"channels/{pace}-{budget}/points/output/pictures")
            assert pair["source"]["frame"] == pair["output"]["frame"] == 30 * pair["t_s"] + 15
            image = httpx.get(f"{collector.url}/{pair['output']['url']}", **PLAIN_HTTP).content
            assert decoded(image).shape[1] in (320, 480)

    for channel, passages in ways.items():
        budget = channel.removeprefix(f"{pace}-")
        if pace == "live":
            rates_bps = [busiest_bps(way) for way in passages]
        else:
            rates_bps = [8 * sum(size for _, size in way) / SECONDS for way in passages]
        shares = [round(rate / parse_rate(budget), 3) for rate in rates_bps]
        print(f"{channel:10} input up, down; output up, down: {shares}")
        assert max(rates_bps) <= parse_rate(budget), channel
        assert reports[channel]["period"]["measured_seconds"] >= SECONDS - 2, channel
        assert reports[channel]["calibration"]["delay_frames"] == -12, channel
