"""Live outputs that share a pool of memory for their waiting pictures."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from farend_probe.pipeline.memory import MemoryPool
from farend_probe.pipeline.output import OutputOptions, OutputProbe, held_bytes
from tests.calibration.test_live import RATE, End, played, seconds


class Holder:
    pass


@settings(derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 2000), min_size=1, max_size=8))
def test_each_gets_its_share_or_its_need_and_all_together_fit(needs):
    pool, holders = MemoryPool(1000), [Holder() for _ in needs]
    held = [0] * len(needs)
    for _ in range(3):
        for n, holder in enumerate(holders):
            held[n] = min(needs[n], int(pool.allowance(holder, needs[n])))
    assert min(sum(needs), 1000 - len(needs)) <= sum(held) <= 1000
    assert all(got >= min(need, 999 // len(needs)) for got, need in zip(held, needs, strict=True))


@pytest.mark.parametrize(("rate", "held_s"), [(10, 96), (30, 35), (60, 35), (120, 20)])
def test_a_live_probe_has_room_for_the_longest_delay_up_to_its_cap(rate, held_s):
    end, each = End([]), 87_000
    probe = OutputProbe(end, end, OutputOptions(live=True, budget_bps=64_000))
    assert probe._allowance(each, rate) / each / rate == pytest.approx(held_s, abs=0.5)


def test_a_probe_without_an_input_keeps_to_what_the_others_leave_and_gives_it_back():
    pool, other = MemoryPool(24e6), Holder()
    pool.allowance(other, 8_000_000)
    end = End(played(seconds(0, 16)))
    probe = OutputProbe(end, end, OutputOptions(live=True, budget_bps=64_000, memory=pool))
    probe._stopped = True  # So that it does not wait for an input at the end.
    probe.run()
    each = held_bytes(*next(iter(probe._waiting.items())))
    assert 16e6 - each <= len(probe._waiting) * each <= 16e6 + RATE / 2 * each
    assert pool.allowance(other, 0) == 24e6
