"""The bytes that one direction has carried lately, against its budget."""

from collections import deque

from farend_shared.ladder import WINDOW_S


class Window:
    """A ledger of the last `WINDOW_S` seconds. Times are entered in rising order."""

    def __init__(self, budget_bps: int) -> None:
        self.limit_bytes = int(budget_bps * WINDOW_S / 8)
        self._entries: deque[tuple[float, int]] = deque()

    def spend(self, size: int, at_s: float) -> None:
        while self._entries and self._entries[0][0] <= at_s:
            self._entries.popleft()
        self._entries.append((at_s + WINDOW_S, size))

    def used_bytes(self, now_s: float) -> int:
        return sum(size for expiry_s, size in self._entries if expiry_s > now_s)

    def room_bytes(self, now_s: float) -> int:
        return self.limit_bytes - self.used_bytes(now_s)

    def fits_at_s(self, size: int) -> float:
        """The earliest time with room for `size`; for more than the limit, when all is clear."""
        for expiry_s, spent in reversed(self._entries):
            size += spent
            if spent and size > self.limit_bytes:
                return expiry_s
        return float("-inf")
