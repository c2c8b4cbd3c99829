"""Real multicast, which never leaves the network namespaces that the test makes."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import installed, need

pytestmark = pytest.mark.realtime

MAIN, STRANGER, BACKUP, NEIGHBOUR = 64, 80, 96, 112
STREAMS = [
    ("10.1.0.9", "239.1.1.1", 5000, MAIN),
    ("10.2.0.9", "239.1.1.1", 5000, BACKUP),
    ("10.1.0.9", "239.1.1.2", 5000, NEIGHBOUR),
    ("10.1.0.9", "232.1.1.1", 5000, MAIN),
    ("10.1.0.8", "232.1.1.1", 5000, STRANGER),
    ("10.2.0.9", "232.1.1.1", 5000, BACKUP),
    ("10.1.0.9", "232.1.1.1", 5004, MAIN),
    ("10.1.0.8", "232.1.1.1", 5004, STRANGER),
    ("10.2.0.9", "232.1.1.1", 5004, BACKUP),
]
SESSION = """v=0
c=IN IP4 232.1.1.1/16
a=source-filter: incl IN IP4 232.1.1.1 10.2.0.9
m=video 5004 RTP/AVP 33
"""


def test_each_join_gets_its_own_group_source_and_network(tmp_path):
    isolated = [installed("unshare"), "--user", "--map-root-user", "--net"]
    allowed = subprocess.run([*isolated, "true"], capture_output=True).returncode == 0
    need(allowed, "this user may not make a network namespace")
    (session := tmp_path / "news.sdp").write_text(SESSION)
    expected = [
        ("udp://239.1.1.2:5000", {}, NEIGHBOUR),
        ("udp://@239.1.1.1:5000", {}, MAIN),
        ("udp://239.1.1.1:5000?localaddr=10.2.0.2", {}, BACKUP),
        ("udp://232.1.1.1:5000?sources=10.1.0.9", {}, MAIN),
        ("udp://232.1.1.1:5000", {"sources": "10.2.0.9", "localaddr": "10.2.0.2"}, BACKUP),
        ("udp://232.1.1.1:5000?block=10.1.0.9", {}, STRANGER),
        ("udp://10.1.0.8@232.1.1.1:5000", {}, STRANGER),
        ("rtp://232.1.1.1:5004?sources=10.1.0.9", {}, MAIN),
        ("rtp://232.1.1.1:5004?localaddr=10.2.0.2", {}, BACKUP),
        # The main network's stream must not hide that the backup has none.
        ("udp://239.1.1.2:5000?localaddr=10.2.0.2", {}, None),
        ("udp://239.1.1.2:5000?localaddr=10.3.0.2", {}, None),
        (str(session), {"localaddr": "10.2.0.2"}, BACKUP),
    ]
    sources = [(location, options, bool(width)) for location, options, width in expected]
    result = subprocess.run(
        [*isolated, sys.executable, "-m", "tests.media.multicast", tmp_path],
        input=json.dumps([STREAMS, sources]),
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=180,
    )
    assert result.returncode == 0, result.stderr
    for (location, _, width), found in zip(expected, json.loads(result.stdout), strict=True):
        assert found == [[width] if width else [], 0], location
    assert "localaddr=10.3.0.2: no interface has its localaddr" in result.stderr
