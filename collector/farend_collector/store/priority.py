"""Long reads give way to writes.

The databases let both run at once, but Python's threads share one interpreter. A writer lets go of
it at every row and must then wait for a busy reader, which makes it many times slower. Since the
interpreter is the process's, so is this state.
"""

import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

SWITCH_INTERVAL_S = 0.0005
"""How long a thread waits for the interpreter before it insists. Python's own is ten times this."""
_TURN_S, _LONGEST_WAIT_S = 0.002, 0.012
"""However busy the writers are, a reader works for the one after waiting for the other."""

T = TypeVar("T")


class _Reader(threading.local):
    turn_ends_s = 0.0


_writers: set[int] = set()
_no_writer = threading.Condition()
_reader = _Reader()


@contextmanager
def ahead_of_readers() -> Iterator[None]:
    _writers.add(thread := threading.get_ident())
    try:
        yield
    finally:
        with _no_writer:
            _writers.discard(thread)
            _no_writer.notify_all()


def give_way() -> None:
    """Call it every millisecond or so of a long read."""
    if (
        _writers
        and time.monotonic() > _reader.turn_ends_s
        and threading.get_ident() not in _writers
    ):
        with _no_writer:
            if not _no_writer.wait_for(lambda: not _writers, _LONGEST_WAIT_S):
                _reader.turn_ends_s = time.monotonic() + _TURN_S


def giving_way(items: Iterable[T]) -> Iterator[T]:
    for item in items:
        give_way()
        yield item
