"""When a reader that has fallen behind a live source must let pictures go."""

MAX_LAG_S = 2.0
_CAUGHT_UP_S = 0.25


class Shedder:
    """Sheds in one run until the reader has caught up, so that what is kept is continuous."""

    def __init__(self) -> None:
        self._shedding = False
        self._count = 0

    def sheds(self, lag_s: float) -> bool:
        """Whether to discard a picture that is this late. If so, it is counted."""
        self._shedding = lag_s > (_CAUGHT_UP_S if self._shedding else MAX_LAG_S)
        self._count += self._shedding
        return self._shedding

    def count(self, pictures: int) -> None:
        """Add pictures that were discarded without being decoded."""
        self._count += pictures

    def collect(self) -> int:
        """How many were shed since this was last asked."""
        count, self._count = self._count, 0
        return count
