"""Transport streams without video, written packet by packet, and ways to damage them."""

import random
import struct
from collections import Counter
from collections.abc import Callable, Iterable

PAT_PID, PMT_PID, VIDEO_PID, SOUND_PID, CUE_PID, NULL_PID = 0, 0x20, 0x100, 0x101, 0x102, 0x1FFF
TICK_S = 0.04


def crc(data: bytes) -> bytes:
    """ISO 13818-1, annex A, a bit at a time."""
    value = 0xFFFFFFFF
    for byte in data:
        value ^= byte << 24
        for _ in range(8):
            value = (value << 1) ^ (0x104C11DB7 * (value >> 31))
    return value.to_bytes(4)


def section(table: int, number: int, body: bytes) -> bytes:
    data = struct.pack(">BHHBH", table, 0xB000 | len(body) + 9, number, 0xC1, 0) + body
    return data + crc(data)


def _stream_entry(kind: int, pid: int) -> bytes:
    return struct.pack(">BHH", kind, 0xE000 | pid, 0xF000)


PAT = section(0, 1, struct.pack(">HH", 1, 0xE000 | PMT_PID))
# Its descriptor makes it span two packets.
PMT = section(
    2,
    1,
    struct.pack(">HHBB200x", 0xE000 | VIDEO_PID, 0xF000 | 202, 0x80, 200)
    + b"".join(map(_stream_entry, (0x1B, 0x0F, 0x86), (VIDEO_PID, SOUND_PID, CUE_PID))),
)


class Multiplexer:
    """Keeps each PID's continuity counter."""

    def __init__(self, seed: int = 0) -> None:
        self._counters: Counter[int] = Counter()
        self._random = random.Random(seed)

    def packet(self, pid: int, payload: bytes = b"", *, starts: bool = False) -> bytes:
        self._counters[pid] += 1
        header = struct.pack(">BHB", 0x47, starts << 14 | pid, 0x10 | self._counters[pid] % 16)
        return header + (payload or self._random.randbytes(184)).ljust(184, b"\xff")

    def clock(self, pid: int, time_s: float, *, announced: bool = False) -> bytes:
        """A packet with a PCR and no payload."""
        base, rest = divmod(round(time_s * 27e6), 300)
        header = struct.pack(">BHB", 0x47, pid, 0x20 | self._counters[pid] % 16)
        field = bytes([183, 0x10 | announced << 7]) + (base % 2**33 << 15 | rest).to_bytes(6)
        return (header + field).ljust(188, b"\xff")

    def table(self, pid: int, data: bytes) -> list[bytes]:
        data = b"\0" + data
        return [self.packet(pid, data[n : n + 184], starts=not n) for n in range(0, len(data), 184)]


def programme(
    duration_s: float,
    *,
    packets_a_tick: int = 12,
    start_s: float = 0.0,
    has: Callable[[int, float], bool] = lambda pid, time_s: True,
) -> list[bytes]:
    """A constant rate, with a PCR every `TICK_S`. `has` says whether a PID is sent at a time."""
    mux, packets = Multiplexer(), []
    for tick in range(round(duration_s / TICK_S)):
        time_s = tick * TICK_S
        some = [mux.clock(VIDEO_PID, start_s + time_s)]
        for pid, data in ((PAT_PID, PAT), (PMT_PID, PMT)):
            some += mux.table(pid, data) if tick % 3 == 0 and has(pid, time_s) else []
        some += [mux.packet(SOUND_PID)] if has(SOUND_PID, time_s) else []
        some += [mux.packet(VIDEO_PID) for _ in range(packets_a_tick - len(some) - 1)]
        packets += [*some, b"\x47\x1f\xff\x10".ljust(188, b"\xff")]
    return packets


def mangled(packets: Iterable[bytes], chance: random.Random) -> bytes:
    """With packets lost, repeated, cut, overwritten and parted by rubbish."""
    share, mux = chance.choice([0.01, 0.1, 0.6]), Multiplexer()
    padding = bytes(chance.choice([0, 0, 4, 16]))

    def overwritten(packet: bytes) -> bytes:
        at = chance.randrange(chance.choice([6, 24, 188]))
        return packet[:at] + chance.randbytes(1) + packet[at + 1 :]

    def false_table(_: bytes) -> bytes:
        """It passes its CRC, so that what reads its contents is reached."""
        pid, table = chance.choice([(PAT_PID, 0), (PMT_PID, 2)])
        return b"".join(mux.table(pid, section(table, 1, chance.randbytes(chance.randrange(60)))))

    harms: list[Callable[[bytes], bytes]] = [
        *(overwritten, overwritten, false_table),
        lambda _: b"",
        lambda packet: packet * chance.randrange(2, 4),
        lambda packet: packet[: chance.randrange(188)],
        lambda packet: packet[:3] + chance.randbytes(185),
        lambda packet: packet + chance.choice([b"G" * 400, chance.randbytes(500)]),
    ]
    return b"".join(
        (chance.choice(harms)(one) if chance.random() < share else one) + padding for one in packets
    )


def in_rtp(payload: bytes, number: int, sender: int = 7) -> bytes:
    return struct.pack(">BBHII", 0x80, 33, number % 2**16, 0, sender) + payload
