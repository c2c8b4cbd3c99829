"""Alarms from end to end: video, two probes, a collector and a webhook."""

import time

import httpx
import pytest

from benchmarks.alarm_latency import live_chain
from tests.support import wait_for


def none_is_open(calls):
    changes = [call.notice["type"] for call in calls]
    return changes.count("alarm.raised") == changes.count("alarm.cleared")


@pytest.mark.realtime
def test_a_freeze_is_told_once_and_cleared_once_and_a_still_source_raises_nothing(tmp_path):
    with live_chain(tmp_path) as chain:
        # On a busy machine a probe can be slow enough in starting to raise no_signal.
        # That alarm clears a moment after the first scores, so it is waited for.
        wait_for(lambda: none_is_open(chain.calls_about("no_signal")))
        told_before = len(chain.calls_about("no_signal"))
        chain.freeze_until_told()
        chain.source_moves = False
        time.sleep(12)
        chain.wait_for_scores(8)
        told = [(call.notice["alarm"]["kind"], call.notice["type"]) for call in chain.calls]
        link = chain.calls_about("freeze")[0].notice["alarm"]["evidence"]["url"]
        evidence = httpx.get(f"{chain.url}/{link}", trust_env=False).json()
    assert evidence["source"]["frame"] == evidence["output"]["frame"]
    assert "freeze" in evidence["faults"]
    assert told[told_before:] == [("freeze", "alarm.raised"), ("freeze", "alarm.cleared")]
