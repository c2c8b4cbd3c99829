"""The names that a multiplex's services and a ladder's rungs get, and the jobs that follow."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from farend.site.file import read_site
from farend.site.jobs import MultiplexJob, ProbeJob, channel_names, plan, point_names, remembered
from farend_probe.media import Service
from farend_probe.media.ladder.variants import Mention, Traits, named
from farend_shared.names import check_name
from tests.site.test_file import INPUT, MULTIPLEX, TOP


def services(*names, first=1):
    return [Service(number, name) for number, name in enumerate(names, first)]


@pytest.fixture
def planned(tmp_path):
    def planned(text, listed=()):
        (path := tmp_path / "site.toml").write_text(TOP + text)
        sources = read_site(path, {}).sources
        listings = [job for job in plan(sources, {}).jobs if not isinstance(job, ProbeJob)]
        return plan(sources, dict.fromkeys(listings, listed))

    return planned


def channels_of(made):
    return [job.settings.channel for job in made.jobs if isinstance(job, ProbeJob)]


def test_a_service_is_named_from_the_sdt_or_else_by_its_number():
    names = channel_names(services("A&E", "Sky Sports (HD)", "आज तक", None, "***", "News", "News"))
    assert list(map(names.get, range(1, 8))) == [
        *("A-E", "Sky Sports HD", "आज तक", "programme 4", "programme 5", "News 6", "News 7")
    ]
    assert channel_names(services("News", "Film"), "north", {2: "cinema"}) == {
        1: "north News",
        2: "cinema",
    }


def test_both_ends_agree_although_one_renumbers_and_reorders():
    titles = ["A&E", "A/E", "Film", "x" * 70, "x" * 71]
    near, far = channel_names(services(*titles)), channel_names(services(*titles[::-1], first=101))
    assert [near[number] for number in range(1, 6)] == [far[n] for n in range(105, 100, -1)]
    assert channel_names(services("A/E"))[1] not in near.values()


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.none() | st.text("A &2.", max_size=4) | st.text(max_size=80), max_size=8))
def test_any_services_get_valid_and_distinct_names_whatever_their_order(titles):
    names = channel_names(services(*titles), given={1: "A"})
    assert len(set(map(check_name, names.values()))) == len(titles)
    assert channel_names(services(*titles)[::-1], given={1: "A"}) == names


def test_a_service_that_leaves_is_still_watched_unless_it_has_only_moved():
    before = services("News", "Film", "Sport")
    now = remembered(before, [Service(1, None), Service(9, "Film")])
    assert set(now) == {Service(1, "News"), Service(9, "Film"), Service(3, "Sport")}


def test_a_rung_keeps_its_name_when_the_ladder_is_reordered_restated_or_changed():
    def ladder(*rungs):
        return named([Mention(Traits(2 * h, h, "", 0, k * 1000), f"{h}/{k}") for h, k in rungs])

    first = ladder((720, 3000), (360, 900), (360, 500))
    assert point_names(first, "cdn") == ["cdn-720p", "cdn-360p-900k", "cdn-360p-500k"]
    assert point_names(ladder((360, 500), (720, 3104), (360, 900)))[1] == "720p"
    later = remembered(first, ladder((1080, 6000), (720, 3104), (720, 1500), (360, 520)))
    assert point_names(later) == [*point_names(first), "1080p", "720p-1500k"]


def test_a_name_in_the_file_wins_then_the_earlier_multiplex_and_the_loser_is_told(planned):
    second = MULTIPLEX.replace("5000", "5002")
    made = planned(MULTIPLEX + second + INPUT.replace("5000", "5004"), services("news", "Film"))
    ports = {job.settings.channel: job.location[-4:] for job in made.jobs[2:]}
    assert ports == {"news": "5004", "Film": "5000"}
    assert len(made.omissions) == 3
    assert "source[1] already has 'Film'; give one a prefix" in made.omissions[-1]
    made = planned(MULTIPLEX + second + 'prefix = "b"', services("Film"))
    assert (channels_of(made), made.omissions) == (["Film", "b Film"], [])


def test_listed_programmes_are_watched_even_if_absent(planned):
    made = planned(MULTIPLEX.replace('"all"', "[2, 7]"), services("News", "Film"))
    assert channels_of(made) == ["Film", "programme 7"]


def test_sources_that_pick_programmes_of_one_stream_read_it_once(planned):
    made = planned(INPUT + "programme = 1\n" + INPUT.replace("news", "film") + "programme = 2")
    multiplex, *probes = made.jobs
    assert isinstance(multiplex, MultiplexJob)
    assert [job.multiplex for job in probes] == [multiplex, multiplex]


def test_renaming_one_service_changes_no_other_job(planned):
    listed = services("News", "Film")
    before, after = (planned(MULTIPLEX + more, listed) for more in ("", 'channels = { 2 = "x" }'))
    assert [job.settings.channel for job in set(after.jobs) - set(before.jobs)] == ["x"]
