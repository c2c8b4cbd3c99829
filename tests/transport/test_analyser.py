"""The checks of TR 101 290, on streams whose every packet is known."""

import csv
import random
from collections import Counter
from itertools import pairwise

import pytest

from benchmarks.transport.fuzz import try_seed
from benchmarks.transport.streams import (
    NULL_PID,
    PAT,
    PAT_PID,
    PMT_PID,
    SOUND_PID,
    VIDEO_PID,
    Multiplexer,
    in_rtp,
    programme,
    section,
)
from farend_probe.media import TransportAnalyser
from farend_probe.media.transport.rtp import RtpSequence, read_rtp
from farend_shared.families.transport import TransportCounts, TransportHealth

CLEAN = programme(2)


def analysed(packets):
    analyser = TransportAnalyser()
    analyser.add(b"".join(packets))
    analyser.finish()
    return analyser


def errors(packets):
    counts = analysed(packets).totals._asdict()
    return {name: n for name, n in counts.items() if n and not name.startswith(("pack", "timed"))}


def pid_of(packet):
    return int.from_bytes(packet[1:3]) & 0x1FFF


def changed(packets, number, at, mask):
    packet = bytearray(packets[number])
    packet[at] ^= mask
    return [*packets[:number], bytes(packet), *packets[number + 1 :]]


def nth(pid, n, packets=CLEAN):
    return [at for at, one in enumerate(packets) if pid_of(one) == pid and one[3] & 0x10][n]


def test_the_counts_are_tsducks(corpus):
    with (corpus / "transport" / "SOURCES.csv").open() as listing:
        rows = list(csv.DictReader(listing))
    assert rows
    for row in rows:
        analyser = TransportAnalyser()
        analyser.add_file(corpus / "transport" / row["file"])
        counts = analyser.totals._asdict() | {"programmes": len(analyser.tables.programmes)}
        for name in ("packets", "programmes", "continuity_errors", "transport_errors"):
            assert counts[name] == int(row[name]), (row["file"], name)
        by_pid = {pid: own.continuity_errors for pid, own in analyser.by_pid().items()}
        assert " ".join(f"{pid}:{n}" for pid, n in by_pid.items() if n) == row["errors_by_pid"]


@pytest.mark.parametrize(("before", "after"), [(0, 0), (4, 0), (0, 16)])
def test_a_clean_stream_has_its_rate_and_no_error_at_any_packet_size(before, after):
    packets = [b"the end of a packet", *(bytes(before) + one + bytes(after) for one in CLEAN)]
    totals = analysed([*packets, CLEAN[0][:100]]).totals
    assert (totals.packets, totals.bitrate_bps) == (len(CLEAN), 12 * 25 * 188 * 8)
    assert errors(packets) == {}


@pytest.mark.parametrize("seed", range(20))
def test_loss_and_repetition_are_counted_as_a_plain_reading_of_the_standard_counts_them(seed):
    chance = random.Random(seed)
    sent = [one for one in CLEAN for _ in range(chance.choices(range(4), [9, 80, 4, 2])[0])]
    expected = Counter()
    for pid in {*map(pid_of, sent)} - {NULL_PID}:
        repeats = 0
        for before, now in pairwise(one[3] for one in sent if pid_of(one) == pid):
            step, has_payload = (now - before) % 16, now >> 4 & 1
            repeats = repeats + 1 if has_payload and not step else 0
            expected[pid] += repeats > 1 or (not repeats and step != has_payload)
    found = analysed(sent).by_pid()
    assert Counter({pid: own.continuity_errors for pid, own in found.items()}) == expected
    assert not any(own.crc_errors for own in found.values())


@pytest.mark.parametrize("lost", [1, 7, 14, 15])
def test_the_lost_packets_are_counted_until_the_counter_wraps(lost):
    mux = Multiplexer()
    packets = [mux.packet(VIDEO_PID) for _ in range(40)]
    totals = analysed(packets[:10] + packets[10 + lost :]).totals
    # Fifteen leave the counter as a duplicate would, which TSDuck takes them for.
    assert (totals.lost_packets, totals.continuity_errors) == (lost, lost < 15)


def test_a_multiplexer_that_starts_again_breaks_continuity_but_loses_nothing(broadcast):
    found = errors([broadcast.read_bytes()[: 188 * 500], broadcast.read_bytes()])
    assert found["continuity_errors"] >= 2 and "lost_packets" not in found


