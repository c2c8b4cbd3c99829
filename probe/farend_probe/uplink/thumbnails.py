"""The thumbnails that wait for spare bytes. They go in pieces, in requests that leave anyway."""

from collections import deque
from dataclasses import dataclass

from farend_shared import wire
from farend_shared.protocol import Thumbnail

_LEAST_PIECE_BYTES = 48
_MOST_WANTED = 4
_REMEMBERED = 16
_FIELDS_BYTES = 12
"""The batch's empty fields before the piece, and the growth of the piece's own numbers."""


@dataclass(slots=True)
class _Waiting:
    label: Thumbnail
    image: bytes
    sent: int = 0
    begun: bool = False
    """A piece has left, though it may not have been acknowledged."""


class ThumbnailQueue:
    """Those that the collector asked for go first. None is spooled: an old one is of no use."""

    def __init__(self) -> None:
        self._wanted: list[_Waiting] = []
        self._routine: list[_Waiting] = []
        """One that is under way, and the newest."""
        self._asked: deque[int] = deque(maxlen=_MOST_WANTED)
        self._answered: deque[int] = deque(maxlen=_REMEMBERED)

    def ask(self, index: int | None) -> None:
        """The collector goes on asking until it has the whole picture."""
        if index is not None and index not in self._asked and index not in self._answered:
            self._asked.append(index)

    def take_asked(self) -> list[int]:
        asked = list(self._asked)
        self._asked.clear()
        return asked

    def add(self, label: Thumbnail, image: bytes, *, wanted: bool) -> None:
        fresh = _Waiting(label, image)
        if not wanted:
            self._routine = [*(one for one in self._routine[:1] if one.begun), fresh]
            return
        same = (one for one in self._routine if _key(one.label) == _key(label))
        waiting = next(same, fresh)
        self._routine = [one for one in self._routine if one is not waiting]
        self._wanted.append(waiting)
        if len(self._wanted) > _MOST_WANTED:
            del self._wanted[1]  # Not the one under way, or in a storm of alarms none would end.
        self._answered.append(label.index)

    def piece(self, spare_bytes: float) -> Thumbnail | None:
        """The next piece, if one worth its label fits."""
        if not (queue := self._wanted or self._routine):
            return None
        waiting = queue[0]
        size = int(spare_bytes) - wire.encoded_size(waiting.label) - _FIELDS_BYTES
        if size < min(_LEAST_PIECE_BYTES, len(waiting.image) - waiting.sent):
            return None
        waiting.begun = True
        data = waiting.image[waiting.sent : waiting.sent + size]
        return waiting.label.model_copy(update={"offset": waiting.sent, "data": data})

    def acknowledge(self, piece: Thumbnail) -> None:
        for queue in (self._wanted, self._routine):
            if found := next((one for one in queue if _key(one.label) == _key(piece)), None):
                found.sent = piece.offset + len(piece.data) if found.label.size == piece.size else 0
                if found.sent == len(found.image):
                    queue.remove(found)


def _key(label: Thumbnail) -> tuple[int, int]:
    return label.clock_ms, label.index
