"""The tables of a transport stream: their sections and CRCs, and the PIDs that they promise."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from farend_probe.media.transport.names import descriptors, service_names
from farend_probe.media.transport.packets import HAS_TABLES, NEVER, SEEN, TICKS_A_SECOND, Numbers

MAX_PROGRAMMES = 1024
"""Any further ones in the PAT have only their packets checked."""

_PAT_PID, _SDT_PID, _NULL_PID = 0, 0x11, 0x1FFF
_FIXED_PIDS = (_PAT_PID, 0x01, 0x10, _SDT_PID, 0x12, 0x14)
"""Those of the PAT, CAT, NIT, SDT and BAT, EIT and TOT: TR 101 290, 2.2."""
_PAT, _PMT, _SDT, _TOT, _STUFFING_TABLE = 0x00, 0x02, 0x42, 0x73, 0x72
_SHORTEST_SECTION = 12
_TABLE_INTERVAL = TICKS_A_SECOND // 2
"""TR 101 290, 1.3.a and 1.5.a."""
_STREAM_INTERVAL = 5 * TICKS_A_SECOND
"""TR 101 290, 1.6: the most that it allows for video and sound."""
_STEADY_TYPES = {0x01, 0x02, 0x03, 0x04, 0x0F, 0x10, 0x11, 0x1B, 0x24, 0x33, 0x81, 0x87}
"""Video and sound, in ISO 13818-1, table 2-34, and ATSC A/52. Subtitles and cues may pause."""
_PRIVATE_TYPE, _DOLBY_DESCRIPTORS = 0x06, {0x6A, 0x7A}
"""How DVB carries AC-3 and E-AC-3: EN 300 468, annex D."""
_VIDEO_TYPES = {0x01, 0x02, 0x10, 0x1B, 0x21, 0x24, 0x32, 0x33, 0x42, 0xD1, 0xD2, 0xD4, 0xEA}
"""Those that FFmpeg takes for a video of its own."""
_REGISTRATION, _VIDEO_REGISTRATIONS = 0x05, {b"AV01", b"HEVC", b"VVC ", b"VC-1", b"drac"}
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def has_valid_crc(section: bytes) -> bool:
    """MPEG's CRC-32 is zlib's with the bits in the other order, and without the last inversion."""
    return zlib.crc32(section.translate(_MIRRORED)) == 0xFFFFFFFF


@dataclass(frozen=True, slots=True)
class Service:
    """A programme of a multiplex that has video."""

    programme: int
    name: str | None = None
    """As the SDT gives it. Two services may have one name."""


class _Pmt(NamedTuple):
    section: bytes = b""
    pids: frozenset[int] = frozenset([_PAT_PID])
    """All that a decoder of the programme needs."""
    steady: tuple[int, ...] = ()
    videos: tuple[int, ...] = ()


_NO_PMT = _Pmt()


@dataclass(slots=True)
class _Promise:
    """A PID that must keep coming."""

    error: str
    since: int
    has_come: bool = False
    is_overdue: bool = False


class Tables:
    """Reads the packets that `scan` stops at. `count` is given each error's name and PID."""

    def __init__(self, pids: Numbers, count: Callable[[str, int], None]) -> None:
        self._pids, self._count = pids, count
        self._unfinished: dict[int, bytes] = {}
        self._pat: dict[int, bytes] = {}
        """By section number."""
        self.programmes: dict[int, int] = {}
        """The PID of each programme's PMT."""
        self._pmts: dict[int, _Pmt] = {}
        self._sdt: dict[int, bytes] = {}
        self._services: list[Service] | None = None
        self._promises: dict[int, _Promise] = {}
        self.are_repeated = True
        """Whether the PAT and PMTs must come twice a second. HLS has them once a segment."""
        self._renew(0)

    @property
    def services(self) -> list[Service]:
        """By number."""
        if self._services is None:
            names = dict(entry for one in self._sdt.values() for entry in service_names(one))
            numbers = sorted(number for number, pmt in self._pmts.items() if pmt.videos)
            self._services = [Service(number, names.get(number)) for number in numbers]
        return self._services

    @property
    def are_whole(self) -> bool:
        """Whether all of the PAT and the SDT, and every PMT, have come."""
        has_all = _is_whole(self._pat) and _is_whole(self._sdt)
        return has_all and len(self._pmts) == len(self.programmes)

    def pids_of(self, programme: int) -> frozenset[int]:
        return self._pmts.get(programme, _NO_PMT).pids

    def videos_of(self, programme: int) -> tuple[int, ...]:
        return self._pmts.get(programme, _NO_PMT).videos

    def restart(self, clock: int) -> None:
        self._unfinished.clear()
        for promise in self._promises.values():
            promise.since = clock

    def add(self, packet: bytes, clock: int, *, follows: bool) -> None:
        pid = _pid_at(packet, 1)
        promise = self._promises.get(pid)
        if packet[3] & 0xC0:  # It is scrambled, which only an EIT may be.
            self._unfinished.pop(pid, None)
            if promise is not None:
                self._count(promise.error, pid)
            return
        for section in self._sections(pid, packet, follows):
            table = section[0]
            has_crc = (section[1] & 0x80 and table != _STUFFING_TABLE) or table == _TOT
            if has_crc and not has_valid_crc(section):
                self._count("crc_errors", pid)
            elif pid == _PAT_PID and table != _PAT:
                self._count("pat_errors", pid)
            elif promise and has_crc and table == (_PAT if pid == _PAT_PID else _PMT):
                promise.since, promise.has_come, promise.is_overdue = clock, True, False
                self._read(pid, section, clock)
            elif (pid, table) == (_SDT_PID, _SDT) and has_crc:
                self._read(pid, section, clock)

    def count_overdue(self, past: int) -> int:
        """Count what had not come in time by then, and return when to ask again.

        A table that has stopped counts again at each interval. Any other absence counts once, since
        a multiplex may list services that are off the air.
        """
        deadline = past + _TABLE_INTERVAL
        for pid, promise in self._promises.items():
            is_stream = promise.error == "pid_errors"
            if is_stream and (seen := int(self._pids[pid, SEEN])) > promise.since:
                promise.since, promise.is_overdue = seen, False
            if promise.is_overdue or not (is_stream or self.are_repeated):
                continue
            interval = _STREAM_INTERVAL if is_stream else _TABLE_INTERVAL
            if past > promise.since + interval:
                self._count(promise.error, pid)
                promise.since, promise.is_overdue = past, not (promise.has_come or pid == _PAT_PID)
            deadline = min(deadline, promise.since + interval)
        return deadline

    def _sections(self, pid: int, packet: bytes, follows: bool) -> Iterator[bytes]:
        """Those that this packet completes. One that lost a packet is dropped, and is no error."""
        payload = packet[5 + packet[4] :] if packet[3] & 0x20 else packet[4:]
        begun = self._unfinished.pop(pid, b"")
        starts = bool(packet[1] & 0x40 and payload)
        if begun and follows:
            begun += payload[1 : 1 + payload[0]] if starts else payload
            if len(begun) >= (length := _section_length(begun)):
                yield begun[:length]
            elif not starts:
                self._unfinished[pid] = begun
        rest = payload[1 + payload[0] :] if starts else b""
        while rest and rest[0] != 0xFF:
            if len(rest) < (length := _section_length(rest)):
                self._unfinished[pid] = rest
                return
            yield rest[:length]
            rest = rest[length:]

    def _read(self, pid: int, section: bytes, clock: int) -> None:
        if len(section) < _SHORTEST_SECTION or not section[5] & 1:  # It is not yet current.
            return
        if section[0] == _PAT:
            self._read_pat(section, clock)
        elif section[0] == _PMT:
            self._read_pmt(pid, section, clock)
        elif self._sdt.get(section[6]) != section:
            self._sdt, self._services = _with_section(self._sdt, section), None

    def _read_pat(self, section: bytes, clock: int) -> None:
        if self._pat.get(section[6]) == section:
            return
        self._pat = _with_section(self._pat, section)
        entries = [
            (int.from_bytes(one[at : at + 2]), _pid_at(one, at + 2))
            for one in self._pat.values()
            for at in range(8, len(one) - 7, 4)
        ]
        # Programme 0 is the NIT.
        self.programmes = dict([entry for entry in entries if all(entry)][:MAX_PROGRAMMES])
        self._pmts = {n: pmt for n, pmt in self._pmts.items() if n in self.programmes}
        self._renew(clock)

    def _read_pmt(self, pid: int, section: bytes, clock: int) -> None:
        number = int.from_bytes(section[3:5])
        known = self._pmts.get(number, _NO_PMT)
        if number in self.programmes and (section != known.section or pid not in known.pids):
            self._pmts[number] = _parse_pmt(pid, section)
            self._renew(clock)

    def _renew(self, clock: int) -> None:
        """Expect what the tables now list, and nothing else."""
        errors = {pid: "pid_errors" for pmt in self._pmts.values() for pid in pmt.steady}
        errors |= dict.fromkeys(self.programmes.values(), "pmt_errors") | {_PAT_PID: "pat_errors"}
        old, self._services = self._promises, None
        self._promises = {
            pid: old[pid] if pid in old and old[pid].error == error else _Promise(error, clock)
            for pid, error in errors.items()
        }
        self._pids[:, HAS_TABLES] = 0
        self._pids[[*_FIXED_PIDS, *self.programmes.values()], HAS_TABLES] = 1


