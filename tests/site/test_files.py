"""Sites whose sources are files, as real processes."""

import pytest

import farend
from tests.site.rig import TITLES, multiplex, programme, write_site
from tests.support import free_port, run_farend
from tests.uplink.rig import CollectorProcess, counting_proxy

pytestmark = pytest.mark.slow
SECONDS = 4


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two programmes, their poorer encodes, and a multiplex of each pair with its own numbers."""
    folder = tmp_path_factory.mktemp("site")
    for name, crf, numbers in (("in", 12, (1, 2)), ("out", 30, (202, 201))):
        clips = [programme(folder / f"{name}{n}.mp4", SECONDS, seed=n, crf=crf) for n in (1, 2)]
        multiplex(folder / f"{name}.ts", clips, numbers)
    (folder / "junk.mp4").write_bytes(b"not video" * 100)
    return folder


@pytest.fixture(scope="module")
def collector(folder):
    with CollectorProcess(folder / "farend.db") as collector:
        yield collector


def pair(channel, source, output):
    ends = {"output": output, "input": source}
    return [{"end": end, "url": url, "channel": channel} for end, url in ends.items()]


def test_it_exits_0_once_the_collector_has_what_compare_would_give(folder, collector):
    sources = [
        {"end": "output", "url": "out.ts", "programmes": "all"},
        {"end": "input", "url": "in.ts", "programmes": "all"},
        *pair("plain", "in1.mp4", "out1.mp4"),
    ]
    path = write_site(folder / "good.toml", *sources, workers=2)
    with counting_proxy(collector.port) as proxy:
        result = run_farend("probe", "site", path, "--collector", proxy.url)
    assert result.returncode == 0, result.stderr
    assert proxy.connections == 1
    for channel, n in zip([*TITLES, "plain"], (1, 2, 1), strict=True):
        alone = farend.compare(folder / f"in{n}.mp4", folder / f"out{n}.mp4")
        scores = [second["score"] for second in collector.timeline(channel)]
        assert scores == pytest.approx([second.score for second in alone.timeline], abs=0.01)
        assert len(scores) == SECONDS
        found = collector.get(f"channels/{channel}")
        assert found["input"]["ended"]
        assert found["points"][0]["probe"]["ended"]
        assert found["title"] == TITLES.get(channel)


def test_a_file_that_fails_costs_its_own_channel_alone_and_the_exit_status(folder, collector):
    sources = [*pair("junk", "junk.mp4", "out1.mp4"), *pair("whole", "in2.mp4", "out2.mp4")]
    sources += [{"end": "output", "url": "missing.ts", "programmes": "all"}]
    path = write_site(folder / "bad.toml", *sources, collector=collector.url)
    result = run_farend("probe", "site", path)
    assert result.returncode == 2
    for words in ("junk.mp4: ", "out1.mp4 lacks its input", "missing.ts: no such file"):
        assert words in result.stderr
    assert "Traceback" not in result.stderr
    assert len(collector.timeline("whole")) == SECONDS


def test_files_do_not_wait_for_ever_for_a_collector(folder):
    path = write_site(folder / "lost.toml", *pair("lost", "in1.mp4", "out1.mp4"), patience="0")
    result = run_farend("probe", "site", path, "--collector", f"127.0.0.1:{free_port()}")
    assert result.returncode == 2
    assert "cannot reach the collector" in result.stderr.splitlines()[-1]
