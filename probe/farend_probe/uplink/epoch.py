"""When a run began, on the collector's clock, so that no site's own clock need be right."""

import math

_DRIFT = 1e-4
"""How fast two ordinary clocks may part: 100 parts in a million."""
_ROUNDING_MS = 1.0


class Epoch:
    """The tightest estimate so far. The collector reads its clock between request and reply."""

    def __init__(self) -> None:
        self.utc_ms = 0
        self._error_ms = 0.0
        self._measured_ms = 0.0

    def uncertainty_ms(self, clock_ms: float) -> int:
        """The most that `utc_ms` can be wrong by, however lopsided the link."""
        if not self.utc_ms:
            return 0
        return math.ceil(self._error_ms + _DRIFT * (clock_ms - self._measured_ms))

    def observe(self, *, sent_ms: float, received_ms: float, collector_ms: int) -> None:
        """Take in one exchange, timed on the run's own clock."""
        utc_ms = max(1, round(collector_ms - (sent_ms + received_ms) / 2))
        error_ms = (received_ms - sent_ms) / 2 + _ROUNDING_MS
        kept_error_ms = self.uncertainty_ms(received_ms)
        clock_stepped = abs(utc_ms - self.utc_ms) > error_ms + kept_error_ms
        if not self.utc_ms or clock_stepped or error_ms < kept_error_ms - 1:
            self.utc_ms, self._error_ms, self._measured_ms = utc_ms, error_ms, received_ms