def _pid_at(data: bytes, at: int) -> int:
    return int.from_bytes(data[at : at + 2]) & 0x1FFF


def _length_at(data: bytes, at: int) -> int:
    return int.from_bytes(data[at : at + 2]) & 0xFFF


def _section_length(begun: bytes) -> int:
    return 3 + _length_at(begun, 1) if len(begun) >= 3 else NEVER


def _with_section(table: dict[int, bytes], section: bytes) -> dict[int, bytes]:
    number, last = section[6:8]
    return {n: one for n, one in table.items() if n <= last} | {number: section}


def _is_whole(table: dict[int, bytes]) -> bool:
    return bool(table) and all(len(table) > section[7] for section in table.values())


def _parse_pmt(own_pid: int, pmt: bytes) -> _Pmt:
    pids, steady, videos = {_PAT_PID, own_pid, _pid_at(pmt, 8)}, [], []
    at = 12 + _length_at(pmt, 10)
    while at + 5 <= len(pmt) - 4:
        kind, pid, end = pmt[at], _pid_at(pmt, at + 1), at + 5 + _length_at(pmt, at + 3)
        bodies = dict(descriptors(pmt[at + 5 : end]))
        pids.add(pid)
        if kind in _STEADY_TYPES or (kind == _PRIVATE_TYPE and _DOLBY_DESCRIPTORS & set(bodies)):
            steady.append(pid)
        if kind in _VIDEO_TYPES or bodies.get(_REGISTRATION, b"")[:4] in _VIDEO_REGISTRATIONS:
            videos.append(pid)
        at = end
    return _Pmt(pmt, frozenset(pids - {_NULL_PID}), tuple(steady), tuple(videos))
