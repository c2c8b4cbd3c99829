import sqlite3
from contextlib import closing

import pytest

from farend.link_simulator import Conditions, Outage
from farend_probe.uplink.spool import FORMAT_VERSION, ItemKind, Spool, spool_path
from farend_shared.errors import StoreError
from tests.uplink.simulation import UTC_MS, Simulation, busiest_bps

DOWN_AFTER_5_S = Conditions(outages=(Outage(5.5, 10**6),))
NEVER_UP = Conditions(outages=(Outage(0, 10**6),))


def of_earlier_runs(run):
    return [batch for batch in run.batches if batch.run_id != run.talk.run_id]


def second_indexes(batches):
    return [item.index for batch in batches for item in batch.source_seconds]


@pytest.mark.parametrize("budget_bps", [2_400, 64_000])
def test_a_restarted_probe_delivers_its_earlier_run_inside_the_budget(tmp_path, budget_bps):
    path = tmp_path / "a.spool"
    first = Simulation(budget_bps, DOWN_AFTER_5_S, spool=Spool(path)).run(15)
    second = Simulation(budget_bps, spool=Spool(path), started_utc_ms=UTC_MS + 20_000).run(150)

    late = of_earlier_runs(second)
    assert second_indexes(first.batches + late) == list(range(first.produced))
    assert {batch.status.epoch_ms for batch in late} == {first.batches[-1].status.epoch_ms}
    assert [batch.status.ended for batch in late] == [False] * (len(late) - 1) + [True]
    assert busiest_bps(second.sent) <= budget_bps
    assert max(arrival.late_s for arrival in second.seconds.values()) < 60
    with closing(Spool(path)) as spool:
        assert [run.run_id for run in spool.runs()] == [second.talk.run_id]


def test_a_run_that_never_reached_a_collector_is_placed_before_the_next(tmp_path):
    path, wrong_clock_ms = tmp_path / "a.spool", 5_000
    Simulation(10_000, NEVER_UP, spool=Spool(path), started_utc_ms=wrong_clock_ms).run(3)
    second = Simulation(10_000, spool=Spool(path), started_utc_ms=wrong_clock_ms + 40_000).run(60)

    assert of_earlier_runs(second)[0].status.epoch_ms == pytest.approx(UTC_MS - 40_000, abs=10)


def test_past_its_cap_the_spool_drops_the_oldest_and_counts_it(tmp_path):
    path, cap_bytes = tmp_path / "a.spool", 1_000_000
    link = Conditions(outages=(Outage(0, 100),))
    down = Simulation(256_000, link, spool=Spool(path, cap_bytes)).run(99)
    assert 0.9 * cap_bytes < path.stat().st_size <= cap_bytes

    up = Simulation(256_000, spool=Spool(path, cap_bytes * 2)).run(1, finish=True)

    kept = second_indexes(of_earlier_runs(up))
    assert kept == list(range(down.produced - len(kept), down.produced))
    fingerprints_kept = sum(len(batch.fingerprints) for batch in of_earlier_runs(up))
    assert down.talk.outbox.discarded == 2 * down.produced - len(kept) - fingerprints_kept > 0
    assert path.stat().st_size < 50_000


def test_held_records_share_the_cap_are_never_sent_and_end_with_their_run(tmp_path):
    path = tmp_path / "a.spool"
    with closing(Spool(path, 1_000_000)) as spool:
        spool.add(1, ItemKind.OUTPUT_SECOND, 0, b"oldest")
        lost = sum(spool.add(-1, ItemKind.HELD, n, bytes([n]) * 100_000) for n in range(20))
        spool.add(1, ItemKind.OUTPUT_SECOND, 1, b"newest")

        assert spool.items == 1
        assert [spool.take_held(-1)[0] for _ in range(2)] == [lost - 1, lost]
    with closing(Spool(path)) as spool:
        assert (spool.items, spool.take_held(-1)) == (1, None)
    assert path.stat().st_size < 50_000


def test_a_damaged_item_is_skipped_and_the_rest_arrives(tmp_path):
    path = tmp_path / "a.spool"
    first = Simulation(10_000, NEVER_UP, spool=Spool(path)).run(4)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE items SET body = x'00' WHERE kind = 1 AND number = 2")

    second = Simulation(10_000, spool=Spool(path)).run(1, finish=True)

    assert second_indexes(of_earlier_runs(second)) == [n for n in range(first.produced) if n != 2]
    assert second.batches[-1].status.discarded == 1


def test_a_full_disk_does_not_stop_a_live_probe(tmp_path, caplog):
    spool = Spool(tmp_path / "a.spool")
    spool._db.execute("PRAGMA max_page_count = 16")

    run = Simulation(64_000, Conditions(outages=(Outage(0, 20),)), spool=spool).run(25, finish=True)

    assert "disk is full" in caplog.text
    assert set(run.seconds) >= set(range(10, 25))


def test_files_that_are_not_ours_are_refused_and_left_alone(tmp_path):
    text, foreign, newer = (tmp_path / name for name in ("text", "foreign", "newer"))
    text.write_text("not a database, but long enough to be taken for one" * 20)
    with closing(sqlite3.connect(foreign)) as database:
        database.execute("CREATE TABLE things (name)")
    Spool(newer).close()
    with closing(sqlite3.connect(newer)) as database:
        database.execute(f"PRAGMA user_version = {FORMAT_VERSION + 1}")

    for path, cause in [(text, "not a database"), (foreign, "not a Farend"), (newer, "later")]:
        before = path.read_bytes()
        with pytest.raises(StoreError, match=cause):
            Spool(path)
        assert path.read_bytes() == before
    with pytest.raises(StoreError, match="cannot open the spool"):
        Spool(text / "a.spool")


def test_two_probes_cannot_share_a_spool(tmp_path):
    Spool(tmp_path / "a.spool").close()
    with closing(Spool(tmp_path / "a.spool")), pytest.raises(StoreError, match="another probe"):
        Spool(tmp_path / "a.spool")


def test_every_probe_has_its_own_file_with_a_name_that_file_systems_take(tmp_path):
    names = [
        ("a", None),
        ("a", "input"),
        ("a", "b"),
        ("A", "b"),
        ("a b", "c"),
        ("視" * 64, "頻" * 64),
    ]

    paths = [spool_path(tmp_path, channel, point) for channel, point in names]

    assert len({path.name.lower() for path in paths}) == len(names)
    for path in paths:
        Spool(path).close()
