"""A database that the first release's collector wrote opens whole, and takes more."""

import pytest

from tests.release.processes import POINT, collector, get, run_probe
from tests.release.reports import differences, scores
from tests.release.video import SECONDS, write_output, write_source
from tests.support import FAREND, wait_for

pytestmark = pytest.mark.slow

LONG_S = 70
FREEZE = "select='not(between(t,20,25))',fps=source_fps"
BY_MINUTE = f"{POINT}/timeline?max_entries=2"
QUESTIONS = (
    f"{POINT}/report",
    f"{POINT}/report?max_entries=1",
    f"{POINT}/report?from=15&to=65",
    f"{POINT}/timeline?detail=true",
    BY_MINUTE,
    "/v1/alarms",
    "/v1/access",
)


@pytest.fixture(scope="module")
def long_clips(tmp_path_factory):
    source = write_source(tmp_path_factory.mktemp("long"), LONG_S)
    clips = {"input": source, "output": write_output(source, FREEZE)}
    yield clips
    for clip in clips.values():
        clip.unlink()


def answers(client):
    return {question: get(client, question) for question in QUESTIONS}


def cleared_alarms(client):
    return [alarm["kind"] for alarm in get(client, "/v1/alarms")["alarms"] if alarm["cleared_at"]]


def test_it_gives_the_same_answers_and_takes_more(release, long_clips, clips, database_url):
    creation = ["token", "create", "operator", "--role", "admin", "--database", database_url]
    token = release.run(*creation).strip()
    options = ["--bandwidth", "10k", "--token", token]

    with collector(release.command, database_url) as client:
        client.headers["Authorization"] = f"Bearer {token}"
        for end, clip in long_clips.items():
            run_probe(release.command, end, clip, client, *options)
        wait_for(lambda: "freeze" in cleared_alarms(client))
        released = answers(client)
    report = released[f"{POINT}/report"]
    assert report["period"]["measured_seconds"] == LONG_S
    assert "freeze" in [event["kind"] for event in report["events"]]
    assert released[BY_MINUTE]["timeline"][0]["duration_s"] == 60

    with collector(FAREND, database_url) as client:
        assert client.get(POINT).status_code == 401
        client.headers["Authorization"] = f"Bearer {token}"
        assert differences(released, answers(client)) == {}

        # A new point is scored against the features that the release stored.
        run_probe(FAREND, "output", long_clips["output"], client, *options, "--point", "later")
        later = get(client, "/v1/channels/news/points/later/report")
        assert later["period"]["mean_score"] == pytest.approx(report["score"], abs=0.3)
        assert later["score"] < report["score"] - 1  # Its freeze now counts for more.
        assert later["period"]["measured_seconds"] == LONG_S

        # New runs add to the old point's history.
        for end, clip in clips.items():
            run_probe(FAREND, end, clip, client, *options)
        grown = get(client, f"{POINT}/report")
        assert grown["period"]["measured_seconds"] == LONG_S + SECONDS
        assert scores(grown)[:LONG_S] == scores(report)
