"""Sound's seconds in a real collector: alarms, reports, CSV, metrics and the terminal's wall."""

import re

import pytest
from rich.console import Console

from farend.watch import wall_table
from farend_collector.web.metrics import Metrics
from farend_collector.web.wall import current_wall
from tests.collector.support import csv_rows
from tests.control_room.chains import GOOD, POOR, Room
from tests.sound.rig import hear, late, pictures_with, programme

SOUND = programme(9)
SOURCE = pictures_with(SOUND)


@pytest.fixture(scope="module")
def seconds():
    """Five stored seconds of each."""
    outputs = {"good": SOUND, "late": late(SOUND, 0.2), "quiet": 0.5 * SOUND, "lost": 0 * SOUND}
    found = {name: hear(SOURCE, pictures_with(one)).stored[3:8] for name, one in outputs.items()}
    return found | {"pause": hear(*[pictures_with(0 * SOUND)] * 2).stored[3:8]}


def changes(room):
    return [(what, kind) for _, what, kind in room.story]


def test_an_alarm_gives_the_error_and_a_pause_does_not_clear_it(collector, seconds):
    room = Room(collector)
    room.play(seconds["late"] + 2 * seconds["pause"], batch=5)
    assert changes(room) == [("raised", "lip_sync")]
    assert re.fullmatch(
        r"The sound is (19|20)\d ms late; the limit is 60 ms", room.alarms()[0].message
    )
    room.play(seconds["good"] + seconds["lost"] + 2 * seconds["pause"], batch=5)
    assert changes(room)[1:] == [("cleared", "lip_sync"), ("raised", "sound_lost")]
    room.play([GOOD] * 5, batch=5)
    assert changes(room)[3:] == [("cleared", "sound_lost")]


def test_limits_can_be_widened_and_sound_does_not_hide_a_poor_picture(collector, seconds):
    wider = {"lip_sync": {"max_late_ms": 250}, "loudness_change": {"max_change_lu": 7}}
    room = Room(collector, {"alarms": wider})
    poor = [one.model_copy(update={"measurement": POOR.measurement}) for one in seconds["lost"]]
    room.play(2 * seconds["late"] + 3 * seconds["quiet"] + poor, batch=5)
    assert sorted(changes(room)) == [("raised", "low_quality"), ("raised", "sound_lost")]


def test_a_loudness_target_is_judged_over_its_window(collector, seconds):
    target = {"target_lufs": round(hear(SOURCE, SOURCE).report.loudness.source_lufs), "window": 12}
    room = Room(collector, {"alarms": {"loudness": target, "loudness_change": {"enabled": False}}})
    room.play(5 * seconds["good"] + seconds["quiet"] + 3 * seconds["good"], batch=5)
    assert room.story == []
    room.play(5 * seconds["quiet"] + 5 * seconds["good"], batch=5)
    assert changes(room) == [("raised", "loudness"), ("cleared", "loudness")]
    assert " LUFS over 12 s; the target is -" in room.alarms()[0].message


def test_every_view_shows_the_sound_and_roll_ups_integrate_as_seconds_do(collector, seconds):
    room = Room(collector)
    room.play(13 * seconds["good"] + 13 * seconds["pause"] + seconds["late"], batch=135)
    whole = collector.report("news", "edge").sound
    alone = collector.report("news", "edge", "0", "5").sound
    assert whole.loudness.output_lufs == pytest.approx(alone.loudness.output_lufs, abs=0.05)
    rows = csv_rows(collector, "news", "edge")
    assert (rows[70]["sound_state"], rows[70]["sync_ms"]) == ("steady", "")
    assert float(rows[-1]["sync_ms"]) == pytest.approx(-200, abs=4)
    level = float(rows[-1]["output_short_term_lufs"])
    families = Metrics(collector.channels(), [], 0).collect()
    samples = {one.name: one.value for family in families for one in family.samples}
    assert samples["farend_lip_sync_seconds"] == pytest.approx(-0.2, abs=0.004)
    assert samples["farend_output_loudness_lufs"] == level
    console = Console(width=120, record=True)
    console.print(wall_table(current_wall(collector)))
    assert f"{level:.0f} LUFS {float(rows[-1]['sync_ms']):.0f} ms" in console.export_text()
