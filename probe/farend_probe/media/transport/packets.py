"""The checks that every packet gets: sync, the error flag, continuity and the PCR."""

import numpy as np
from numpy.typing import NDArray

from farend_probe.kernel import kernel, subkernel
from farend_shared.families.transport import PACKET_BYTES, TransportCounts

Bytes = NDArray[np.uint8]
Numbers = NDArray[np.int64]

PIDS = 2**13
TICKS_A_SECOND = 27_000_000
NEVER = 2**62

# The columns of the table that has a row for each PID. The first five are counts.
PACKETS, CONTINUITY_ERRORS, LOST_PACKETS, TRANSPORT_ERRORS, PCR_ERRORS = range(5)
COUNTER, REPEATS, TAIL, PCR, PCR_TIME, SEEN, HAS_TABLES, NUMBER = range(5, 13)
COLUMNS = 13
UNKNOWN = -1
"""As a `COUNTER` or a `PCR`: the next packet's is accepted, whatever it is."""

# The scan's own state.
SIZE, AFTER_ERROR, CLOCK, PAST, DEADLINE, UNTIMED, TABLE_AT, TABLE_FOLLOWS, FIRST_PAT = range(9)
FOUND, STATES = 9, 10

# The places of the totals.
_PACKETS, _TIMED_PACKETS, _TIMED_US, _CONTINUITY_ERRORS, _LOST_PACKETS = range(5)
_TRANSPORT_ERRORS, _PCR_ERRORS, _SYNC_LOSSES, _SYNC_BYTE_ERRORS = (
    TransportCounts._fields.index(name)
    for name in ("transport_errors", "pcr_errors", "sync_losses", "sync_byte_errors")
)

_SYNC_BYTE = 0x47
_NULL_PID = 0x1FFF
_SIZES = (PACKET_BYTES, 192, 204)
"""Plain, with a timestamp as on Blu-ray, and with Reed-Solomon bytes."""
_PACKETS_TO_SYNC = 5
"""TR 101 290, 1.1. Two bad sync bytes in a row lose it again."""
_PCR_WRAP = 300 * 2**33
_LONGEST_PCR_STEP = TICKS_A_SECOND // 10
"""TR 101 290 V1.4.1, 2.3."""
_LONGEST_HOLE = 10 * TICKS_A_SECOND
"""A longer step is a restart of the clock, and no time that passed."""


@kernel
def scan(
    data: Bytes,
    at: int,
    last: bool,
    state: Numbers,
    pids: Numbers,
    totals: Numbers,
    starts: Numbers,
) -> int:
    """Count packets from `at` on, and return where to go on from, which may be past the end.

    It stops early after a packet of tables, whose place is then `state[TABLE_AT]`, and once
    `state[PAST]` is later than `state[DEADLINE]`. Unless this data is the `last`, it leaves what it
    cannot judge without more. While there is room in `starts`, the place of each packet goes there
    at `state[FOUND]`.
    """
    state[TABLE_AT] = UNKNOWN
    while at + PACKET_BYTES <= len(data):
        size = state[SIZE]
        if size == 0:
            if not last and at + _PACKETS_TO_SYNC * _SIZES[-1] > len(data):
                break
            state[SIZE] = _size_at(data, at, totals[_PACKETS] > 0)
            at += state[SIZE] == 0
        elif data[at] == _SYNC_BYTE:
            _count(data, at, state, pids, totals)
            if state[FOUND] < len(starts):
                starts[state[FOUND]] = at
                state[FOUND] += 1
            at += size
            if state[TABLE_AT] != UNKNOWN or state[PAST] > state[DEADLINE]:
                break
        elif at + size >= len(data) and not last:
            break
        elif at + size >= len(data) or data[at + size] == _SYNC_BYTE:
            totals[_PACKETS] += 1
            totals[_SYNC_BYTE_ERRORS] += 1
            state[UNTIMED] += 1
            state[AFTER_ERROR] = 1
            at += size
        else:
            totals[_SYNC_BYTE_ERRORS] += 2
            totals[_SYNC_LOSSES] += 1
            state[SIZE] = 0
    return at


