"""The memory that the live output probes of one process share, for pictures that have to wait."""

import threading
from weakref import WeakKeyDictionary


class MemoryPool:
    """Each probe is sure of an equal share, and may borrow what the others leave unused.

    A locked probe holds a few seconds, so one that searches or sits out an outage can usually have
    most of the pool. It gives back at its next step what another has come to need.
    """

    def __init__(self, total_bytes: float) -> None:
        self.total_bytes = total_bytes
        self._held: WeakKeyDictionary[object, int] = WeakKeyDictionary()
        self._lock = threading.Lock()

    def allowance(self, holder: object, held_bytes: int) -> float:
        """Note what a probe holds now, and say how much it may."""
        with self._lock:
            self._held[holder] = held_bytes
            # Max-min fairness: those that hold less than an equal share of what is left keep it.
            others = sorted(size for one, size in self._held.items() if one is not holder)
        left_bytes = self.total_bytes
        for place, size in enumerate(others):
            left_bytes -= min(size, left_bytes / (len(others) + 1 - place))
        return left_bytes

    def release(self, holder: object) -> None:
        with self._lock:
            self._held.pop(holder, None)
