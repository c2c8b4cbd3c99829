"""Routes: what each hop adds, and one alarm at the first hop that has a fault."""

import pytest

from farend.watch import print_wall
from farend_collector.store.hops import Hops
from farend_collector.web.wall import current_wall
from farend_shared.protocol import State
from tests.control_room.chains import FROZEN, GOOD, POOR, Chain, faulty, second
from tests.control_room.test_routes import samples
from tests.transport.routes import DOWN, POINTS, Route
from tests.transport.test_causes import carried

FREEZE = [FROZEN] * 6
ABSENT = [State.NO_SIGNAL] * 9


def damage(lost):
    return [carried(70, "picture_damage", lost=lost)] * 12


@pytest.mark.parametrize(
    "timing",
    [{}, {"late_s": (0, 8, 0)}, {"delays_s": (0, 1, 22)}],
    ids=["in step", "the later hop reports first", "it is over before the later hop shows it"],
)
def test_a_fault_is_raised_once_at_the_first_hop_that_has_it(collector, timing):
    route = Route(collector, **timing)
    assert route.run([], FREEZE, FREEZE) == [("headend", "freeze")]
    assert route.inherited == {("edge", "freeze", "headend")}
    (alarm,) = route.alarms()
    assert alarm.cleared_at and alarm.message.endswith("It came in after encoder")
    assert not collector.point("news", "edge").hop.inherited
    origins = [collector.report("news", point).events[0].inherited_from for point in POINTS[1:]]
    assert origins == [None, "headend"]


@pytest.mark.parametrize(
    ("headend", "edge", "own"),
    [
        (ABSENT, [faulty("black")] * 9, None),
        (FREEZE + ABSENT, [faulty("black")] * 15, None),
        (damage(9), [faulty("frames_dropped")] * 12, None),
        (damage(9), damage(9), None),
        ([POOR] * 16, [second(22)] * 16, None),
        ([FROZEN, GOOD, GOOD] * 6, [FROZEN, GOOD, GOOD] * 6, None),
        (damage(9), damage(9)[:6] + FREEZE, "freeze"),
        (damage(1), damage(30), "picture_damage"),
        ([second(45)] * 16, [second(45)] * 6 + [second(5)] * 10, "low_quality"),
        ([FROZEN] * 20, FREEZE + ABSENT, "no_signal"),
        (FREEZE, [FROZEN] * 16, "freeze"),
        ([faulty("colour_fault")] * 12, damage(0), "picture_damage"),
        ([second(faults=[("sound_lost", 0, 1000)])] * 12, [POOR] * 12, "low_quality"),
    ],
    ids=[
        *("black for no signal", "black for a hole", "another sign of loss", "the same loss"),
        *("a little worse", "on and off", "a freeze too", "much more loss", "much worse"),
        *("its own link cut", "it outlasts the cause", "unrelated", "only the sound before"),
    ],
)
def test_a_later_hop_raises_only_what_it_adds(collector, headend, edge, own):
    route = Route(collector)
    raised = route.run([], headend, edge, until_s=26)
    assert [kind for point, kind in raised if point != "headend"] == ([own] if own else [])
    assert "headend" in dict(raised) and (own or route.inherited)


def test_the_last_hops_own_fault_is_not_kept_waiting(collector):
    route = Route(collector)
    assert route.run([], [], FREEZE, until_s=7) == [("edge", "freeze")]


@pytest.mark.parametrize("unmeasured", [DOWN, State.SEARCHING])
def test_a_point_that_is_not_measured_hides_nothing_and_breaks_no_route(collector, unmeasured):
    route = Route(collector, {"alarms": {"probe_silent": {"enabled": False}}})
    raised = route.run(FREEZE, [unmeasured] * 40, FREEZE + [GOOD] * 14 + FREEZE, until_s=40)
    assert raised == [("encoder", "freeze"), ("edge", "freeze")]
    assert route.alarms()[0].message.endswith("since headend was not measured")


@pytest.mark.parametrize("rule", [{"enabled": False}, {"raise_after": 60}, {"severity": "minor"}])
def test_a_fault_is_inherited_only_from_an_alarm_that_was_raised_and_is_as_severe(collector, rule):
    route = Route(collector, {"channels": {"news/headend": {"freeze": rule}}})
    assert ("edge", "freeze") in route.run([], FREEZE, FREEZE, until_s=20)


def test_files_are_judged_by_the_sources_time_too(collector):
    route = Route(collector, live=False)
    both, own = [GOOD] * 5 + FREEZE + [GOOD] * 30, FREEZE + [GOOD] * 15
    scripts = [GOOD] * 62, both + [GOOD] * 21, both + own
    for chain, script in reversed(list(zip(route.chains, scripts, strict=True))):
        chain.record(script)
        route.look()
    told = [(one.point, one.started_at.timestamp() - collector.clock()) for one in route.alarms()]
    assert [point for point, _ in sorted(told)] == ["edge", "headend"]
    events = collector.report("news", "edge").events
    assert [event.inherited_from for event in events] == ["headend", None]


def test_each_hop_has_its_loss_on_the_same_seconds_and_its_delay(collector, capsys):
    route = Route(collector, delays_s=(1, 2, 9))
    Chain(collector, point="apart")
    # The programme gets harder, so the newest scores alone would show a gain at the edge.
    scripts = [[second(top - n) for n in range(30)] for top in (95, 91, 89)]
    route.run(*scripts, until_s=26)

    channel = collector.channel("news")
    assert channel.routes == [list(POINTS)]
    hops = {point.name: point.hop for point in channel.points}
    assert hops.pop("apart") is None
    found = {name: (hop.after, hop.score_loss, hop.added_delay_s) for name, hop in hops.items()}
    assert found["headend"] == ("encoder", 4, 1) and found["edge"] == ("headend", 2, 7)
    assert found["encoder"] == (None, 21.5, 1)
    assert samples(collector)["farend_hop_delay_seconds", "news", "edge"] == 7
    print_wall(current_wall(collector))
    assert "headend (score -4, delay +1.00 s) → edge (score -2," in capsys.readouterr().out

    collector.clock.now_s += 20
    route.chains[2].report()
    route.chains[2].record([GOOD] * 20)
    assert collector.point("news", "edge").hop.score_loss is None


def test_routes_branch_and_stop_at_a_loop():
    hops = Hops({"a": None, "b": "a", "c": "a", "x": "y", "y": "x", "z": "y", "lone": None})
    assert hops.routes() == [["a", "b"], ["a", "c"], ["y", "z"]]
    assert [point for point in "abcxyz" if hops.problem(point)] == ["x", "y"]
    assert len(Hops({"p" * 60 + str(n): "q" for n in range(64)}).problem("p" * 60 + "0")) == 240


def test_a_loop_or_an_unknown_name_is_told_to_the_probe_and_shown(collector, capsys):
    chain = Chain(collector, point="edge", after="hedend")
    Chain(collector, point="headend", after="edge")
    unknown = "--after is ignored until the channel has a point 'hedend'. Its others are 'headend'."
    assert collector.take(chain.batch("edge", State.LOCKED)).warning == unknown
    assert unknown in collector.point("news", "edge").notes

    chain = Chain(collector, point="edge", after="headend", run_id=2)
    loop = "--after is ignored, since it makes a loop: 'edge' after 'headend' after 'edge'."
    assert collector.take(chain.batch("edge", State.LOCKED)).warning == loop
    assert collector.channel("news").routes == []
    print_wall(current_wall(collector))
    assert loop in capsys.readouterr().out