@subkernel
def _size_at(data: Bytes, at: int, is_known: bool) -> int:
    """The size of the packets that begin here, or 0. A stream's last few need not be five."""
    for size in _SIZES:
        room = min((len(data) - at - PACKET_BYTES) // size + 1, _PACKETS_TO_SYNC)
        found = 0
        # No packet has an adaptation_field_control of 0, but a run of sync bytes would.
        while found < room and data[at + found * size] == _SYNC_BYTE:
            if data[at + found * size + 3] & 0x30 == 0:
                break
            found += 1
        if found == _PACKETS_TO_SYNC or (found == room and (is_known or at == 0)):
            return size
    return 0


@subkernel
def _count(data: Bytes, at: int, state: Numbers, pids: Numbers, totals: Numbers) -> None:
    pid = (int(data[at + 1]) & 0x1F) << 8 | int(data[at + 2])
    totals[_PACKETS] += 1
    state[UNTIMED] += 1
    after_error, state[AFTER_ERROR] = state[AFTER_ERROR], data[at + 1] >> 7
    if state[AFTER_ERROR]:
        totals[_TRANSPORT_ERRORS] += 1
        pids[pid, TRANSPORT_ERRORS] += 1
        return
    if after_error and pids[pid, PACKETS] == 0:
        return  # As TSDuck has it: a new PID straight after an error is more of that error.
    pids[pid, PACKETS] += 1
    pids[pid, SEEN] = state[CLOCK]
    if pid == _NULL_PID:
        return
    adaptation = int(data[at + 4]) if data[at + 3] & 0x20 else 0
    flags = int(data[at + 5]) if adaptation else 0
    announced = flags & 0x80 != 0
    # A multiplexer that starts again begins with its tables, and each PID with a counter of 0.
    is_first = data[at + 3] & 15 == 0 and data[at + 1] & 0x40 != 0
    if is_first and pid == 0:
        state[FIRST_PAT] = totals[_PACKETS]
    restarts = is_first and (pids[pid, HAS_TABLES] == 1 or pids[pid, NUMBER] < state[FIRST_PAT])
    pids[pid, NUMBER] = totals[_PACKETS]
    step = _follow_counter(data, at, announced, restarts, pids, pid, totals)
    if announced:
        pids[pid, PCR] = UNKNOWN
    if flags & 0x10 and adaptation >= 7:
        _follow_clock(data, at, state, pids, pid, totals)
    if pids[pid, HAS_TABLES] and data[at + 3] & 0x10 and step:
        state[TABLE_AT], state[TABLE_FOLLOWS] = at, step == 1


@subkernel
def _follow_counter(
    data: Bytes, at: int, announced: bool, restarts: bool, pids: Numbers, pid: int, totals: Numbers
) -> int:
    """How many packets on this one is: 0 for a duplicate, and 1 for the next."""
    counter, before = int(data[at + 3]) & 15, pids[pid, COUNTER]
    has_payload = int(data[at + 3]) >> 4 & 1
    pids[pid, COUNTER] = counter
    is_copy = False
    if has_payload:
        tail = 0
        for n in range(12, PACKET_BYTES, 25):  # A duplicate may have a new PCR, before these.
            tail = (tail << 7) ^ int(data[at + n])
        is_copy, pids[pid, TAIL] = tail == pids[pid, TAIL], tail
    if before == UNKNOWN or announced:
        pids[pid, REPEATS] = 0
        return UNKNOWN
    lost = (counter - before - has_payload) & 15
    is_repeat = has_payload == 1 and counter == before
    pids[pid, REPEATS] = pids[pid, REPEATS] + 1 if is_repeat else 0
    # A counter may be repeated once. If the bytes differ, though, it has gone all the way round.
    is_error = pids[pid, REPEATS] > 1 if is_repeat else lost > 0
    pids[pid, CONTINUITY_ERRORS] += is_error
    totals[_CONTINUITY_ERRORS] += is_error
    if is_repeat and is_copy:
        return 0
    if not restarts:
        pids[pid, LOST_PACKETS] += lost
        totals[_LOST_PACKETS] += lost
    return int(lost + 1)


@subkernel
def _follow_clock(
    data: Bytes, at: int, state: Numbers, pids: Numbers, pid: int, totals: Numbers
) -> None:
    """The stream's time is that of whichever programme's clock has got furthest."""
    bits = 0
    for n in range(6, 12):
        bits = bits << 8 | int(data[at + n])
    pcr, before = (bits >> 15) * 300 + (bits & 0x1FF), pids[pid, PCR]
    pids[pid, PCR] = pcr
    step = (pcr - before) % _PCR_WRAP
    if before != UNKNOWN and step > _LONGEST_PCR_STEP:
        pids[pid, PCR_ERRORS] += 1
        totals[_PCR_ERRORS] += 1
    if before == UNKNOWN or step > _LONGEST_HOLE:
        pids[pid, PCR_TIME], state[UNTIMED] = state[CLOCK], 0
        return
    now = pids[pid, PCR_TIME] = pids[pid, PCR_TIME] + step
    if now > state[CLOCK]:
        totals[_TIMED_PACKETS] += state[UNTIMED]
        totals[_TIMED_US] += now // 27 - state[CLOCK] // 27
        state[PAST], state[CLOCK], state[UNTIMED] = state[CLOCK], now, 0