def test_each_kind_of_damage_has_its_own_count():
    video, lost = nth(VIDEO_PID, 50), {"continuity_errors": 1, "lost_packets": 1}
    assert errors(changed(CLEAN, video, 0, 1)) == {"sync_byte_errors": 1} | lost
    assert errors(changed(CLEAN, video, 1, 0x80)) == {"transport_errors": 1} | lost
    assert errors(changed(CLEAN, nth(PMT_PID, 5), 9, 1)) == {"crc_errors": 1}
    assert errors(changed(CLEAN, nth(PAT_PID, 5), 3, 0x80)) == {"pat_errors": 1}
    assert errors(changed(CLEAN, nth(PMT_PID, 5), 3, 0x80)) == {"pmt_errors": 1}
    out_of_sync = {"sync_losses": 1, "sync_byte_errors": 2}
    assert errors([*CLEAN[:video], bytes(1000), *CLEAN[video:]]) == out_of_sync
    assert errors([*CLEAN[:video], CLEAN[video][:99], *CLEAN[video + 1 :]]) == out_of_sync | lost
    mux = Multiplexer()
    tables = [*mux.table(PAT_PID, PAT), *mux.table(PAT_PID, section(0x42, 1, b""))]
    assert errors(tables) == {"pat_errors": 1}


@pytest.mark.parametrize(
    ("pid", "absent_s", "expected"),
    [
        (PAT_PID, 0.3, {}),
        (PAT_PID, 0.7, {"pat_errors": 1}),
        (PAT_PID, 2.2, {"pat_errors": 4}),
        (PMT_PID, 2.2, {"pmt_errors": 4}),
        (SOUND_PID, 4.8, {}),
        (SOUND_PID, 11, {"pid_errors": 1}),
    ],
)
def test_what_the_tables_promise_must_keep_coming(pid, absent_s, expected):
    """The cues, which the PMT lists too, never come at all."""
    packets = programme(13, has=lambda one, time_s: one != pid or not 1 < time_s < 1 + absent_s)
    assert errors(packets) == expected
    for name, count in expected.items():
        assert getattr(analysed(packets).by_pid()[pid], name) == count


def test_a_programme_that_is_listed_but_off_the_air_counts_once():
    assert errors(programme(4, has=lambda pid, _: pid != PMT_PID)) == {"pmt_errors": 1}


def test_a_pcr_may_wrap_or_announce_a_jump_but_not_be_late_or_jump_unannounced():
    assert errors(programme(2, start_s=2**33 / 90_000 - 1)) == {}
    for step_s, announced, count in ((0.1, 0, 0), (0.11, 0, 1), (-1, 0, 1), (60, 1, 0)):
        mux = Multiplexer()
        first, then = mux.clock(VIDEO_PID, 5), mux.clock(VIDEO_PID, 5 + step_s, announced=announced)
        assert analysed([first, then]).totals.pcr_errors == count


@pytest.mark.parametrize("data", [b"", b"G" * 9000, random.Random(0).randbytes(200_000)], ids=len)
def test_what_is_no_transport_stream_has_no_packets(data):
    assert analysed([data]).totals == TransportCounts()


def test_damaged_streams_never_fail_and_count_the_same_however_they_are_cut():
    assert all(map(try_seed, range(40)))


@pytest.mark.parametrize(
    ("arrivals", "given", "counts"),
    [
        ([65534, 65535, 65536, 65537], [65534, 65535, 65536, 65537], {}),
        ([1, 3, 2, 2, 4], [1, 2, 3, 4], {"rtp_reordered": 1}),
        ([1, 4, 5, 6, 7, 8, 2, 9], [1, 4, 5, 6, 7, 8, 9], {"rtp_lost": 2}),
        ([1, 2, 9000, 3, 4], [1, 2, 3, 4], {}),
        ([1, 2, 9000, 9001, 9002], [1, 2, 9000, 9001, 9002], {}),
    ],
    ids=["wrap", "swap and duplicate", "loss and too late", "stray", "restart"],
)
def test_rtp_is_put_in_order(arrivals, given, counts):
    found = Counter()
    sequence = RtpSequence(lambda name, amount: found.update({name: amount}))
    datagrams = [in_rtp(b"%d " % number, number) for number in arrivals]
    data = b"".join(sequence.add(read_rtp(one), 0.03 * n) for n, one in enumerate(datagrams))
    assert (list(map(int, data.split())), found) == (given, counts)


def test_an_rtp_header_may_have_sources_an_extension_and_padding():
    header = b"\xb1" + in_rtp(b"", 1)[1:] + b"CSRC" + b"\xbe\xde\0\1more"
    assert read_rtp(header + CLEAN[0] + b"\0\0\3").payload == CLEAN[0]
    assert read_rtp(b"\x80\x60" + bytes(10) + b"H.264") is None


def test_the_familys_bytes_are_few_and_stay_as_they_are():
    health = TransportHealth(TransportCounts(2700, 2650, 10**6, 1, 7, 5), 2, is_live=True)
    assert health.pack().hex() == "980201cd0a8ccd0a5ace000f4240010705"
    assert TransportHealth.unpack(health.pack()) == health
    assert not any(map(TransportHealth.unpack, [b"", b"\xc1", b"\x05", b"\x91\xff", b"\x91\xa1x"]))
