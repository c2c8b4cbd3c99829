"""Bytes in, counts out. How the bytes are cut into pieces changes nothing."""

from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from farend_probe.media.transport import packets
from farend_probe.media.transport.tables import Tables
from farend_shared.families.transport import PACKET_BYTES, TransportCounts

PIECE_BYTES = 2**20
_NOWHERE = np.zeros(0, np.int64)
_COLUMNS = {
    "packets": packets.PACKETS,
    "continuity_errors": packets.CONTINUITY_ERRORS,
    "lost_packets": packets.LOST_PACKETS,
    "transport_errors": packets.TRANSPORT_ERRORS,
    "pcr_errors": packets.PCR_ERRORS,
}


class TransportAnalyser:
    """Counts one source's packets and errors, over any number of connections.

    Time is read from the PCRs, so a file, a burst and a steady stream give the same counts.
    """

    def __init__(self) -> None:
        self._state = np.zeros(packets.STATES, np.int64)
        self._pids = np.zeros((packets.PIDS, packets.COLUMNS), np.int64)
        self._totals = np.zeros(len(TransportCounts._fields), np.int64)
        self._table_errors: dict[int, Counter[str]] = defaultdict(Counter)
        self.tables = Tables(self._pids, self._count_at)
        self.video_pid: int | None = None
        """Of the stream that is decoded, once one is."""
        self._rest, self._skip = b"", 0
        self.finish()  # This also loads the kernel, before a live source can be kept waiting.

    @property
    def totals(self) -> TransportCounts:
        return TransportCounts._make(self._totals.tolist())

    def by_pid(self) -> dict[int, TransportCounts]:
        """For each PID that has had a sound packet, or that a table promised in vain."""
        present = np.flatnonzero(self._pids[:, packets.PACKETS]).tolist()
        return {
            pid: TransportCounts(
                **{name: int(self._pids[pid, column]) for name, column in _COLUMNS.items()},
                **self._table_errors.get(pid, Counter()),
            )
            for pid in sorted({*present, *self._table_errors})
        }

    @property
    def lost_video_packets(self) -> int:
        return 0 if self.video_pid is None else self.lost_packets(self.video_pid)

    def lost_packets(self, pid: int) -> int:
        return int(self._pids[pid % packets.PIDS, packets.LOST_PACKETS])

    def add(self, data: bytes) -> None:
        self._scan(self._rest + data, last=False)

    def split(self, data: bytes) -> packets.Bytes:
        """As `add`, and returns the packets that this completes, as rows of 188 bytes."""
        data = self._rest + data
        starts = np.empty(len(data) // PACKET_BYTES, np.int64)
        self._state[packets.FOUND] = 0
        self._scan(data, starts, last=False)
        if not (found := self._state[packets.FOUND]):
            return np.zeros((0, PACKET_BYTES), np.uint8)
        shape = len(data) - PACKET_BYTES + 1, PACKET_BYTES
        return np.ndarray(shape, np.uint8, data, 0, (1, 1))[starts[:found]]

    def add_file(self, path: Path) -> None:
        """All of it, unless it does not begin as a transport stream."""
        with path.open("rb") as file:
            while piece := file.read(PIECE_BYTES):
                self.add(piece)
                if len(piece) == PIECE_BYTES and not self.totals.packets:
                    return
        self.finish()

    def count(self, name: str, amount: int = 1) -> None:
        """Add what was found outside the packets, such as in their RTP headers."""
        self._totals[TransportCounts._fields.index(name)] += amount

    def forgive(self) -> None:
        """Accept whatever counters and clocks come next, as after a loss that was our own."""
        self._pids[:, [packets.COUNTER, packets.PCR]] = packets.UNKNOWN
        self.tables.restart(int(self._state[packets.CLOCK]))

    def finish(self) -> None:
        """The bytes end here. Any that are added later begin afresh."""
        self._scan(self._rest, last=True)
        self._rest, self._skip, self._state[packets.SIZE] = b"", 0, 0
        self.forgive()

    def _scan(self, data: bytes, starts: packets.Numbers = _NOWHERE, *, last: bool) -> None:
        array, state, at = np.frombuffer(data, np.uint8), self._state, self._skip
        while True:
            at = packets.scan(array, at, last, state, self._pids, self._totals, starts)
            _, _, clock, past, deadline, _, table_at, follows, *_ = state.tolist()
            if table_at != packets.UNKNOWN:
                packet = data[table_at : table_at + PACKET_BYTES]
                self.tables.add(packet, clock, follows=bool(follows))
            if past > deadline:
                state[packets.DEADLINE] = self.tables.count_overdue(past)
            elif table_at == packets.UNKNOWN:
                break
        self._rest, self._skip = data[at:], max(at - len(data), 0)

    def _count_at(self, name: str, pid: int) -> None:
        self.count(name)
        self._table_errors[pid][name] += 1
